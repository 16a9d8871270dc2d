//! How an input is to be read. An option that does not apply to the format is refused, never ignored.

use encoding_rs::Encoding;

use crate::element::DOLLAR_KEY_PARENTS;
use crate::fault::Excerpt;
use crate::time::TimeOptions;
use crate::{Fault, Limits, json};

/// The syntax of an input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// One sample, an array of them, or one after another; strict or relaxed.
    #[default]
    Json,
    /// JSON, declared to have one sample a line.
    Ndjson,
    /// A table with a header. Its delimiter is detected.
    Csv,
    /// A table with a header, delimited by tabs.
    Tsv,
    /// InfluxDB line protocol.
    LineProtocol,
}

impl Format {
    /// The format with this name, which may also be a file's extension.
    pub fn from_name(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "json" | "json5" | "jsonc" => Some(Self::Json),
            "ndjson" | "jsonl" => Some(Self::Ndjson),
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            "lp" | "line" | "influx" | "line-protocol" | "line_protocol" | "lineprotocol" => Some(Self::LineProtocol),
            _ => None,
        }
    }

    fn from_media_type(media_type: &str) -> Option<Self> {
        let subtype = media_type.split_once('/').map_or(media_type, |(_, subtype)| subtype);
        match subtype.strip_prefix("x-").unwrap_or(subtype) {
            "jsonlines" | "json-lines" => Some(Self::Ndjson),
            "comma-separated-values" => Some(Self::Csv),
            "tab-separated-values" => Some(Self::Tsv),
            "vnd.influx.line-protocol"
            | "vnd.influxdb.line-protocol"
            | "influxdb-line-protocol"
            | "influx-line-protocol" => Some(Self::LineProtocol),
            subtype if subtype.ends_with("+json") => Some(Self::Json),
            subtype => Self::from_name(subtype),
        }
    }

    pub(crate) fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }
}

/// How to read an input. The default reads JSON in UTF-8, with times in milliseconds.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The bounds on the input.
    pub limits: Limits,
    /// Whether a sample without a time is bad.
    pub require_ts: bool,
    /// Whether a table or line protocol that is not UTF-8, and names no charset, may be Windows-1252 or UTF-16.
    /// That suits a file that a person saved, and not a record that a program made.
    pub guess_charset: bool,
    /// Whether the size of each time in line protocol tells its unit, where no `precision` is set. InfluxDB 3 does that.
    pub guess_precision: bool,
    /// Whether each sample gets its [`line`](crate::ParsedSample::line), which takes another scan of the input.
    pub number_lines: bool,
    pub(crate) format: Option<Format>,
    pub(crate) charset: Option<&'static Encoding>,
    pub(crate) ts_field: Option<String>,
    pub(crate) source_field: Option<String>,
    /// A BSON type and value.
    pub(crate) source: Option<(u8, Vec<u8>)>,
    pub(crate) time: TimeOptions,
    pub(crate) delimiter: Option<u8>,
    pub(crate) decimal_mark: Option<u8>,
    pub(crate) allows_dollar_keys: bool,
}

