//! Flat objects: the options name the fields of the time and the source, and all others go under `data`.
//!
//! A field with the very name is read where it stands. A path is looked up afterwards, in the `data` that was written.

use super::paths;
use super::root::{Root, time_of_value, type_name};
use crate::element::{self, KeyFilter, OwnedValue, tag};
use crate::fault::{Problem, Step};
use crate::json::check_root_value;
use crate::time::{self, TimePart};
use crate::{ReadOptions, ReadVersion, Timestamp, fields, record_key};

/// Longer than `"Wednesday, 30 September 2024"`.
const LONGEST_DATE_BYTES: usize = 32;

#[inline]
pub(super) fn applies(options: &ReadOptions) -> bool {
    options.ts_field.is_some() || options.source_field.is_some()
}

/// Where the object's own fields begin, in the open sample whose fields begin at `first_field`.
pub(super) fn own_fields(bytes: &[u8], first_field: usize) -> usize {
    fields::from(bytes, first_field)
        .last()
        .map_or(first_field, |data| data.range.end - data.value.len() + size_of::<u32>())
}

/// What was left out of `data` on the way through an object.
#[derive(Default)]
struct SetAside {
    source: Option<OwnedValue>,
    /// A time that is not read yet, since another field may hold its time of day.
    date: Option<OwnedValue>,
}

impl Root<'_, '_> {
    #[inline(never)]
    pub(super) fn flat_object(&mut self, object_at: usize) -> Step<()> {
        let first_field = self.values.out.len();
        element::push_key(self.values.out, tag::DOCUMENT, b"data");
        let data = element::open(self.values.out);
        let SetAside { source, date } = self.flat_fields(data, object_at)?;
        if let (None, Some(ts_field)) = (self.ts, &self.options.ts_field) {
            self.ts = Some(self.remaining_time(ts_field, date, data).map_err(|problem| problem.at(object_at))?);
        }
        let source = match (source, &self.options.source_field) {
            (None, Some(field)) => self.remaining_source(field, data).map_err(|problem| problem.at(object_at))?,
            (source, _) => source,
        };
        self.has_source = source.is_some();
        if let Some(source) = source.as_ref().or(self.options.default_source()) {
            let end = self.values.out.len();
            source.push_as(b"source", self.values.out);
            self.values.out[first_field..].rotate_left(end - first_field);
        }
        Ok(())
    }

