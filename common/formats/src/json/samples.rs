//! The samples in JSON: one, an array, or one after another, either in our own shape or as flat records.
//!
//! A sample that breaks a rule is skipped by its brackets. After a syntax error the next sample can be found only
//! where each has a line of its own; elsewhere a nested document could pass for one, so the input is refused whole.

use std::ops::Range;

use super::scanner::{Number, Scanner};
use super::values::{self, Rules, Values};
use crate::element::{self, KeyFilter, RESERVED_FIELD, tag};
use crate::fault::{Excerpt, Problem, Step};
use crate::reading::Reading;
use crate::time::TimeConventions;
use crate::time::timestamp::Precision;
use crate::{Fault, FaultKind, Format, ReadOptions, Timestamp};

/// A token that a window cuts short fails no further than this from the window's end.
const LONGEST_TOKEN_BYTES: usize = 32;

#[derive(Clone, Copy, Default, PartialEq)]
enum Nesting {
    #[default]
    Outside,
    BeforeItem,
    AfterItem,
}

#[derive(Default)]
pub(crate) struct JsonSamples {
    nesting: Nesting,
    /// The first byte of the first value.
    opener: Option<u8>,
    /// Set by the first syntax error in an input with one sample a line. From then on no value spans lines.
    is_by_line: bool,
    has_seen_source_field: bool,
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

impl JsonSamples {
    pub(crate) fn read(&mut self, window: &[u8], is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
        let mut used = 0;
        if !self.is_by_line {
            match self.values(Scanner::new(window, 0), is_last, reading) {
                Ok(end) => used = end,
                Err(Halt::Refused(fault)) => return Err(fault),
                Err(Halt::Broken { start, reached, .. })
                    if !is_last && reached + LONGEST_TOKEN_BYTES >= window.len() =>
                {
                    used = start;
                }
                Err(Halt::Broken { start, .. }) if self.has_a_sample_a_line(window, reading.options) => {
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
                    self.sample(&mut scanner, is_last, reading)?;
                    self.nesting = if nesting == Nesting::Outside { nesting } else { Nesting::AfterItem };
                    continue;
                }
            };
            scanner.at += 1;
        }
    }

    #[inline]
    fn sample(&mut self, scanner: &mut Scanner, is_last: bool, reading: &mut Reading) -> Result<(), Halt> {
        let at = scanner.at;
        let start = reading.open_sample();
        let options = reading.options;
        let mut root = Root {
            values: Values::new(*scanner, &mut reading.parsed.bytes, Rules::of(&options.limits)),
            options,
            known: &mut reading.conventions.time,
            keys: KeyFilter::default(),
            ts: None,
            has_source: false,
        };
        let outcome = root.read();
        let Root { values: Values { scanner: advanced, .. }, keys, ts, has_source, .. } = root;
        *scanner = advanced;
        self.has_seen_source_field |= has_source;
        let outcome = outcome.and_then(|()| {
            reading
                .close_sample(start, ts)
                .and_then(|()| keys.check(&reading.parsed.bytes[start..]))
                .map_err(|problem| problem.at(at))
        });
        match outcome {
            Ok(()) => reading.accept(start, ts.is_some(), None).map_err(Halt::Refused),
            Err(problem) => self.bad_sample(scanner, at, is_last, problem, reading),
        }
    }

