//! What a cell's text stands for: a number, a boolean or itself.
//!
//! `1,234` and `1.234` are each either a fraction or a thousand. The table's other numbers tell which.

use super::split::trim;
use crate::conventions::MarksSeen;
use crate::element::{self, tag};
use crate::fault::{Excerpt, Problem, Step};
use crate::json;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Value {
    Integer(i64),
    Double(f64),
    Boolean(bool),
    Text,
}

impl Value {
    /// Appends the value that was read from `text`, and returns its type.
    #[inline]
    pub(super) fn push(self, text: &str, out: &mut Vec<u8>) -> u8 {
        match self {
            Self::Integer(number) => element::push_integer(out, number),
            Self::Double(number) => element::push_double(out, number),
            Self::Boolean(truth) => element::push_fixed(out, tag::BOOLEAN, [u8::from(truth)]),
            Self::Text => element::push_string(out, text.as_bytes()),
        }
    }
}

/// Reads a boolean, or a number as programs write it. What would lose something as a number stays text: `007`,
/// a telephone number's `+`, more digits than 64 bits hold.
pub(super) fn plain(text: &str) -> Value {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    match unsigned.as_bytes() {
        [b'0', b'0'..=b'9', ..] => Value::Text,
        digits @ [_, ..] if digits.iter().all(u8::is_ascii_digit) => match text.parse() {
            Ok(number) if digits.len() < 7 || !text.starts_with('+') => Value::Integer(number),
            _ => Value::Text,
        },
        [b'0'..=b'9' | b'.', ..] => element::finite_double(text).map_or(Value::Text, Value::Double),
        b"NaN" | b"nan" | b"NAN" => Value::Double(f64::NAN),
        b"Infinity" | b"inf" | b"Inf" => {
            Value::Double(if text.starts_with('-') { f64::NEG_INFINITY } else { f64::INFINITY })
        }
        _ if text.eq_ignore_ascii_case("true") => Value::Boolean(true),
        _ if text.eq_ignore_ascii_case("false") => Value::Boolean(false),
        _ => Value::Text,
    }
}

/// Reads a source as `?source=` does. It is a name, so two spellings must never become one number.
pub(super) fn source(text: &str) -> Value {
    let text = trim(text);
    if json::is_written_number(text) || matches!(text, "true" | "false") { plain(text) } else { Value::Text }
}

/// Reads the cells of one table.
pub(super) struct Numbers<'a> {
    pub(super) delimiter: u8,
    pub(super) declared_mark: Option<u8>,
    pub(super) seen: &'a mut MarksSeen,
    /// Set once a value has depended on `seen`, which later rows may add to.
    pub(super) has_assumed: &'a mut bool,
}

impl Numbers<'_> {
    pub(super) fn read(&mut self, text: &str) -> Step<Value> {
        let text = trim(text);
        let usual = respelled(text);
        let text = usual.as_deref().unwrap_or(text);
        let Some(spelling) = Spelling::of(text) else { return Ok(plain(text)) };
        let mark = match spelling.mark {
            Mark::Absent => return Ok(spelling.read(None)),
            Mark::Decimal(mark) => {
                return Ok(if self.takes_as_decimal(mark, spelling.is_grouped) {
                    spelling.read(Some(mark))
                } else {
                    Value::Text
                });
            }
            Mark::Grouping(mark) => {
                // With points it may be an address or a version, unless the table is known to group that way.
                let is_number =
                    self.decimal_mark().map_or(mark == b',' && self.delimiter != b';', |decimal| decimal != mark);
                return Ok(if is_number { spelling.read(None) } else { Value::Text });
            }
            Mark::Either(mark) => mark,
        };
        if (mark, self.delimiter, self.declared_mark) == (b'.', b',', None) {
            self.seen.point = true;
            return Ok(spelling.read(Some(mark)));
        }
        let likely = if self.delimiter == b';' { b',' } else { b'.' };
        match self.decimal_mark() {
            Some(decimal) => Ok(spelling.read(Some(decimal))),
            None if mark == likely && *self.seen == MarksSeen::default() => Ok(spelling.read(Some(mark))),
            None => Err(Problem::ambiguous(format!(
                "is {}, which is ambiguous: decimal=point or decimal=comma says which mark comes before a fraction",
                Excerpt(text)
            ))),
        }
    }

    fn takes_as_decimal(&mut self, mark: u8, is_grouped: bool) -> bool {
        match (self.declared_mark, mark) {
            (Some(declared), _) => return declared == mark,
            (None, b'.') => self.seen.point = true,
            // Among numbers with points, in a table of commas, `"1,2"` is a list.
            (None, _) if self.delimiter == b',' && !is_grouped && self.decimal_mark() == Some(b'.') => return false,
            (None, _) => self.seen.comma = true,
        }
        true
    }

    fn decimal_mark(&mut self) -> Option<u8> {
        *self.has_assumed |= self.declared_mark.is_none();
        self.declared_mark.or(match *self.seen {
            MarksSeen { point: true, comma } if !comma || self.delimiter == b',' => Some(b'.'),
            MarksSeen { point: false, comma: true } => Some(b','),
            _ => None,
        })
    }
}

