//! What a column has held so far, to point out cells that were probably meant in another way.

use super::values::Value;
use crate::fault::Excerpt;

/// What a column's texts may be, to be suggested for the option `missing`.
const MAX_MARKERS: usize = 5;
const MAX_MARKER_BYTES: usize = 12;
/// Parts of the names of columns whose values are labels.
const LABEL_WORDS: [&str; 12] =
    ["version", "ver", "release", "revision", "rev", "firmware", "fw", "build", "id", "code", "section", "model"];

#[derive(Clone, Default)]
pub(super) struct Profile {
    numbers: u64,
    texts: u64,
    /// The first text and its line.
    first_text: Option<(String, u64)>,
    /// The first distinct texts that may stand for no value.
    markers: Vec<String>,
    has_dotted_text: bool,
    /// The first number whose spelling is lost, as that of `1.10` or `4008e2`.
    respelled: Option<String>,
    /// The digits after the point in the first number that has one.
    decimals: Option<usize>,
    has_uneven_decimals: bool,
}

impl Profile {
    /// `line` is asked only for the first text.
    #[inline]
    pub(super) fn add(&mut self, value: Value, text: &str, line: impl FnOnce() -> u64) {
        match value {
            Value::Integer(_) => self.numbers += 1,
            Value::Double(_) => self.add_double(text),
            Value::Boolean(_) => {}
            Value::Text => {
                self.texts += 1;
                self.first_text.get_or_insert_with(|| (Excerpt(text).to_string(), line()));
                self.add_text(text);
            }
        }
    }

    fn add_double(&mut self, text: &str) {
        self.numbers += 1;
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        let Some(at) = text.bytes().position(|byte| !byte.is_ascii_digit()) else { return };
        let is_respelled = match (text.as_bytes()[at], text.get(at + 1..).filter(|rest| is_digits(rest))) {
            (b'.', Some(fraction)) => {
                self.has_uneven_decimals |= *self.decimals.get_or_insert(fraction.len()) != fraction.len();
                fraction.len() > 1 && fraction.ends_with('0')
            }
            (b'e' | b'E', Some(_)) => at > 1,
            _ => false,
        };
        if is_respelled && self.respelled.is_none() {
            self.respelled = Some(Excerpt(text).to_string());
        }
    }

    fn add_text(&mut self, text: &str) {
        if text.len() > MAX_MARKER_BYTES {
            return;
        }
        self.has_dotted_text |= text.starts_with(|c: char| c.is_ascii_digit()) && text.contains('.');
        let is_marker = || text.chars().all(|c| c.is_alphabetic() || "?-–—./#*_!".contains(c));
        if self.markers.len() < MAX_MARKERS && !self.markers.iter().any(|marker| marker == text) && is_marker() {
            self.markers.push(text.to_owned());
        }
    }

    pub(super) fn notes(&self, name: &str) -> impl Iterator<Item = String> {
        self.mixed_note(name).into_iter().chain(self.respelled_note(name))
    }

    fn mixed_note(&self, name: &str) -> Option<String> {
        let (text, line) = self.first_text.as_ref().filter(|_| self.numbers > 0)?;
        let name = Excerpt(name);
        let (numbers, texts) = (counted(self.numbers, "number"), counted(self.texts, "cell"));
        let missing = if self.markers.is_empty() { format!("\"{text}\"") } else { self.markers.join(",") };
        Some(format!(
            "column \"{name}\" has {numbers}, and {texts} kept as text, such as \"{text}\" on line {line}; \
             missing={missing} leaves out such cells, and text={} keeps all as text",
            quoted_if_needed(&name.to_string())
        ))
    }

    /// Prices have trailing zeros too, but then all have as many decimals.
    fn respelled_note(&self, name: &str) -> Option<String> {
        let text = self.respelled.as_ref()?;
        let lower = name.to_lowercase();
        let is_label = lower.contains("version")
            || lower.split(|c: char| !c.is_alphabetic()).any(|word| LABEL_WORDS.contains(&word));
        let name = Excerpt(name).to_string();
        (is_label || self.has_uneven_decimals || self.has_dotted_text || !text.contains('.')).then(|| {
            let fix = format!("text={} keeps the column as it is written", quoted_if_needed(&name));
            format!("column \"{name}\" has {text}, which is read as a number and loses its spelling; {fix}")
        })
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn quoted_if_needed(name: &str) -> String {
    if name.chars().all(|c| c.is_alphanumeric() || c == '_') { name.to_owned() } else { format!("\"{name}\"") }
}
