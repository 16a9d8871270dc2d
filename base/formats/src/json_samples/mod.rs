//! The samples in JSON: one, an array, or one after another, either as `{ts, source, data}` or as flat objects.
//!
//! A sample that breaks a rule is skipped by its brackets. After a syntax error the next sample can be found only
//! where each has a line of its own; elsewhere a nested document could pass for one, so the input is refused whole.

mod envelope;
mod flat;
mod notes;
mod other_time;
mod paths;
mod root;
mod shape;

use self::envelope::OpenArray;
use self::root::Written;
use self::shape::Shape;
use crate::fault::{Excerpt, Problem, Step};
use crate::json::scanner::Scanner;
use crate::json::values::Rules;
use crate::reading::Reading;
use crate::{Fault, FaultKind, Format, ReadOptions, ReadVersion, record_key};

/// A token that a window cuts short fails no further than this from the window's end.
const LONGEST_TOKEN_BYTES: usize = 32;
/// Learning a shape costs as much as reading a few samples. So it is done for one in this many of those that have
/// another, and for the first only where the input has room for a few more.
const MISSES_A_SHAPE: u32 = 32;
const SAMPLES_WORTH_A_SHAPE: usize = 8;

#[derive(Clone, Copy, Default, PartialEq)]
enum Nesting {
    #[default]
    Outside,
    BeforeItem,
    AfterItem,
}

impl Nesting {
    fn after_value(self) -> Self {
        if self == Self::Outside { self } else { Self::AfterItem }
    }
}

#[derive(Default)]
pub(crate) struct JsonSamples {
    nesting: Nesting,
    /// The first byte of the first value.
    opener: Option<u8>,
    /// Set by the first syntax error in an input with one sample a line. From then on no value spans lines.
    is_by_line: bool,
    /// Whether an earlier window had one sample a line. The last may hold too few lines to tell.
    was_by_line: Option<bool>,
    has_seen_source_field: bool,
    /// The array of samples in an envelope, while it is being read.
    open_array: Option<OpenArray>,
    pub(crate) learned: Learned,
}

/// What speeds up further samples under the same options, in this input or another.
#[derive(Default)]
pub(crate) struct Learned {
    shape: Option<Shape>,
    /// The samples that did not have the shape of their time.
    misses: u32,
}

/// Why the values in a stretch of the input cannot be read further.
enum Halt {
    /// A syntax error in the value at `start`, met with the scanner at `reached`.
    Broken {
        start: usize,
        reached: usize,
        problem: Box<Problem>,
    },
    Refused(Fault),
}

/// Whether a syntax error at `reached` may be only the end of a window.
fn may_be_cut(window: &[u8], reached: usize, is_last: bool) -> bool {
    !is_last && reached + LONGEST_TOKEN_BYTES >= window.len()
}

impl JsonSamples {
    pub(crate) fn read(&mut self, window: &[u8], is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
        let mut used = 0;
        if !self.is_by_line {
            match self.values(Scanner::new(window, 0), is_last, reading) {
                Ok(end) => used = end,
                Err(Halt::Refused(fault)) => return Err(fault),
                Err(Halt::Broken { start, reached, .. }) if may_be_cut(window, reached, is_last) => used = start,
                Err(Halt::Broken { start, .. })
                    if self.was_by_line == Some(true) || self.has_a_sample_a_line(window, reading.options) =>
                {
                    (used, self.is_by_line) = (start, true);
                }
                Err(Halt::Broken { start, problem, .. }) => {
                    return Err(problem.placed(reading.place(window, start, problem.at)));
                }
            }
        }
        if self.is_by_line {
            used = self.lines(window, used, is_last, reading)?;
        }
        if is_last {
            self.check_whole(reading)?;
        } else if self.was_by_line.is_none() {
            self.was_by_line = Some(self.has_a_sample_a_line(window, reading.options));
        }
        Ok(used)
    }

    fn check_whole(&self, reading: &Reading) -> Result<(), Fault> {
        if self.opener.is_none() && !self.is_by_line {
            return Err(Fault::syntax("the input is empty: expected a sample, or an array of samples"));
        }
        match &reading.options.source_field {
            Some(field)
                if !self.has_seen_source_field
                    && (!record_key::is_named_by(field) || reading.options.version == ReadVersion::V1)
                    && reading.options.source.is_none()
                    && reading.sample_number() > 1
                    && reading.parsed.rejects.is_empty() =>
            {
                Err(Fault::rule(format!("no record has the field \"{}\" that source_field names", Excerpt(field))))
            }
            _ => Ok(()),
        }
    }