impl ReadOptions {
    /// The names that [`set`](Self::set) takes.
    pub const NAMES: &'static [&'static str] = &[
        "format",
        "precision",
        "ts_field",
        "source_field",
        "source",
        "tz",
        "ts_format",
        "dst",
        "delimiter",
        "decimal",
        "charset",
        "dollar_keys",
    ];

    /// The options that a `Content-Type` gives, as in `text/csv; ts_field=t`.
    ///
    /// A type that names none of our formats means JSON, since clients put all kinds of types on it.
    pub fn from_content_type(content_type: &str) -> Result<Self, Fault> {
        let (media_type, mut rest) = content_type.split_once(';').unwrap_or((content_type, ""));
        let format = Format::from_media_type(&media_type.trim().to_ascii_lowercase());
        let mut options = Self { format, ..Self::default() };
        while let Some((name, after)) = rest.trim_start_matches([';', ' ', '\t']).split_once('=') {
            let quoted = after.trim_start().strip_prefix('"').and_then(|inner| inner.split_once('"'));
            let (value, next) = quoted.unwrap_or_else(|| {
                let (value, next) = after.split_once(';').unwrap_or((after, ""));
                (value.trim(), next)
            });
            match name.trim().to_ascii_lowercase().as_str() {
                "header" if value.eq_ignore_ascii_case("present") => {}
                name if format.is_some_and(Format::is_table) || Self::NAMES.contains(&name) => {
                    options.set(name, value)?
                }
                // Frameworks add parameters of their own to other types.
                _ => {}
            }
            rest = next;
        }
        Ok(options)
    }

    /// The format that will be read.
    pub fn format(&self) -> Format {
        self.format.unwrap_or_default()
    }

    /// Chooses the format.
    pub fn set_format(&mut self, format: Format) {
        self.format = Some(format);
    }

    /// Sets the option `name`, one of [`NAMES`](Self::NAMES), from its text.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Fault> {
        let bad = |expected: &str| Fault::syntax(format!("{name} must be {expected}, not \"{}\"", Excerpt(value)));
        match name {
            "format" => {
                self.format = Some(Format::from_name(value).ok_or_else(|| bad("json, ndjson, csv, tsv or lp"))?)
            }
            "ts_field" | "source_field" if value.is_empty() => return Err(bad("the name of a field")),
            "ts_field" => self.ts_field = Some(value.to_owned()),
            "source_field" => self.source_field = Some(value.to_owned()),
            "source" => self.source = Some(json::encode_source(value)?),
            "precision" => self.time.set_precision(value).map_err(bad)?,
            "tz" => self.time.set_zone(value).map_err(bad)?,
            "ts_format" => self.time.set_pattern(value).map_err(bad)?,
            "dst" => self.time.set_clock_change(value).map_err(bad)?,
            "delimiter" => {
                self.delimiter = Some(delimiter(value).ok_or_else(|| bad("comma, semicolon, tab or one sign"))?)
            }
            "decimal" => self.decimal_mark = Some(decimal_mark(value).ok_or_else(|| bad("point or comma"))?),
            "dollar_keys" if value == "allow" => self.allows_dollar_keys = true,
            "dollar_keys" => return Err(bad("allow")),
            "charset" => {
                let encoding = Encoding::for_label_no_replacement(value.as_bytes());
                self.charset = Some(encoding.ok_or_else(|| bad("an encoding such as utf-8 or windows-1252"))?);
            }
            _ => {
                let names = Self::NAMES.join(", ");
                return Err(Fault::syntax(format!("\"{}\" is not an option; there are {names}", Excerpt(name))));
            }
        }
        Ok(())
    }

    /// Whether the keys directly in the root field `parent` are plain names, also where they start with `$`.
    #[inline]
    pub(crate) fn allows_dollar_keys_in(&self, parent: &[u8]) -> bool {
        self.allows_dollar_keys && DOLLAR_KEY_PARENTS.iter().any(|name| name.as_bytes() == parent)
    }

    /// Refuses options that contradict each other or the format.
    #[inline]
    pub(crate) fn check(&self) -> Result<(), Fault> {
        let names_fields = self.ts_field.is_some() || self.source_field.is_some();
        let complaint = if (self.delimiter.is_some() || self.decimal_mark.is_some()) && !self.format().is_table() {
            "delimiter and decimal apply only to CSV and TSV; name the format"
        } else if self.format() == Format::LineProtocol && (names_fields || self.time.is_for_text()) {
            "ts_field, source_field, tz, dst and ts_format do not apply to line protocol"
        } else if names_fields && self.ts_field == self.source_field {
            "ts_field and source_field name the same field"
        } else {
            return self.time.check();
        };
        Err(Fault::syntax(complaint))
    }
}

fn delimiter(value: &str) -> Option<u8> {
    match value.as_bytes() {
        b"comma" => Some(b','),
        b"semicolon" => Some(b';'),
        b"tab" | b"\\t" | b"\t" => Some(b'\t'),
        b"space" | b" " => Some(b' '),
        &[sign] if sign.is_ascii_punctuation() && sign != b'"' => Some(sign),
        _ => None,
    }
}

fn decimal_mark(value: &str) -> Option<u8> {
    match value {
        "point" | "." => Some(b'.'),
        "comma" | "," => Some(b','),
        _ => None,
    }
}
