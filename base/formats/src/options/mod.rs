//! How an input is to be read. An option that does not apply to the format is refused, never ignored.

mod defaults;

use encoding_rs::Encoding;

use crate::element::{DOLLAR_KEY_PARENTS, MAX_DEPTH, OwnedValue};
use crate::fault::Excerpt;
use crate::time::{TimeConventions, TimeOptions, Times};
use crate::{Fault, Format, Limits, ReadVersion, json, record_key};

/// Every cell is compared with each name in a list.
const MAX_LISTED: usize = 256;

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
    /// Whether a sample in JSON without `ts` takes its time from a field such as `timestamp`.
    pub finds_time: bool,
    /// The channel's name, where a point of any other measurement is to keep that in its root field `measurement`.
    pub channel: Option<String>,
    /// The rules to read by.
    pub version: ReadVersion,
    pub(crate) format: Option<Format>,
    pub(crate) charset: Option<&'static Encoding>,
    pub(crate) ts_field: Option<String>,
    pub(crate) time_field: Option<String>,
    pub(crate) source_field: Option<String>,
    pub(crate) source: Option<DefaultSource>,
    pub(crate) records: Option<String>,
    pub(crate) time: TimeOptions,
    pub(crate) delimiter: Option<u8>,
    pub(crate) decimal_mark: Option<u8>,
    pub(crate) text_columns: Option<Vec<String>>,
    pub(crate) missing_values: Option<Vec<String>>,
    pub(crate) allows_dollar_keys: bool,
    ignores_defaults: bool,
    pub(crate) inherited: Inherited,
    /// Whether they are those of a Kafka record, which may be a dead letter in its replay.
    pub(crate) is_for_record: bool,
}

/// The option `source`, as each version reads it.
#[derive(Clone, Debug)]
pub(crate) struct DefaultSource {
    v1: OwnedValue,
    v2: OwnedValue,
}

