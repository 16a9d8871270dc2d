//! A sample's time, and the numbers that spell one.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::Fault;
use crate::fault::{Excerpt, Problem, Step};

/// Milliseconds since 1970, within ±2^47: what the six bytes of time in an id can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    /// The earliest time, -2^47 ms.
    pub const MIN: Self = Self(-(1 << 47));
    /// The latest time, 2^47 - 1 ms.
    pub const MAX: Self = Self((1 << 47) - 1);

    /// Checks the range. The fault names the unit that a number past it probably has.
    #[inline]
    pub fn new(millis: i64) -> Result<Self, Fault> {
        Self::from_count(millis, Precision::Millis).map_err(|problem| Fault::rule(format!("ts {}", problem.cause)))
    }

    /// Milliseconds since 1970.
    #[inline]
    pub const fn millis(self) -> i64 {
        self.0
    }

    /// The system clock's time.
    pub fn now() -> Self {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_millis().min(Self::MAX.0 as u128) as i64)
    }

    #[inline]
    pub(crate) fn from_count(count: i64, precision: Precision) -> Step<Self> {
        let millis = match precision {
            Precision::Millis => count,
            Precision::Hours => count.saturating_mul(3_600_000),
            Precision::Minutes => count.saturating_mul(60_000),
            Precision::Seconds => count.saturating_mul(1000),
            Precision::Micros => count / 1000,
            Precision::Nanos => count / 1_000_000,
        };
        Self::checked(millis).ok_or_else(|| out_of_range(&count.to_string(), precision))
    }

    /// Reads a decimal number digit by digit: through a double, 1.001 seconds would become 1000 ms.
    pub(crate) fn from_decimal(text: &str, precision: Precision) -> Step<Self> {
        let unsigned = text.trim_start_matches(['-', '+']);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let exponent = exponent.parse::<i32>().map_err(|_| out_of_range(text, precision))?;
        let (factor, power_of_ten) = precision.scale();
        let kept_digits = whole.len() as i64 + i64::from(exponent) + i64::from(power_of_ten);
        let kept_digits = kept_digits.clamp(0, mantissa.len() as i64 + 20) as usize;
        let digits = whole.bytes().chain(fraction.bytes()).chain(std::iter::repeat(b'0')).take(kept_digits);
        let millis = digits.fold(0_i64, |sum, digit| sum.saturating_mul(10).saturating_add(i64::from(digit & 0x0F)));
        let millis = millis.saturating_mul(if text.starts_with('-') { -factor } else { factor });
        Self::checked(millis).ok_or_else(|| out_of_range(text, precision))
    }

    #[inline]
    fn checked(millis: i64) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0).contains(&millis).then_some(Self(millis))
    }
}

/// RFC 3339 in UTC.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_millisecond(self.0) {
            Ok(instant) if self.0 % 1000 == 0 => write!(f, "{instant}"),
            Ok(instant) => write!(f, "{instant:.3}"),
            Err(_) => write!(f, "{} ms", self.0),
        }
    }
}

/// The unit of a time that is given as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precision {
    /// Only InfluxDB 1 has hours and minutes.
    Hours,
    Minutes,
    Seconds,
    Millis,
    Micros,
    Nanos,
}

impl Precision {
    /// The coarsest unit, from seconds on, in which `count` lies within about 158 years of 1970: InfluxDB 3's rule.
    pub(crate) fn guess(count: &str) -> Self {
        match count.parse::<i64>().map_or(u64::MAX, i64::unsigned_abs) {
            ..5_000_000_000 => Self::Seconds,
            5_000_000_000..5_000_000_000_000 => Self::Millis,
            5_000_000_000_000..5_000_000_000_000_000 => Self::Micros,
            _ => Self::Nanos,
        }
    }

    /// One unit is this many milliseconds: a factor, and a power of ten.
    fn scale(self) -> (i64, i32) {
        match self {
            Self::Hours => (36, 5),
            Self::Minutes => (6, 4),
            Self::Seconds => (1, 3),
            Self::Millis => (1, 0),
            Self::Micros => (1, -3),
            Self::Nanos => (1, -6),
        }
    }

    /// Its name in a sentence, and as the value of `precision`.
    pub(crate) fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Hours => ("hours", "h"),
            Self::Minutes => ("minutes", "m"),
            Self::Seconds => ("seconds", "s"),
            Self::Millis => ("milliseconds", "ms"),
            Self::Micros => ("microseconds", "us"),
            Self::Nanos => ("nanoseconds", "ns"),
        }
    }
}

#[cold]
fn out_of_range(number: &str, precision: Precision) -> Box<Problem> {
    const YEAR_2286_MILLIS: f64 = 1e13;
    let size = number.parse::<f64>().map_or(f64::INFINITY, f64::abs);
    let is_plausible = |unit: &Precision| size * 10_f64.powi(unit.scale().1) < YEAR_2286_MILLIS;
    let hint = match [Precision::Seconds, Precision::Millis, Precision::Micros, Precision::Nanos]
        .into_iter()
        .find(is_plausible)
    {
        Some(unit) => format!("; it is probably {}, which need precision={}", unit.names().0, unit.names().1),
        None => String::new(),
    };
    Problem::rule(format!(
        "must be within ±2^47 ms of 1970, and {} {} is not{hint}",
        Excerpt(number),
        precision.names().0
    ))
}
