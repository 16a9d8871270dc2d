//! InfluxDB line protocol: `measurement,tag=text field=1.5,count=2i 1700000000000000000`.
//!
//! A point becomes `{ts, source, tags, data}`. The tags are sorted, so one series always has one source. A point is
//! split whole before its values are read, so the text in a bad point's string is never taken for further lines.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::element::{self, KeyFilter, tag};
use crate::fault::{Excerpt, Problem, Step};
use crate::limits::sample_too_large;
use crate::reading::Reading;
use crate::text::{NOT_UTF8, next_line};
use crate::time::timestamp::Precision;
use crate::{Fault, Timestamp, time};

/// Bounds the memory of one point. No sample of the default size holds more.
const MAX_PAIRS: usize = 1 << 19;

/// Reads the whole lines in `window` and returns how many bytes they took.
pub(crate) fn read(window: &[u8], is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
    let mut measurements: HashMap<Cow<[u8]>, u32> = HashMap::new();
    let mut point = Point::default();
    let mut at = 0;
    while at < window.len() {
        let start = at + window[at..].iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let mut line = Line { window, at: start };
        let is_point = !matches!(line.byte(), None | Some(b'#' | b'\n' | b'\r' | 0x1A));
        let split = if is_point { line.split(&mut point, reading.options.limits.sample_bytes) } else { Ok(()) };
        if !is_last && line.at == window.len() {
            break;
        }
        let Some(next) = next_line(window, if split.is_ok() { line.at } else { start }, is_last) else { break };
        at = next;
        if !is_point {
            continue;
        }
        match split.and_then(|()| check_utf8(&window[..line.at], start)).and_then(|()| point.write(start, reading)) {
            Ok((sample, ts_given)) => {
                let known = &mut reading.parsed.measurements;
                let index = *measurements.entry(point.measurement.clone()).or_insert_with(|| {
                    known.push(String::from_utf8_lossy(&point.measurement).into_owned());
                    known.len() as u32 - 1
                });
                reading.accept(sample, start, ts_given, Some(index))?;
            }
            Err(problem) => {
                let problem = problem.about("the point");
                let fault = problem.placed(reading.place(window, start, problem.at));
                reading.reject(&[&window[start..next]], &problem, fault)?;
            }
        }
    }
    Ok(at)
}

fn check_utf8(window: &[u8], start: usize) -> Step<()> {
    str::from_utf8(&window[start..])
        .map(drop)
        .map_err(|error| Problem::syntax(NOT_UTF8).at(start + error.valid_up_to()))
}

/// A tag or a field. A tag's value is unescaped, and a field's is as it was written.
struct Pair<'a> {
    at: usize,
    key: Cow<'a, [u8]>,
    value: Cow<'a, [u8]>,
}

#[derive(Default)]
struct Point<'a> {
    measurement: Cow<'a, [u8]>,
    tags: Vec<Pair<'a>>,
    fields: Vec<Pair<'a>>,
    /// The timestamp's offset and text.
    time: Option<(usize, &'a [u8])>,
}

struct Line<'a> {
    window: &'a [u8],
    at: usize,
}

impl<'a> Line<'a> {
    fn split(&mut self, point: &mut Point<'a>, limit_bytes: usize) -> Step<()> {
        point.tags.clear();
        point.fields.clear();
        point.measurement = self.name(b", ", "a measurement")?;
        while self.eat(b',') && point.tags.len() < MAX_PAIRS {
            let (at, key) = self.key("a tag")?;
            point.tags.push(Pair { at, key, value: self.name(b", ", "the tag's value")? });
        }
        self.skip_spaces();
        while (point.fields.is_empty() || self.eat(b',')) && point.fields.len() < MAX_PAIRS {
            let (at, key) = self.key("a field")?;
            point.fields.push(Pair { at, key, value: Cow::Borrowed(self.field_value()?) });
        }
        if point.tags.len().max(point.fields.len()) == MAX_PAIRS {
            return Err(sample_too_large(limit_bytes).at(self.at));
        }
        let is_apart = self.skip_spaces();
        point.time = Some((self.at, if is_apart { self.token() } else { b"" })).filter(|(_, text)| !text.is_empty());
        self.skip_spaces();
        if matches!(self.byte(), None | Some(b'\n' | b'\r')) {
            Ok(())
        } else {
            Err(self.expected("the end of the line"))
        }
    }

    fn byte(&self) -> Option<u8> {
        self.window.get(self.at).copied()
    }

    fn eat(&mut self, sign: u8) -> bool {
        let found = self.byte() == Some(sign);
        self.at += usize::from(found);
        found
    }

    fn skip_spaces(&mut self) -> bool {
        let start = self.at;
        while self.eat(b' ') || self.eat(b'\t') {}
        self.at > start
    }

    fn expected(&self, what: &str) -> Box<Problem> {
        let rest = &self.window[self.at..];
        let found = &rest[..rest.iter().take(20).take_while(|byte| !matches!(byte, b'\n' | b'\r')).count()];
        let found = if found.is_empty() { "the end of the line".to_owned() } else { format!("\"{}\"", Excerpt(found)) };
        Problem::syntax(format!("expected {what}, found {found}")).at(self.at)
    }

    fn key(&mut self, what: &str) -> Step<(usize, Cow<'a, [u8]>)> {
        let at = self.at;
        let key = self.name(b",= ", what)?;
        if self.eat(b'=') { Ok((at, key)) } else { Err(self.expected(&format!("'=' after \"{}\"", Excerpt(&key)))) }
    }

