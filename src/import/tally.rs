//! What has been loaded, and what about it the user should look at.

use std::fmt;

use hvdf_formats::{Format, Timestamp};

const FEBRUARY_1970_MILLIS: i64 = 31 * 86_400_000;
/// Where the last time lies if years were read as milliseconds.
const YEARS_AS_MILLIS: std::ops::Range<i64> = 1500..2200;

/// A count of samples, and the times that they span.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) samples: u64,
    span: Option<(Timestamp, Timestamp)>,
}

impl Tally {
    pub(super) fn add(&mut self, ts: Timestamp) {
        self.merge(Self { samples: 1, span: Some((ts, ts)) });
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.samples += other.samples;
        self.span =
            self.span.into_iter().chain(other.span).reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
    }

    /// A note if the first or the last time is in January 1970, where years and seconds land when they are read as a
    /// smaller unit.
    pub(super) fn note(&self, format: Format) -> Option<String> {
        let (first, last) = self.span?;
        let fix = match format != Format::LineProtocol && YEARS_AS_MILLIS.contains(&last.millis()) {
            true => "if they are years, they need ts_format=%Y, and if they are seconds, precision=s",
            false => "if they are seconds, they need --precision s",
        };
        let is_early = [first, last].iter().any(|ts| (0..FEBRUARY_1970_MILLIS).contains(&ts.millis()));
        is_early.then(|| format!("it has times in January 1970, which may be in another unit: {fix}"))
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&counted(self.samples, "sample"))?;
        self.span.map_or(Ok(()), |(first, last)| write!(f, ", from {first} to {last}"))
    }
}

/// `1 sample`, `2 samples`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