/// Gives full-width digits, a typographic minus, and the minus that ledgers put after a fraction in their usual form.
fn respelled(text: &str) -> Option<String> {
    if let Some(size) = text.strip_suffix('-').filter(|size| size.contains(['.', ','])) {
        return Some(format!("-{size}"));
    }
    let narrow = |c: char| match c {
        '−' => '-',
        '＋'..='９' => char::from((u32::from(c) - 0xFEE0) as u8),
        _ => c,
    };
    text.chars().next().filter(|&first| narrow(first) != first).map(|_| text.chars().map(narrow).collect())
}

#[derive(Clone, Copy)]
enum Mark {
    Absent,
    Decimal(u8),
    Grouping(u8),
    /// One mark, before exactly three digits.
    Either(u8),
}

/// A number that has a decimal mark or groups of thousands.
struct Spelling<'a> {
    text: &'a str,
    mark: Mark,
    is_grouped: bool,
}

impl<'a> Spelling<'a> {
    fn of(text: &'a str) -> Option<Self> {
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (body, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (last_at, last) = body.char_indices().rfind(|(_, c)| !c.is_ascii_digit())?;
        exponent.parse::<i32>().ok()?;
        let (whole, fraction) = (&body[..last_at], &body[last_at + last.len_utf8()..]);
        let separator = whole.chars().find(|c| !c.is_ascii_digit());
        let is_plain_whole = separator.is_none() && !matches!(whole.as_bytes(), [b'0', _, ..]);
        let mark = match last {
            '.' | ',' if separator.is_none() && is_in_thousands(body, last) && body.len() == unsigned.len() => {
                Mark::Either(last as u8)
            }
            '.' | ',' if separator == Some(last) && is_in_thousands(body, last) && !is_address(body) => {
                Mark::Grouping(last as u8)
            }
            '.' | ',' if fraction.is_empty() || separator == Some(last) => return None,
            '.' | ',' if is_plain_whole || separator.is_some_and(|separator| is_in_thousands(whole, separator)) => {
                Mark::Decimal(last as u8)
            }
            '\u{A0}' | '\u{202F}' | '\u{2009}' | '\'' | '’' if is_in_thousands(body, last) => Mark::Absent,
            _ => return None,
        };
        Some(Self { text, mark, is_grouped: separator.is_some() })
    }

    /// The number, given which mark comes before its fraction.
    fn read(&self, decimal: Option<u8>) -> Value {
        if decimal == Some(b'.') && !self.is_grouped && self.text.is_ascii() && !self.text.contains(',') {
            return plain(self.text);
        }
        let bare = |c: char| match c {
            '0'..='9' | '-' | '+' | 'e' | 'E' => Some(c),
            _ => (decimal.map(char::from) == Some(c)).then_some('.'),
        };
        plain(&self.text.chars().filter_map(bare).collect::<String>())
    }
}

fn is_in_thousands(text: &str, separator: char) -> bool {
    let mut groups = text.split(separator);
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    matches!(separator, '.' | ',' | ' ' | '\u{A0}' | '\u{202F}' | '\u{2009}' | '\'' | '’')
        && groups
            .next()
            .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0') && is_digits(first))
        && groups.all(|group| group.len() == 3 && is_digits(group))
}

fn is_address(text: &str) -> bool {
    text.parse::<std::net::Ipv4Addr>().is_ok()
}