    #[cold]
    fn bad_sample(
        &self,
        scanner: &mut Scanner,
        start: usize,
        is_last: bool,
        problem: Box<Problem>,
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
        let place = reading.place(scanner.input, start, problem.at);
        let fault =
            Fault::new(problem.kind, format!("sample {}: {} ({place})", reading.sample_number(), problem.describe()));
        let text = &scanner.input[start..scanner.at];
        // Alone, an array would be read as a list of samples.
        let parts: &[&[u8]] = if text.starts_with(b"[") { &[b"[", text, b"]"] } else { &[text] };
        reading.reject(parts, &problem, fault).map_err(Halt::Refused)
    }
}

/// The top level of one sample, whose head has been written.
struct Root<'a, 'r> {
    values: Values<'a, 'r>,
    options: &'r ReadOptions,
    known: &'r mut TimeConventions,
    keys: KeyFilter,
    ts: Option<Timestamp>,
    has_source: bool,
}

impl Root<'_, '_> {
    #[inline]
    fn read(&mut self) -> Step<()> {
        let at = self.values.scanner.at;
        if self.values.scanner.byte() != Some(b'{') {
            let found = type_name(self.values.value(1)?);
            return Err(Problem::rule(format!("must be a document, not {found}")).at(at));
        }
        self.values.scanner.at += 1;
        if self.options.ts_field.is_some() || self.options.source_field.is_some() {
            self.flat_record(at)
        } else {
            self.fields()
        }
    }

    fn fields(&mut self) -> Step<()> {
        let first_field = self.values.out.len();
        let mut has_next = !self.values.scanner.eat(b'}')?;
        while has_next {
            let at = self.values.scanner.at;
            let key = self.values.key()?;
            match &self.values.out[key.clone()] {
                b"ts" => self.time(&key, None)?,
                b"_id" => {
                    self.values.field(&key, 2)?;
                    self.values.out.truncate(key.start - 1);
                }
                RESERVED_FIELD => {
                    return Err(Problem::rule("has the field _hvdf, a name that is reserved at the root").at(at));
                }
                name @ [b'$', ..] => element::check_key(name).map_err(|problem| problem.at(at))?,
                name => {
                    let is_source = name == b"source";
                    self.keys.add(name);
                    self.root_field(&key, is_source)
                        .map_err(|problem| if problem.at == 0 { problem.at(at) } else { problem })?;
                }
            }
            has_next = self.values.scanner.has_next(b'}')?;
        }
        if !self.has_source && self.options.source.is_some() {
            let end = self.values.out.len();
            Reading::push_default_source(self.options, self.values.out);
            self.values.out[first_field..].rotate_left(end - first_field);
        }
        Ok(())
    }

    #[inline]
    fn root_field(&mut self, key: &Range<usize>, is_source: bool) -> Step<()> {
        let tag = self.values.field(key, 2)?;
        let out = &self.values.out;
        if tag == tag::TIMESTAMP && out.ends_with(&[0; 8]) {
            return Err(Problem::rule("is a $timestamp of zero, which MongoDB would replace").under(&out[key.clone()]));
        }
        if is_source {
            self.has_source = true;
            values::check_source(tag).map_err(|problem| problem.under(&out[key.clone()]))?;
        }
        Ok(())
    }

    /// Reads a record whose time and source are named by the options, and whose other fields go under `data`.
    fn flat_record(&mut self, record_at: usize) -> Step<()> {
        let ts_field = self.options.ts_field.as_deref().unwrap_or("ts");
        let source_field = self.options.source_field.as_deref().unwrap_or("source");
        let first_field = self.values.out.len();
        element::push_key(self.values.out, tag::DOCUMENT, b"data");
        let data = element::open(self.values.out);
        let mut keys = KeyFilter::default();
        let mut source = Vec::new();
        let mut has_next = !self.values.scanner.eat(b'}')?;
        while has_next {
            let at = self.values.scanner.at;
            let key = self.values.key()?;
            let name = &self.values.out[key.clone()];
            if name == ts_field.as_bytes() {
                self.time(&key, Some(ts_field))?;
            } else if name == source_field.as_bytes() {
                if self.has_source {
                    return Err(element::repeated_key(name).at(at));
                }
                self.root_field(&key, true)
                    .map_err(|problem| if problem.at == 0 { problem.at(at) } else { problem })?;
                element::push_key(&mut source, self.values.out[key.start - 1], b"source");
                source.extend_from_slice(&self.values.out[key.end + 1..]);
                self.values.out.truncate(key.start - 1);
            } else {
                element::check_key(name).map_err(|problem| problem.at(at))?;
                keys.add(name);
                self.values.field(&key, 3)?;
            }
            has_next = self.values.scanner.has_next(b'}')?;
        }
        element::close_document(self.values.out, data);
        keys.check(&self.values.out[data..]).map_err(|problem| problem.at(record_at))?;
        if self.ts.is_none() && self.options.ts_field.is_some() {
            return Err(
                Problem::rule(format!("has no field \"{}\", which ts_field names", Excerpt(ts_field))).at(record_at)
            );
        }
        if !self.has_source {
            Reading::push_default_source(self.options, &mut source);
        }
        self.values.out.splice(first_field..first_field, source);
        Ok(())
    }

