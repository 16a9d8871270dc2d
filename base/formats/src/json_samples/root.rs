//! The top level of one sample in JSON, where `ts`, `_id` and `source` have a meaning of their own.

use std::ops::Range;

use super::shape::{MAX_LEVEL, Shape, Then};
use super::{flat, notes, other_time};
use crate::element::{self, BOOKKEEPING_KEY, KeyFilter, OwnedValue, tag};
use crate::fault::{Problem, Step};
use crate::json::scanner::{Number, Scanner};
use crate::json::values::{self, Rules, Values};
use crate::reading::Reading;
use crate::time::timestamp::Precision;
use crate::time::{TimeConventions, Times};
use crate::{FaultKind, ReadOptions, ReadVersion, Timestamp, fields};

pub(super) struct Written {
    pub(super) start: usize,
    pub(super) has_ts: bool,
    pub(super) has_source: bool,
}

/// Writes the sample that the scanner stands at, and moves the scanner as far as it was read.
#[inline]
pub(super) fn read(scanner: &mut Scanner, reading: &mut Reading) -> Step<Written> {
    read_by(scanner, reading, |root| root.read())
}

/// As [`read`], for a good sample of this shape. Any other leaves the scanner and the output as they were.
#[inline]
pub(super) fn read_shaped(shape: &Shape, scanner: &mut Scanner, reading: &mut Reading) -> Option<Written> {
    let mut ahead = *scanner;
    let written = read_by(&mut ahead, reading, |root| root.shaped(shape)).ok();
    match written {
        Some(_) => *scanner = ahead,
        None => reading.discard(),
    }
    written
}

#[inline]
fn read_by(scanner: &mut Scanner, reading: &mut Reading, fill: impl FnOnce(&mut Root) -> Step<()>) -> Step<Written> {
    let at = scanner.at;
    let start = reading.open_sample();
    let first_field = reading.parsed.bytes.len();
    let options = reading.options;
    let mut root = Root {
        values: Values::new(*scanner, &mut reading.parsed.bytes, Rules::of(&options.limits)),
        options,
        known: &mut reading.conventions.time,
        record_key: reading.key,
        keys: KeyFilter::default(),
        note: None,
        ts: None,
        has_source: false,
        is_flat: false,
    };
    let outcome = fill(&mut root);
    let Root { values: Values { scanner: advanced, .. }, keys, note, mut ts, has_source, is_flat, .. } = root;
    *scanner = advanced;
    outcome?;
    let own_fields = |bytes: &[u8]| if is_flat { flat::own_fields(bytes, first_field) } else { first_field };
    let has_named_time = ts.is_some();
    if !has_named_time {
        ts = other_time::find(own_fields(&reading.parsed.bytes), reading).map_err(|problem| problem.at(at))?;
    }
    match (note, ts) {
        (Some(note), _) => reading.note(note),
        _ if options.version == ReadVersion::V1 => {}
        (_, None) => notes::on_arrival_time(&scanner.input[at..scanner.at], reading),
        (_, Some(ts)) if options.time.is_midnight(ts) => {
            notes::on_midnight(own_fields(&reading.parsed.bytes), has_named_time, reading);
        }
        _ => {}
    }
    reading.close_sample(start, ts).map_err(|problem| problem.at(at))?;
    keys.check(&reading.parsed.bytes[start..]).map_err(|problem| problem.at(at))?;
    Ok(Written { start, has_ts: ts.is_some(), has_source })
}

/// A sample whose head has been written.
pub(super) struct Root<'a, 'r> {
    pub(super) values: Values<'a, 'r>,
    pub(super) options: &'r ReadOptions,
    known: &'r mut TimeConventions,
    pub(super) record_key: Option<&'r OwnedValue>,
    keys: KeyFilter,
    pub(super) note: Option<String>,
    pub(super) ts: Option<Timestamp>,
    pub(super) has_source: bool,
    /// Whether its own fields are put under `data`.
    is_flat: bool,
}

