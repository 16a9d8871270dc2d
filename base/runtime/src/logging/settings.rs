//! The `logging` settings, with their defaults. The keys are Dropwizard's.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smart_default::SmartDefault;
use tracing::level_filters::LevelFilter;

use super::archive::{Pattern, Rotation};
use crate::values::{Between, flag, host, parse_choice, parsed, variant};

const LEVELS: [(&str, LevelFilter); 7] = [
    ("off", LevelFilter::OFF),
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
    ("trace", LevelFilter::TRACE),
    ("all", LevelFilter::TRACE),
];
/// Syslog's facilities, each at the index that is its number.
const FACILITIES: &str = "kern user mail daemon auth syslog lpr news uucp cron authpriv ftp ntp audit alert clock \
    local0 local1 local2 local3 local4 local5 local6 local7";
const LOCAL0: usize = 16;

/// `logging`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
pub struct Logging {
    /// The level of each logger that has none of its own.
    #[default(LevelFilter::INFO)]
    #[serde(deserialize_with = "read_level", serialize_with = "show_level")]
    pub(crate) level: LevelFilter,
    #[serde(skip_deserializing, serialize_with = "show_levels")]
    pub(crate) loggers: BTreeMap<String, LevelFilter>,
    #[default(vec![Appender { destination: Destination::Console(Default::default()), lines: Lines::default() }])]
    #[serde(skip_deserializing)]
    pub(crate) appenders: Vec<Appender>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Appender {
    #[serde(flatten)]
    pub(crate) destination: Destination,
    #[serde(flatten)]
    pub(crate) lines: Lines,
}

/// Which lines an appender of any type writes, and in what format.
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Lines {
    #[default(LevelFilter::TRACE)]
    #[serde(deserialize_with = "read_level", serialize_with = "show_level")]
    pub(crate) threshold: LevelFilter,
    #[serde(rename = "layout")]
    pub(crate) format: Format,
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Format {
    #[serde(deserialize_with = "variant")]
    pub(crate) r#type: FormatType,
}

#[derive(Debug, Clone, Copy, Default, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FormatType {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(crate) enum Destination {
    Console(ConsoleSettings),
    File(FileSettings),
    Syslog(SyslogSettings),
}

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct ConsoleSettings {
    #[serde(deserialize_with = "variant")]
    pub(crate) target: Stream,
}

#[derive(Debug, Clone, Copy, Default, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Stream {
    Stdout,
    #[default]
    Stderr,
}

#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct FileSettings {
    pub(crate) current_log_filename: PathBuf,
    #[default(true)]
    #[serde(deserialize_with = "flag")]
    pub(crate) archive: bool,
    pub(crate) archived_log_filename_pattern: Option<Pattern>,
    /// How many archives are kept; 0 is all.
    #[default(5)]
    #[serde(deserialize_with = "Between::<0, 100_000>::number")]
    pub(crate) archived_file_count: usize,
    #[serde(deserialize_with = "Between::<1, { usize::MAX }>::size")]
    pub(crate) max_file_size: Option<usize>,
}

impl FileSettings {
    pub(crate) fn pattern(&self) -> Pattern {
        self.archived_log_filename_pattern.clone().unwrap_or_else(|| Pattern::beside(&self.current_log_filename))
    }

    pub(super) fn rotation(&self) -> Option<Rotation> {
        let (kept, max_file_bytes) = (self.archived_file_count, self.max_file_size);
        self.archive.then(|| Rotation { pattern: self.pattern(), kept, max_file_bytes })
    }
}

#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct SyslogSettings {
    #[default("localhost")]
    #[serde(deserialize_with = "host")]
    pub(crate) host: String,
    #[default(514)]
    #[serde(deserialize_with = "Between::<1, 65_535>::number")]
    pub(crate) port: u16,
    #[default(LOCAL0)]
    #[serde(deserialize_with = "read_facility", serialize_with = "show_facility")]
    pub(crate) facility: usize,
}

pub(crate) fn parse_level(text: &str) -> Result<LevelFilter, String> {
    parse_choice(text, &LEVELS)
}

fn read_level<'de, D: Deserializer<'de>>(value: D) -> Result<LevelFilter, D::Error> {
    parsed(value, parse_level)
}

fn show_level<S: Serializer>(level: &LevelFilter, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(level)
}

fn show_levels<S: Serializer>(levels: &BTreeMap<String, LevelFilter>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(levels.iter().map(|(logger, level)| (logger, level.to_string())))
}

fn read_facility<'de, D: Deserializer<'de>>(value: D) -> Result<usize, D::Error> {
    let facilities: Vec<(&str, usize)> = FACILITIES.split(' ').zip(0..).collect();
    parsed(value, |text| parse_choice(text, &facilities))
}

fn show_facility<S: Serializer>(number: &usize, out: S) -> Result<S::Ok, S::Error> {
    FACILITIES.split(' ').nth(*number).serialize(out)
}