    /// Reads the value of the key just written as the time, and takes that key out again.
    #[inline]
    fn time(&mut self, key: &Range<usize>, flat_field: Option<&str>) -> Step<()> {
        let next = self.values.scanner.peek()?;
        let at = self.values.scanner.at;
        if self.ts.is_some() {
            return Err(element::repeated_key(&self.values.out[key.clone()]).at(at));
        }
        let ts = if matches!(next, Some(b'0'..=b'9' | b'-')) {
            self.numeric_time(flat_field)
        } else {
            self.other_time(flat_field)
        };
        self.ts = Some(ts.map_err(|problem| match problem.kind {
            FaultKind::Syntax => problem,
            _ => problem.at(at).under(&self.values.out[key.clone()]),
        })?);
        self.values.out.truncate(key.start - 1);
        Ok(())
    }

    #[inline]
    fn numeric_time(&mut self, flat_field: Option<&str>) -> Step<Timestamp> {
        let time = &self.options.time;
        let mut again = self.values.scanner;
        match (self.values.scanner.number(), flat_field) {
            (Ok(Number::Integer(count)), None) if !time.has_pattern() => Timestamp::from_count(count, time.unit()),
            (Ok(Number::Double(number)), _) if !number.is_finite() => Err(not_a_time("infinity")),
            (Err(problem), _) if problem.kind == FaultKind::Syntax => Err(problem),
            (_, None) if !time.has_pattern() => Timestamp::from_decimal(again.number_text()?, time.unit()),
            _ => time.read_field(again.number_text()?, flat_field.unwrap_or("ts"), self.known),
        }
    }

    fn other_time(&mut self, flat_field: Option<&str>) -> Step<Timestamp> {
        let time = &self.options.time;
        let start = self.values.out.len();
        let tag = self.values.value(2)?;
        let bytes = &self.values.out[start..];
        let word = bytes.first_chunk().copied().unwrap_or_default();
        match tag {
            tag::STRING => {
                let text = str::from_utf8(&bytes[4..bytes.len() - 1]).unwrap_or_default();
                match flat_field {
                    Some(field) => time.read_field(text.trim(), field, self.known),
                    None => time.read_text(text, self.known),
                }
            }
            tag::DATE => Timestamp::from_count(i64::from_le_bytes(word), Precision::Millis),
            tag::INT64 => Timestamp::from_count(i64::from_le_bytes(word), time.unit()),
            tag::INT32 => {
                Timestamp::from_count(i32::from_le_bytes(bytes.try_into().unwrap_or_default()).into(), time.unit())
            }
            tag::DOUBLE if f64::from_le_bytes(word).is_finite() => {
                Timestamp::from_decimal(&f64::from_le_bytes(word).to_string(), time.unit())
            }
            tag::DOUBLE => Err(not_a_time("NaN or infinity")),
            other => Err(not_a_time(type_name(other))),
        }
    }
}

fn not_a_time(found: &str) -> Box<Problem> {
    Problem::rule(format!("must be a number, an RFC 3339 time or {{\"$date\": …}}, not {found}"))
}

fn type_name(tag: u8) -> &'static str {
    match tag {
        tag::DOUBLE | tag::INT32 | tag::INT64 => "a number",
        tag::DECIMAL => "a decimal",
        tag::STRING => "text",
        tag::DOCUMENT => "a document",
        tag::ARRAY => "an array",
        tag::BOOLEAN => "a boolean",
        tag::NULL => "null",
        _ => "a value of another type",
    }
}