    /// Reads the object's fields into the open document at `data`, and closes that.
    fn flat_fields(&mut self, data: usize, object_at: usize) -> Step<SetAside> {
        let ts_field = self.options.ts_field.as_deref().unwrap_or("ts");
        let source_field = self.options.source_field.as_deref().unwrap_or("source");
        let mut keys = KeyFilter::default();
        let mut aside = SetAside::default();
        let mut has_next = !self.values.scanner.eat(b'}')?;
        while has_next {
            let at = self.values.scanner.at;
            let key = self.values.key()?;
            self.values.scanner.peek()?;
            let name = &self.values.out[key.clone()];
            let is_time = name == ts_field.as_bytes();
            if is_time && self.ts.is_none() && aside.date.is_none() && !self.may_have_clock() {
                self.time(&key, Some(ts_field))?;
            } else if is_time || name == source_field.as_bytes() {
                let slot = if is_time { &mut aside.date } else { &mut aside.source };
                if slot.is_some() || (is_time && self.ts.is_some()) {
                    return Err(element::repeated_key(name).at(at));
                }
                self.root_field(&key, !is_time)?;
                let out = &mut *self.values.out;
                *slot = Some(OwnedValue { tag: out[key.start - 1], bytes: out[key.end + 1..].to_vec() });
                out.truncate(key.start - 1);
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
        Ok(aside)
    }

    /// Whether another field may hold the time of day for the value that the scanner stands at.
    fn may_have_clock(&self) -> bool {
        let is_bare = || match self.values.scanner.rest() {
            [quote @ (b'"' | b'\''), text @ ..] => {
                text.iter().take(LONGEST_DATE_BYTES).find(|&byte| byte == quote || *byte == b':') == Some(quote)
            }
            [b'0'..=b'9', ..] => self.values.scanner.word().len() == "20240304".len(),
            _ => false,
        };
        self.options.time_field.is_some()
            || (self.options.ts_field.is_some() && self.options.version != ReadVersion::V1 && is_bare())
    }

    /// The value that `option` names as `field`: at that path in `data`, or in the record's key.
    fn take(&mut self, field: &str, option: &str, data: usize) -> Step<Option<OwnedValue>> {
        match fields::take(self.values.out, data, field.as_bytes()) {
            None => record_key::find(self.record_key, field, option),
            found => Ok(found),
        }
    }

    fn remaining_source(&mut self, field: &str, data: usize) -> Step<Option<OwnedValue>> {
        if self.options.version == ReadVersion::V1 {
            return Ok(None);
        }
        let Some(source) = self.take(field, "source_field", data)? else { return Ok(None) };
        check_root_value(true, source.tag, &source.bytes).map_err(|problem| problem.under(field.as_bytes()))?;
        Ok(Some(source))
    }

    fn remaining_time(&mut self, ts_field: &str, date: Option<OwnedValue>, data: usize) -> Step<Timestamp> {
        let date = match date {
            None if self.options.version != ReadVersion::V1 => self.take(ts_field, "ts_field", data)?,
            date => date,
        };
        let date = date.ok_or_else(|| Problem::no_field(ts_field, "ts_field"))?;
        let date_text = fields::text_or_digits(date.tag, &date.bytes);
        let clock_field = match (&self.options.time_field, &date_text) {
            (None, Some(text)) if self.options.time.is_bare_date(text) => self.find_clock(ts_field, data),
            (named, _) => named.clone(),
        };
        let Some(clock_field) = clock_field else {
            let ts = match date_text {
                Some(text) => self.times().read_field(text.trim(), ts_field),
                None => time_of_value(date.tag, &date.bytes, Some(ts_field), &mut self.times()),
            };
            return ts.map_err(|problem| problem.under(ts_field.as_bytes()));
        };
        let clock = self.take(&clock_field, "time_field", data)?;
        let clock = clock.ok_or_else(|| Problem::no_field(&clock_field, "time_field"))?;
        let (date_text, clock_text) = (part_text(&date, ts_field)?, part_text(&clock, &clock_field)?);
        self.times().read_with_clock(
            &TimePart { text: &date_text, name: ts_field, at: 0 },
            &TimePart { text: &clock_text, name: &clock_field, at: 0 },
        )
    }

    /// The field beside a bare date that holds its time of day by both name and value. Any other clock is pointed out.
    fn find_clock(&mut self, ts_field: &str, data: usize) -> Option<String> {
        let mut unused = None;
        for field in fields::of(self.values.out, data) {
            let text = fields::text(field.tag, field.value).or((field.tag == tag::NULL).then_some(""));
            let Some(text) = text.filter(|text| text.len() <= LONGEST_DATE_BYTES) else { continue };
            let name = String::from_utf8_lossy(field.key);
            match (time::names_time_of_day(&name, ts_field), time::is_surely_clock(text)) {
                (true, true) => return Some(name.into_owned()),
                (true, false) => unused = Some((name, text)),
                (false, is_clock) if is_clock || time::is_span(text) => unused = unused.or(Some((name, text))),
                (false, _) => {}
            }
        }
        self.note = unused.map(|(name, text)| time::unused_clock_note(ts_field, &name, text));
        None
    }

    /// Whether the object that the scanner stands at is a sample already, which lacks only its record's key as its source.
    pub(super) fn has_own_layout(&self) -> bool {
        let options = self.options;
        options.ts_field.is_none()
            && options.uses_key()
            && options.version != ReadVersion::V1
            && matches!(paths::enter(&mut { self.values.scanner }, b"data"), Ok(Some(_)))
    }

    /// Gives such a sample the key as its source, unless it has its own.
    pub(super) fn supply_key(&mut self, first_field: usize) -> Step<()> {
        let Some(field) = &self.options.source_field else { return Ok(()) };
        let key = record_key::find(self.record_key, field, "source_field");
        if self.has_source {
            let own = fields::from(self.values.out, first_field).find(|field| field.key == b"source");
            if key.ok().flatten().zip(own).is_some_and(|(key, own)| key.tag != own.tag || key.bytes != own.value) {
                self.note = Some(
                    "a sample with data and a source keeps that source, although its record has another key".to_owned(),
                );
            }
        } else if let Some(key) = key? {
            check_root_value(true, key.tag, &key.bytes).map_err(|problem| problem.under(field.as_bytes()))?;
            let end = self.values.out.len();
            key.push_as(b"source", self.values.out);
            self.values.out[first_field..].rotate_left(end - first_field);
            self.has_source = true;
        }
        Ok(())
    }
}

/// A date or a time of day as text. Avro's logical types and Extended JSON give a date as an instant.
fn part_text(value: &OwnedValue, field: &str) -> Step<String> {
    match fields::text_or_digits(value.tag, &value.bytes) {
        Some(text) => Ok(text.trim().to_owned()),
        None if value.tag == tag::DATE => {
            let millis = i64::from_le_bytes(value.bytes[..].try_into().unwrap_or_default());
            Ok(Timestamp::from_count(millis, time::timestamp::Precision::Millis)?.to_string())
        }
        None => {
            let found = type_name(value.tag);
            Err(Problem::rule(format!("must be text or a number, not {found}")).under(field.as_bytes()))
        }
    }
}