    #[cold]
    fn has_a_sample_a_line(&self, window: &[u8], options: &ReadOptions) -> bool {
        let (mut lines, mut whole) = (0, 0);
        for line in window.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end).filter(|line| !line.is_empty()) {
            if matches!(line, b"{" | b"[" | [b'}' | b']', ..]) && whole * 2 <= lines {
                return false;
            }
            lines += 1;
            whole += usize::from(matches!(line, [b'{', .., b'}']));
        }
        options.format() == Format::Ndjson || (self.opener != Some(b'[') && lines > 1 && whole * 2 >= lines)
    }

    #[cold]
    fn lines(&mut self, window: &[u8], mut at: usize, is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
        while at < window.len() {
            let end = match memchr::memchr(b'\n', &window[at..]) {
                Some(length) => at + length,
                None if is_last => window.len(),
                None => break,
            };
            let line_end = at + window[at..end].trim_ascii_end().len();
            self.nesting = Nesting::Outside;
            self.open_array = None;
            match self.values(Scanner::new(&window[..line_end], at), true, reading) {
                Ok(_) => {}
                Err(Halt::Refused(fault)) => return Err(fault),
                Err(Halt::Broken { start, problem, .. }) => {
                    let fault = problem.placed(reading.place(window, start, problem.at));
                    reading.reject(&[&window[start..line_end]], &problem, fault)?;
                }
            }
            at = window.len().min(end + 1);
        }
        Ok(at)
    }

    /// Reads to the end of the scanner's input, and returns the end of the last thing that is surely whole.
    fn values(&mut self, mut scanner: Scanner, is_last: bool, reading: &mut Reading) -> Result<usize, Halt> {
        if self.open_array.is_some() {
            self.rest_of_envelope(&mut scanner, is_last, reading)?;
            self.nesting = self.nesting.after_value();
        }
        let records = reading.options.records.as_deref();
        loop {
            let before = scanner.at;
            let broken = |start, scanner: Scanner, problem| Halt::Broken { start, reached: scanner.at, problem };
            let next = scanner.peek().map_err(|problem| broken(before, scanner, problem))?;
            self.opener = self.opener.or(next);
            self.nesting = match (self.nesting, next) {
                (_, None) if !is_last => return Ok(before),
                (Nesting::Outside, None) => return Ok(scanner.at),
                (Nesting::Outside, Some(b'[')) | (Nesting::AfterItem, Some(b',')) => Nesting::BeforeItem,
                (Nesting::BeforeItem | Nesting::AfterItem, Some(b']')) => Nesting::Outside,
                (Nesting::AfterItem, _) => return Err(broken(scanner.at, scanner, scanner.expected("',' or ']'"))),
                (nesting, _) => {
                    match records {
                        None => self.sample(&mut scanner, is_last, reading)?,
                        Some(path) => self.envelope(path, &mut scanner, is_last, reading)?,
                    }
                    self.nesting = nesting.after_value();
                    continue;
                }
            };
            scanner.at += 1;
        }
    }

    #[inline]
    fn sample(&mut self, scanner: &mut Scanner, is_last: bool, reading: &mut Reading) -> Result<(), Halt> {
        let at = scanner.at;
        match self.read_root(scanner, reading) {
            Ok(sample) => self.accept(&sample, at, reading),
            Err(problem) => self.bad_sample(scanner, at, is_last, problem, reading),
        }
    }

    #[inline]
    fn accept(&mut self, sample: &Written, at: usize, reading: &mut Reading) -> Result<(), Halt> {
        self.has_seen_source_field |= sample.has_source;
        reading.accept(sample.start, at, sample.has_ts, None).map_err(Halt::Refused)
    }

    #[inline]
    fn read_root(&mut self, scanner: &mut Scanner, reading: &mut Reading) -> Step<Written> {
        let Learned { shape, misses } = &mut self.learned;
        if let Some(written) = shape.as_ref().and_then(|shape| root::read_shaped(shape, scanner, reading)) {
            return Ok(written);
        }
        let start = *scanner;
        let written = root::read(scanner, reading)?;
        if misses.is_multiple_of(MISSES_A_SHAPE)
            && (*misses > 0 || scanner.rest().len() / SAMPLES_WORTH_A_SHAPE >= scanner.at - start.at)
            && !flat::applies(reading.options)
        {
            *shape = Shape::of(start, Rules::of(&reading.options.limits));
        }
        *misses = misses.wrapping_add(1);
        Ok(written)
    }

    #[cold]
    fn bad_sample(
        &self,
        scanner: &mut Scanner,
        start: usize,
        is_last: bool,
        mut problem: Box<Problem>,
        reading: &mut Reading,
    ) -> Result<(), Halt> {
        reading.discard();
        if problem.kind == FaultKind::Syntax {
            return Err(Halt::Broken { start, reached: scanner.at, problem });
        }
        scanner.at = start;
        let skipped = scanner.skip_value();
        if skipped.is_err() || (!is_last && scanner.byte().is_none()) {
            // Past a limit the brackets matter less than the limit.
            let problem = skipped
                .err()
                .filter(|_| problem.kind == FaultKind::Rule)
                .unwrap_or_else(|| problem.about("the sample"));
            return Err(Halt::Broken { start, reached: scanner.at, problem });
        }
        let text = &scanner.input[start..scanner.at];
        if problem.lacks_field || problem.kind == FaultKind::TooLarge {
            problem.cause.extend(self.advice(text, reading.options));
        }
        let place = reading.place(scanner.input, start, problem.at);
        let fault =
            Fault::new(problem.kind, format!("sample {}: {} ({place})", reading.sample_number(), problem.describe()));
        if let (Some(path), Some(_)) = (&reading.options.records, self.open_array) {
            return reading.reject(&[&envelope::around(text, path)], &problem, fault).map_err(Halt::Refused);
        }
        // Alone, an array would be read as a list of samples.
        let parts: &[&[u8]] = if text.starts_with(b"[") { &[b"[", text, b"]"] } else { &[text] };
        reading.reject(parts, &problem, fault).map_err(Halt::Refused)
    }
}
