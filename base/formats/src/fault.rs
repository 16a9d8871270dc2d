//! What is wrong with an input, and where.

use std::fmt;

/// The class of a [`Fault`], which decides the HTTP status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// The input or an option cannot be parsed.
    Syntax,
    /// The input is well formed and breaks a rule.
    Rule,
    /// The input is past a limit.
    TooLarge,
}

/// Why an input cannot be used. It displays as the place and the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    kind: FaultKind,
    message: String,
}

impl Fault {
    /// The class of this fault.
    pub fn kind(&self) -> FaultKind {
        self.kind
    }

    pub(crate) fn new(kind: FaultKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn syntax(message: impl Into<String>) -> Self {
        Self::new(FaultKind::Syntax, message)
    }

    pub(crate) fn rule(message: impl Into<String>) -> Self {
        Self::new(FaultKind::Rule, message)
    }

    pub(crate) fn too_large(message: impl Into<String>) -> Self {
        Self::new(FaultKind::TooLarge, message)
    }
}

/// A fault on its way up through a parser, not yet placed. Boxed, so that the hot path returns one word.
pub(crate) type Step<T> = Result<T, Box<Problem>>;

#[derive(Debug)]
pub(crate) struct Problem {
    pub(crate) kind: FaultKind,
    pub(crate) cause: String,
    /// The offset in the input at which it was found.
    pub(crate) at: usize,
    /// The keys that lead to the value, innermost first.
    path: Vec<String>,
    /// The value could mean two things, and the rest of the input may yet tell which.
    pub(crate) is_ambiguous: bool,
    /// A field that the sample needs is not there, so this may be an envelope around samples.
    pub(crate) lacks_field: bool,
}

impl Problem {
    #[cold]
    fn new(kind: FaultKind, cause: String) -> Box<Self> {
        Box::new(Self { kind, cause, at: 0, path: Vec::new(), is_ambiguous: false, lacks_field: false })
    }

    pub(crate) fn syntax(cause: impl Into<String>) -> Box<Self> {
        Self::new(FaultKind::Syntax, cause.into())
    }

    pub(crate) fn rule(cause: impl Into<String>) -> Box<Self> {
        Self::new(FaultKind::Rule, cause.into())
    }

    pub(crate) fn too_large(cause: impl Into<String>) -> Box<Self> {
        Self::new(FaultKind::TooLarge, cause.into())
    }

    pub(crate) fn ambiguous(cause: impl Into<String>) -> Box<Self> {
        let mut problem = Self::rule(cause);
        problem.is_ambiguous = true;
        problem
    }

    pub(crate) fn lacking(cause: impl Into<String>) -> Box<Self> {
        let mut problem = Self::rule(cause);
        problem.lacks_field = true;
        problem
    }

    /// The problem of a sample without the `field` that `option` names.
    pub(crate) fn no_field(field: &str, option: &str) -> Box<Self> {
        Self::lacking(format!("has no field \"{}\", which {option} names", Excerpt(field)))
    }

    pub(crate) fn at(mut self: Box<Self>, offset: usize) -> Box<Self> {
        self.at = offset;
        self
    }

    /// Notes that the value at fault lies under `key`. The cause then reads on from the field's name.
    #[cold]
    pub(crate) fn under(mut self: Box<Self>, key: &[u8]) -> Box<Self> {
        if self.kind == FaultKind::Rule {
            self.path.push(Excerpt(key).to_string());
        }
        self
    }

    /// Gives the cause a subject, unless it has a field's name for one or is a syntax error, which needs none.
    pub(crate) fn about(mut self: Box<Self>, subject: &str) -> Box<Self> {
        if self.path.is_empty() && self.kind != FaultKind::Syntax {
            self.path.push(subject.to_owned());
        }
        self
    }

    /// The cause, after the path of the field that it is about.
    pub(crate) fn describe(&self) -> String {
        let path: Vec<&str> = self.path.iter().rev().map(String::as_str).collect();
        if path.is_empty() { self.cause.clone() } else { format!("{} {}", path.join("."), self.cause) }
    }

    pub(crate) fn placed(&self, place: Place) -> Fault {
        Fault::new(self.kind, format!("{place}: {}", self.describe()))
    }
}

/// A user's text inside a message: short, and without control characters.
pub(crate) struct Excerpt<T>(pub(crate) T);

impl<T: AsRef<[u8]>> fmt::Display for Excerpt<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_CHARS: usize = 60;
        let bytes = self.0.as_ref();
        let text = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_CHARS * 4 + 4)]);
        for (count, c) in text.chars().enumerate() {
            if count == MAX_CHARS {
                return f.write_str("…");
            }
            if c.is_control() { write!(f, "{}", c.escape_debug())? } else { write!(f, "{c}")? }
        }
        Ok(())
    }
}

/// A line and a column, both counted from 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) line: u64,
    pub(crate) column: u64,
}

impl Place {
    pub(crate) const START: Self = Self { line: 1, column: 1 };

    /// The place that lies `text` further on.
    pub(crate) fn after(self, text: &[u8]) -> Self {
        let characters = |bytes: &[u8]| bytes.iter().filter(|&&byte| byte & 0xC0 != 0x80).count() as u64;
        let Some(last) = memchr::memrchr2(b'\n', b'\r', text) else {
            return Self { line: self.line, column: self.column + characters(text) };
        };
        let is_break = |&at: &usize| text[at] == b'\n' || text.get(at + 1) != Some(&b'\n');
        let breaks = memchr::memchr2_iter(b'\n', b'\r', text).filter(is_break).count();
        Self { line: self.line + breaks as u64, column: 1 + characters(&text[last + 1..]) }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}
