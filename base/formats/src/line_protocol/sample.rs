//! Reads the values of a point that has been split, and writes it as a sample.

use std::borrow::Cow;

use bson::Decimal128;

use super::split::{NAME_ESCAPES, Pair, Point, STRING_ESCAPES, unescape, unescaped};
use crate::element::{self, KeyFilter, tag};
use crate::fault::{Excerpt, Problem, Step};
use crate::reading::Reading;
use crate::time::timestamp::Precision;
use crate::{ReadOptions, Timestamp, time};

impl Point<'_> {
    /// Writes the sample. Returns where it begins, and whether the point has a time.
    pub(super) fn write(&mut self, at: usize, reading: &mut Reading) -> Step<(usize, bool)> {
        self.check_measurement().map_err(|problem| problem.at(at))?;
        let ts = self
            .time
            .map(|(at, text)| timestamp(text, reading.options).map_err(|problem| problem.at(at)))
            .transpose()?;
        let start = reading.open_sample();
        let out = &mut reading.parsed.bytes;
        if self.tags.is_empty() {
            Reading::push_default_source(reading.options, out);
        } else {
            self.tags.sort_by(|one, other| one.key.cmp(&other.key));
            self.write_source(out);
            write_pairs(b"tags", &self.tags, push_tag, out)?;
        }
        write_pairs(b"data", &self.fields, push_field, out)?;
        self.write_measurement(reading.options, out);
        reading.close_sample(start, ts).map_err(|problem| problem.at(at))?;
        Ok((start, ts.is_some()))
    }

    /// Writes the root field `measurement`, where the options ask for it.
    pub(super) fn write_measurement(&self, options: &ReadOptions, out: &mut Vec<u8>) {
        if options.channel.as_ref().is_some_and(|channel| channel.as_bytes() != &*self.measurement) {
            element::push_key(out, tag::STRING, b"measurement");
            element::push_string(out, &self.measurement);
        }
    }

    /// `disk\\,host=a` has a tag in InfluxDB 3, where a backslash can be escaped. Here that would vanish into the name.
    fn check_measurement(&self) -> Step<()> {
        let Cow::Owned(name) = &self.measurement else { return Ok(()) };
        match memchr::memmem::find(name, br"\,") {
            Some(comma) if name[comma..].contains(&b'=') => Err(Problem::syntax(format!(
                "the measurement {} has = after an escaped comma; leave out a backslash at its end",
                Excerpt(name)
            ))),
            _ => Ok(()),
        }
    }

    /// `host=a,region=b`, escaped so that two sets of tags never give one source.
    fn write_source(&self, out: &mut Vec<u8>) {
        element::push_key(out, tag::STRING, b"source");
        let start = element::open(out);
        for pair in &self.tags {
            for (text, end) in [(&pair.key, b'='), (&unescaped(pair.value, NAME_ESCAPES), b',')] {
                for &byte in text.iter() {
                    out.extend(matches!(byte, b',' | b'=' | b'\\').then_some(b'\\'));
                    out.push(byte);
                }
                out.push(end);
            }
        }
        out.pop();
        element::close_string(out, start);
    }
}

fn write_pairs(
    name: &[u8],
    pairs: &[Pair],
    push: impl Fn(&[u8], &mut Vec<u8>) -> Step<u8>,
    out: &mut Vec<u8>,
) -> Step<()> {
    element::push_key(out, tag::DOCUMENT, name);
    let start = element::open(out);
    let mut keys = KeyFilter::default();
    for Pair { at, key, value } in pairs {
        element::check_no_nul(key).map_err(|problem| problem.at(*at))?;
        keys.add(key);
        let tag_at = out.len();
        element::push_key(out, 0, key);
        out[tag_at] = push(value, out).map_err(|problem| problem.under(key).at(*at))?;
    }
    element::close_document(out, start);
    keys.check(&out[start..]).map_err(|problem| problem.at(pairs[0].at))
}

/// In `path=D:\,host=a` the backslash escapes the comma, so the tag `host` would vanish into the value of `path`.
fn push_tag(value: &[u8], out: &mut Vec<u8>) -> Step<u8> {
    let text = unescaped(value, NAME_ESCAPES);
    if text.len() < value.len() && has_swallowed_tag(value) {
        return Err(Problem::syntax(format!(
            "the tag value {} has = after an escaped comma; leave out a backslash at the end of a value, or escape the =",
            Excerpt(value)
        )));
    }
    Ok(element::push_string(out, &text))
}

/// Whether an `=` without a backslash follows a comma. Every comma in a tag's value is an escaped one.
fn has_swallowed_tag(value: &[u8]) -> bool {
    let Some(comma) = memchr::memchr(b',', value) else { return false };
    value[comma..].windows(2).any(|pair| pair[0] != b'\\' && pair[1] == b'=')
}

pub(super) fn push_field(value: &[u8], out: &mut Vec<u8>) -> Step<u8> {
    let text = str::from_utf8(value).unwrap_or_default();
    match value {
        [b'"', inner @ .., b'"'] => {
            let start = element::open(out);
            out.extend(unescape(inner, STRING_ESCAPES));
            element::close_string(out, start);
            Ok(tag::STRING)
        }
        [digits @ .., b'i'] if is_integer(digits) => match text[..digits.len()].parse() {
            Ok(number) => Ok(element::push_integer(out, number)),
            Err(_) => Err(Problem::rule(format!("is {}, past a signed 64-bit integer", Excerpt(text)))),
        },
        [digits @ .., b'u'] if is_integer(digits) && digits[0] != b'-' => push_unsigned(&text[..digits.len()], out)
            .ok_or_else(|| Problem::rule(format!("is {}, past an unsigned 64-bit integer", Excerpt(text)))),
        _ if time::is_decimal(text) => Ok(element::push_double(out, element::parse_double(text)?)),
        b"t" | b"T" | b"true" | b"True" | b"TRUE" => Ok(element::push_fixed(out, tag::BOOLEAN, [1])),
        b"f" | b"F" | b"false" | b"False" | b"FALSE" => Ok(element::push_fixed(out, tag::BOOLEAN, [0])),
        _ => Err(Problem::syntax(format!(
            "expected a number, a boolean or text in double quotes, found {}",
            Excerpt(text)
        ))),
    }
}

/// BSON has no unsigned integers. One that does not fit a signed one becomes a decimal, which holds it exactly.
fn push_unsigned(digits: &str, out: &mut Vec<u8>) -> Option<u8> {
    let number: u64 = digits.parse().ok()?;
    Some(match i64::try_from(number) {
        Ok(signed) => element::push_integer(out, signed),
        Err(_) => element::push_fixed(out, tag::DECIMAL, number.to_string().parse::<Decimal128>().ok()?.bytes()),
    })
}

fn is_integer(text: &[u8]) -> bool {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
}

#[inline]
pub(super) fn timestamp(text: &[u8], options: &ReadOptions) -> Step<Timestamp> {
    match str::from_utf8(text) {
        Ok(digits) if is_integer(text) => {
            let precision = match options.time.precision {
                Some(precision) => precision,
                None if options.guess_precision => Precision::guess(digits),
                None => Precision::Nanos,
            };
            // The slower way takes any number of digits, and its message spells them as they came.
            let quick = digits.parse().ok().and_then(|count| Timestamp::from_count(count, precision).ok());
            let ts = quick.map_or_else(|| Timestamp::from_decimal(digits, precision), Ok);
            ts.map_err(|problem| problem.under(b"the timestamp"))
        }
        _ => Err(Problem::syntax(format!("expected an integer timestamp, found {}", Excerpt(text)))),
    }
}