impl Root<'_, '_> {
    pub(super) fn times(&mut self) -> Times<'_> {
        self.options.times(self.known)
    }

    #[inline]
    fn read(&mut self) -> Step<()> {
        let at = self.values.scanner.at;
        if self.values.scanner.byte() != Some(b'{') {
            let found = type_name(self.values.value(1)?);
            return Err(Problem::rule(format!("must be a document, not {found}")).at(at));
        }
        self.is_flat = flat::applies(self.options) && !self.has_own_layout();
        self.values.scanner.at += 1;
        if self.is_flat { self.flat_object(at) } else { self.fields(at) }
    }

    fn fields(&mut self, object_at: usize) -> Step<()> {
        let first_field = self.values.out.len();
        let mut has_next = !self.values.scanner.eat(b'}')?;
        while has_next {
            let at = self.values.scanner.at;
            let key = self.values.key()?;
            match &self.values.out[key.clone()] {
                b"ts" => self.time(&key, None)?,
                b"_id" => {
                    // An id that GET gave may hold the source, one level further down.
                    self.values.field(&key, 1)?;
                    self.values.out.truncate(key.start - 1);
                }
                BOOKKEEPING_KEY => {
                    return Err(element::reserved_key().at(at));
                }
                name @ [b'$', ..] => element::check_key(name).map_err(|problem| problem.at(at))?,
                name => {
                    let is_source = name == b"source";
                    self.keys.add(name);
                    self.root_field(&key, is_source)?;
                }
            }
            has_next = self.values.scanner.has_next(b'}')?;
        }
        if self.options.source_field.is_some() {
            self.supply_key(first_field).map_err(|problem| problem.at(object_at))?;
        }
        self.supply_source(first_field);
        Ok(())
    }

    #[inline]
    fn shaped(&mut self, shape: &Shape) -> Step<()> {
        let first_field = self.values.out.len();
        let mut starts = [0; MAX_LEVEL];
        for piece in &shape.pieces {
            if !piece.take(&mut self.values.scanner, self.values.out) {
                return Err(Problem::rule("has another shape"));
            }
            let end = self.values.out.len();
            let key = |bytes: usize| end - 1 - bytes..end - 1;
            match piece.then {
                Then::Value { key_bytes, .. } if let Some(value) = self.values.scanner.short_integer() => {
                    let out = &mut *self.values.out;
                    out[key(key_bytes).start - 1] = element::push_fixed(out, tag::INT32, value.to_le_bytes());
                }
                Then::Value { key_bytes, level: 1 } => self.root_field(&key(key_bytes), false)?,
                Then::Value { key_bytes, level } => _ = self.values.field(&key(key_bytes), level + 1)?,
                Then::Time => self.time(&key("ts".len()), None)?,
                Then::Source => self.root_field(&key("source".len()), true)?,
                Then::Open(level) => starts[level] = end - size_of::<i32>(),
                Then::Close(level) => element::close_document(self.values.out, starts[level]),
                Then::Continue => {}
            }
        }
        self.supply_source(first_field);
        Ok(())
    }

    #[inline]
    fn supply_source(&mut self, first_field: usize) {
        if !self.has_source && self.options.source.is_some() {
            let end = self.values.out.len();
            Reading::push_default_source(self.options, self.values.out);
            self.values.out[first_field..].rotate_left(end - first_field);
        }
    }

    #[inline]
    pub(super) fn root_field(&mut self, key: &Range<usize>, is_source: bool) -> Step<()> {
        let at = self.values.scanner.at;
        let has_plain_keys = !is_source
            && self.options.allows_dollar_keys_in(&self.values.out[key.clone()])
            && self.values.scanner.peek()? == Some(b'{');
        let tag =
            if has_plain_keys { self.values.field_with_dollar_keys(key, 2)? } else { self.values.field(key, 2)? };
        self.has_source |= is_source;
        let out = &self.values.out;
        values::check_root_value(is_source, tag, out).map_err(|problem| problem.at(at).under(&out[key.clone()]))
    }

    /// Reads the value of the key just written as the time, and takes that key out again.
    #[inline]
    pub(super) fn time(&mut self, key: &Range<usize>, flat_field: Option<&str>) -> Step<()> {
        let next = self.values.scanner.peek()?;
        let at = self.values.scanner.at;
        if self.ts.is_some() {
            return Err(element::repeated_key(&self.values.out[key.clone()]).at(at));
        }
        let ts = if matches!(next, Some(b'0'..=b'9' | b'-')) {
            self.numeric_time(flat_field)
        } else {
            self.written_time(flat_field)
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
            _ => self.times().read_field(again.number_text()?, flat_field.unwrap_or("ts")),
        }
    }

    fn written_time(&mut self, flat_field: Option<&str>) -> Step<Timestamp> {
        let start = self.values.out.len();
        let tag = self.values.value(2)?;
        let mut times = self.options.times(self.known);
        time_of_value(tag, &self.values.out[start..], flat_field, &mut times)
    }
}

/// The time that a value in BSON stands for. A number is a count since 1970.
pub(super) fn time_of_value(tag: u8, value: &[u8], flat_field: Option<&str>, times: &mut Times) -> Step<Timestamp> {
    match (tag, fields::text(tag, value), flat_field) {
        (_, Some(text), Some(field)) => times.read_field(text.trim(), field),
        (_, Some(text), None) if !times.options.has_pattern() && crate::time::is_decimal(text) => {
            Err(not_a_time("a number in quotes"))
        }
        (_, Some(text), None) => times.read_text(text),
        (tag::DATE, ..) => {
            Timestamp::from_count(i64::from_le_bytes(value.try_into().unwrap_or_default()), Precision::Millis)
        }
        _ => match fields::digits(tag, value) {
            Some(digits) if flat_field.is_some() => times.read_count(&digits),
            Some(digits) => Timestamp::from_decimal(&digits, times.options.unit()),
            None if tag == tag::DOUBLE => Err(not_a_time("NaN or infinity")),
            None => Err(not_a_time(type_name(tag))),
        },
    }
}

fn not_a_time(found: &str) -> Box<Problem> {
    Problem::rule(format!("must be a number, an RFC 3339 time or {{\"$date\": …}}, not {found}"))
}

pub(super) fn type_name(tag: u8) -> &'static str {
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