/// Which options are a channel's defaults. Those are meant for many inputs, and need not fit each.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Inherited {
    pub(crate) ts_field: bool,
    pub(crate) text_columns: bool,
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
        "records",
        "time_field",
        "text",
        "missing",
        "defaults",
    ];
    /// How many of those names the first version knew.
    const V1_NAMES: usize = 12;

    /// The options that a `Content-Type` gives, as in `text/csv; ts_field=t`.
    ///
    /// A type that names none of our formats means JSON, since clients put all kinds of types on it.
    pub fn from_content_type(content_type: &str) -> Result<Self, Fault> {
        Self::from_content_type_in(content_type, ReadVersion::default())
    }

    /// As [`from_content_type`](Self::from_content_type), by the rules of `version`.
    pub fn from_content_type_in(content_type: &str, version: ReadVersion) -> Result<Self, Fault> {
        let names = if version == ReadVersion::V1 { &Self::NAMES[..Self::V1_NAMES] } else { Self::NAMES };
        let (media_type, mut rest) = content_type.split_once(';').unwrap_or((content_type, ""));
        let format = Format::from_media_type(&media_type.trim().to_ascii_lowercase());
        let mut options = Self { format, version, ..Self::default() };
        while let Some((name, after)) = rest.trim_start_matches([';', ' ', '\t']).split_once('=') {
            let quoted = after.trim_start().strip_prefix('"').and_then(|inner| inner.split_once('"'));
            let (value, next) = quoted.unwrap_or_else(|| {
                let (value, next) = after.split_once(';').unwrap_or((after, ""));
                (value.trim(), next)
            });
            match name.trim().to_ascii_lowercase().as_str() {
                "header" if value.eq_ignore_ascii_case("present") => {}
                name if names.contains(&name) => options.set(name, value)?,
                name if format.is_some_and(Format::is_table) => return Err(not_an_option(name, names)),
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
            "ts_field" | "time_field" | "source_field" if value.is_empty() => return Err(bad("the name of a field")),
            "records" if value.is_empty() || value.split('.').count() > MAX_DEPTH => {
                return Err(bad("the path of a field, such as payload.after"));
            }
            "records" => self.records = Some(value.to_owned()),
            "time_field" => self.time_field = Some(value.to_owned()),
            "ts_field" => self.ts_field = Some(value.to_owned()),
            "source_field" => self.source_field = Some(value.to_owned()),
            "source" => {
                let v2 = json::encode_source(value, ReadVersion::V2)?;
                let v1 = json::encode_source(value, ReadVersion::V1).unwrap_or_else(|_| v2.clone());
                self.source = Some(DefaultSource { v1, v2 });
            }
            "text" => self.text_columns = Some(list(value).ok_or_else(|| bad("1 to 256 columns, such as a,b"))?),
            "missing" => self.missing_values = Some(list(value).ok_or_else(|| bad("1 to 256 values, such as NA,?"))?),
            "defaults" if value == "none" => self.ignores_defaults = true,
            "defaults" => return Err(bad("none")),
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
            _ => return Err(not_an_option(name, Self::NAMES)),
        }
        Ok(())
    }

    /// Whether the keys directly in the root field `parent` are plain names, also where they start with `$`.
    #[inline]
    pub(crate) fn allows_dollar_keys_in(&self, parent: &[u8]) -> bool {
        self.allows_dollar_keys && DOLLAR_KEY_PARENTS.iter().any(|name| name.as_bytes() == parent)
    }

    /// Whether a sample's time or source may come from its record's key.
    #[inline]
    pub fn uses_key(&self) -> bool {
        [&self.ts_field, &self.source_field].into_iter().flatten().any(|field| record_key::is_named_by(field))
    }

    /// The reader of times under these options, for an input that has shown `known`.
    #[inline]
    pub(crate) fn times<'a>(&'a self, known: &'a mut TimeConventions) -> Times<'a> {
        Times { options: &self.time, version: self.version, is_inherited: self.inherited.ts_field, known }
    }

    /// Whether the samples are taken out of envelopes.
    pub fn reads_envelopes(&self) -> bool {
        self.records.is_some()
    }

    /// The source of samples that have none.
    #[inline]
    pub(crate) fn default_source(&self) -> Option<&OwnedValue> {
        self.source.as_ref().map(|source| if self.version == ReadVersion::V1 { &source.v1 } else { &source.v2 })
    }

    /// Refuses options that contradict each other or the format.
    #[inline]
    pub fn check(&self) -> Result<(), Fault> {
        self.check_for(self.format())
    }

    /// Refuses `$key` as the source of an input that is no Kafka record.
    #[inline]
    pub(crate) fn check_without_key(&self) -> Result<(), Fault> {
        let asks_for_key = self.source_field.as_deref().is_some_and(record_key::is_named_by);
        // With dollar_keys=allow, a field may have that very name.
        if asks_for_key && !self.allows_dollar_keys && self.version != ReadVersion::V1 {
            return Err(Fault::syntax("source_field names $key, and only a Kafka record has a key"));
        }
        Ok(())
    }

    #[inline]
    fn check_for(&self, format: Format) -> Result<(), Fault> {
        let names_fields = self.ts_field.is_some() || self.source_field.is_some();
        let has_time_field = self.time_field.is_some();
        let complaint = if (self.delimiter.is_some() || self.decimal_mark.is_some()) && !format.is_table() {
            "delimiter and decimal apply only to CSV and TSV; name the format"
        } else if (self.text_columns.is_some() || self.missing_values.is_some()) && !format.is_table() {
            "text and missing apply only to CSV and TSV; name the format"
        } else if self.records.is_some() && !format.is_json() {
            "records applies only to JSON"
        } else if format == Format::LineProtocol && (names_fields || has_time_field || self.time.is_for_text()) {
            "ts_field, time_field, source_field, tz, dst and ts_format do not apply to line protocol"
        } else if names_fields && self.ts_field == self.source_field {
            "ts_field and source_field name the same field"
        } else if has_time_field && (self.time_field == self.ts_field || self.time_field == self.source_field) {
            "time_field names the same field as ts_field or source_field"
        } else if has_time_field && self.ts_field.is_none() && format.is_json() {
            "time_field needs ts_field to name the date"
        } else {
            return self.time.check();
        };
        Err(Fault::syntax(complaint))
    }
}

fn not_an_option(name: &str, names: &[&str]) -> Fault {
    Fault::syntax(format!("\"{}\" is not an option; there are {}", Excerpt(name), names.join(", ")))
}

fn list(value: &str) -> Option<Vec<String>> {
    let items = value.split(',').map(str::trim).filter(|item| !item.is_empty());
    Some(items.map(str::to_owned).collect::<Vec<_>>()).filter(|items| (1..=MAX_LISTED).contains(&items.len()))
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
