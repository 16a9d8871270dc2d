//! The top level of one sample in JSON, where `ts`, `_id` and `source` have a meaning of their own.

use std::ops::Range;

use super::shape::{MAX_LEVEL, Shape, Then};
use crate::element::{self, BOOKKEEPING_KEY, KeyFilter, tag};
use crate::fault::{Excerpt, Problem, Step};
use crate::json::scanner::{Number, Scanner};
use crate::json::values::{self, Rules, Values};
use crate::reading::Reading;
use crate::time::TimeConventions;
use crate::time::timestamp::Precision;
use crate::{FaultKind, ReadOptions, Timestamp};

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
    let options = reading.options;
    let mut root = Root {
        values: Values::new(*scanner, &mut reading.parsed.bytes, Rules::of(&options.limits)),
        options,
        known: &mut reading.conventions.time,
        keys: KeyFilter::default(),
        ts: None,
        has_source: false,
    };
    let outcome = fill(&mut root);
    let Root { values: Values { scanner: advanced, .. }, keys, ts, has_source, .. } = root;
    *scanner = advanced;
    outcome?;
    reading.close_sample(start, ts).map_err(|problem| problem.at(at))?;
    keys.check(&reading.parsed.bytes[start..]).map_err(|problem| problem.at(at))?;
    Ok(Written { start, has_ts: ts.is_some(), has_source })
}

/// A sample whose head has been written.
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
        if has_flat_objects(self.options) { self.flat_object(at) } else { self.fields() }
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
    fn root_field(&mut self, key: &Range<usize>, is_source: bool) -> Step<()> {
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

    /// Reads an object whose time and source are named by the options, and whose other fields go under `data`.
    fn flat_object(&mut self, object_at: usize) -> Step<()> {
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
                self.root_field(&key, true)?;
                element::push_key(&mut source, self.values.out[key.start - 1], b"source");
                source.extend_from_slice(&self.values.out[key.end + 1..]);
                self.values.out.truncate(key.start - 1);
            } else {
                if !self.options.allows_dollar_keys_in(b"data") {
                    element::check_key(name).map_err(|problem| problem.at(at))?;
                }
                keys.add(name);
                self.values.field(&key, 3)?;
            }
            has_next = self.values.scanner.has_next(b'}')?;
        }
        element::close_document(self.values.out, data);
        keys.check(&self.values.out[data..]).map_err(|problem| problem.at(object_at))?;
        if self.ts.is_none() && self.options.ts_field.is_some() {
            return Err(
                Problem::rule(format!("has no field \"{}\", which ts_field names", Excerpt(ts_field))).at(object_at)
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
                    None if !time.has_pattern() && crate::time::is_decimal(text) => {
                        Err(not_a_time("a number in quotes"))
                    }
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

/// Whether the options name the fields of the time and the source, and all others go under `data`.
pub(super) fn has_flat_objects(options: &ReadOptions) -> bool {
    options.ts_field.is_some() || options.source_field.is_some()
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