    /// Reads up to one of `stops` that no backslash precedes. As in InfluxDB, other backslashes are kept.
    fn name(&mut self, stops: &[u8], what: &str) -> Step<Cow<'a, [u8]>> {
        let start = self.at;
        let mut has_escape = false;
        loop {
            match self.window[self.at..] {
                [b'\\', b',' | b'=' | b' ', ..] => (self.at, has_escape) = (self.at + 2, true),
                [byte, ..] if byte != b'\n' && byte != b'\r' && !stops.contains(&byte) => self.at += 1,
                _ => break,
            }
        }
        let text = &self.window[start..self.at];
        match text {
            [] => Err(self.expected(what)),
            _ if has_escape => Ok(Cow::Owned(unescape(text, b",= ").collect())),
            _ => Ok(Cow::Borrowed(text)),
        }
    }

    fn token(&mut self) -> &'a [u8] {
        let rest = &self.window[self.at..];
        let length = rest.iter().take_while(|byte| !matches!(byte, b',' | b' ' | b'\t' | b'\n' | b'\r')).count();
        self.at += length;
        &rest[..length]
    }

    fn field_value(&mut self) -> Step<&'a [u8]> {
        let start = self.at;
        if !self.eat(b'"') {
            return Some(self.token())
                .filter(|text| !text.is_empty())
                .ok_or_else(|| self.expected("the field's value"));
        }
        while let Some(length) = memchr::memchr2(b'"', b'\\', &self.window[self.at..]) {
            self.at += length + 1;
            if self.window[self.at - 1] == b'"' {
                return Ok(&self.window[start..self.at]);
            }
            self.at = self.window.len().min(self.at + 1);
        }
        self.at = self.window.len();
        Err(Problem::syntax("a string is not closed").at(start))
    }
}

/// The bytes of `text`, without each backslash that precedes one of `escaped`.
fn unescape<'t>(text: &'t [u8], escaped: &'t [u8]) -> impl Iterator<Item = u8> + 't {
    let mut bytes = text.iter().copied().peekable();
    std::iter::from_fn(move || {
        let byte = bytes.next()?;
        Some(bytes.next_if(|next| byte == b'\\' && escaped.contains(next)).unwrap_or(byte))
    })
}

impl Point<'_> {
    /// Writes the sample. Returns where it begins, and whether the point has a time.
    fn write(&mut self, at: usize, reading: &mut Reading) -> Step<(usize, bool)> {
        let precision = reading.options.time.precision.unwrap_or(Precision::Nanos);
        let ts =
            self.time.map(|(at, text)| timestamp(text, precision).map_err(|problem| problem.at(at))).transpose()?;
        let start = reading.open_sample();
        let out = &mut reading.parsed.bytes;
        if self.tags.is_empty() {
            Reading::push_default_source(reading.options, out);
        } else {
            self.tags.sort_by(|one, other| one.key.cmp(&other.key));
            self.write_source(out);
            write_pairs(b"tags", &self.tags, |text, out| Ok(element::push_string(out, text)), out)?;
        }
        write_pairs(b"data", &self.fields, push_field, out)?;
        reading.close_sample(start, ts).map_err(|problem| problem.at(at))?;
        Ok((start, ts.is_some()))
    }

    /// `host=a,region=b`, escaped so that two sets of tags never give one source.
    fn write_source(&self, out: &mut Vec<u8>) {
        element::push_key(out, tag::STRING, b"source");
        let start = element::open(out);
        for pair in &self.tags {
            for (text, end) in [(&pair.key, b'='), (&pair.value, b',')] {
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
        element::check_key(key).map_err(|problem| problem.at(*at))?;
        keys.add(key);
        let tag_at = out.len();
        element::push_key(out, 0, key);
        out[tag_at] = push(value, out).map_err(|problem| problem.under(key).at(*at))?;
    }
    element::close_document(out, start);
    keys.check(&out[start..]).map_err(|problem| problem.at(pairs[0].at))
}

fn push_field(value: &[u8], out: &mut Vec<u8>) -> Step<u8> {
    let text = str::from_utf8(value).unwrap_or_default();
    match value {
        [b'"', inner @ .., b'"'] => {
            let start = element::open(out);
            out.extend(unescape(inner, b"\"\\"));
            element::close_string(out, start);
            Ok(tag::STRING)
        }
        [digits @ .., b'i'] | [digits @ .., b'u'] if is_integer(digits) && !matches!(value, [b'-', .., b'u']) => {
            let number = text[..digits.len()]
                .parse()
                .map_err(|_| Problem::rule(format!("is {}, past a signed 64-bit integer", Excerpt(text))))?;
            Ok(element::push_integer(out, number))
        }
        _ if time::is_decimal(text) => Ok(element::push_double(out, element::parse_double(text)?)),
        b"t" | b"T" | b"true" | b"True" | b"TRUE" => Ok(element::push_fixed(out, tag::BOOLEAN, [1])),
        b"f" | b"F" | b"false" | b"False" | b"FALSE" => Ok(element::push_fixed(out, tag::BOOLEAN, [0])),
        _ => Err(Problem::syntax(format!(
            "expected a number, a boolean or text in double quotes, found {}",
            Excerpt(text)
        ))),
    }
}

fn is_integer(text: &[u8]) -> bool {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
}

fn timestamp(text: &[u8], precision: Precision) -> Step<Timestamp> {
    match str::from_utf8(text) {
        Ok(digits) if is_integer(text) => {
            Timestamp::from_decimal(digits, precision).map_err(|problem| problem.under(b"the timestamp"))
        }
        _ => Err(Problem::syntax(format!("expected an integer timestamp, found {}", Excerpt(text)))),
    }
}
