//! The `logging` settings, in Dropwizard's form.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value as Json, json};
use tracing::level_filters::LevelFilter;

use super::reader::Reader;
use super::{dropwizard, units};
use crate::logging::archive::Pattern;
use crate::logging::{REQUEST_LOGGER, logger_name};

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
const KINDS: [(&str, Kind); 3] = [("console", Kind::Console), ("file", Kind::File), ("syslog", Kind::Syslog)];

/// `logging`
#[derive(Debug, Clone)]
pub struct Logging {
    pub(crate) level: LevelFilter,
    pub(crate) loggers: BTreeMap<String, LevelFilter>,
    pub(crate) appenders: Vec<Appender>,
}

impl Default for Logging {
    fn default() -> Self {
        let console = Appender { threshold: LevelFilter::TRACE, json: false, sink: Sink::Console { stdout: false } };
        Self { level: LevelFilter::INFO, loggers: BTreeMap::new(), appenders: vec![console] }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Appender {
    pub(crate) threshold: LevelFilter,
    pub(crate) json: bool,
    pub(crate) sink: Sink,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Sink {
    Console { stdout: bool },
    File { path: PathBuf, rotation: Option<Rotation> },
    Syslog { host: String, port: u16, facility: usize },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Rotation {
    pub(crate) pattern: Pattern,
    /// How many archives are kept; 0 is all.
    pub(crate) kept: usize,
    pub(crate) max_file_bytes: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Console,
    File,
    Syslog,
}

pub(crate) fn parse_level(text: &str) -> Result<LevelFilter, String> {
    units::choice(text, &LEVELS)
}

pub(super) fn read(reader: &mut Reader, logging: &mut Logging) {
    logging.level = reader.get("logging.level", parse_level).unwrap_or(logging.level);
    if dropwizard::wants_request_log(reader) {
        logging.loggers.insert(REQUEST_LOGGER.into(), LevelFilter::DEBUG);
    }
    for name in reader.names("logging.loggers") {
        logging.loggers.extend(read_logger(reader, &name));
    }

    let listed = reader.items("logging.appenders");
    logging.appenders = Vec::new();
    for path in listed.iter().flatten() {
        match reader.require(&format!("{path}.type"), |text| units::choice(text, &KINDS)) {
            Some(kind) => logging.appenders.extend(read_appender(reader, path, kind)),
            None => reader.skip(path),
        }
    }
    // Dropwizard 0.6 has a section for each kind in place of the list.
    for (name, kind) in KINDS {
        let path = format!("logging.{name}");
        let by_default = kind == Kind::Console && (listed.is_none() || reader.has(&path));
        if reader.get(&format!("{path}.enabled"), units::flag).unwrap_or(by_default) {
            logging.appenders.extend(read_appender(reader, &path, kind));
        } else {
            reader.skip(&path);
        }
    }

    let loggers: BTreeMap<_, _> = logging.loggers.iter().map(|(name, level)| (name, level.to_string())).collect();
    let appenders: Vec<Json> = logging.appenders.iter().map(show_appender).collect();
    reader.show("logging", json!({"level": logging.level.to_string(), "loggers": loggers, "appenders": appenders}));
}

/// An entry of `loggers`: `NAME: LEVEL`, or `NAME: {level: LEVEL}`.
fn read_logger(reader: &mut Reader, name: &str) -> Option<(String, LevelFilter)> {
    let path = format!("logging.loggers.{name}");
    if name.ends_with(".additive") || name.contains(".appenders") {
        reader.warn(&path, "has no effect; every logger writes to logging.appenders");
        reader.skip(&path);
        return None;
    }
    let level = reader.get(&path, parse_level)?;
    let logger = logger_name(name.strip_suffix(".level").unwrap_or(name));
    Some((logger.map_err(|reason| reader.warn(&path, reason)).ok()?, level))
}

fn read_appender(reader: &mut Reader, path: &str, kind: Kind) -> Option<Appender> {
    let at = |name: &str| format!("{path}.{name}");
    let threshold = reader.get(&at("threshold"), parse_level).unwrap_or(LevelFilter::TRACE);
    let json = reader.get(&at("layout.type"), |text| units::choice(text, &[("text", false), ("json", true)]));
    let sink = match kind {
        Kind::Console => {
            let stdout = reader.get(&at("target"), |text| units::choice(text, &[("stdout", true), ("stderr", false)]));
            Sink::Console { stdout: stdout.unwrap_or(false) }
        }
        Kind::File => read_file(reader, path)?,
        Kind::Syslog => {
            let facilities: Vec<(&str, usize)> = FACILITIES.split(' ').zip(0..).collect();
            Sink::Syslog {
                host: reader.get(&at("host"), units::host).unwrap_or_else(|| "localhost".into()),
                port: reader.get(&at("port"), |text| units::number(text, &(1..=u16::MAX))).unwrap_or(514),
                facility: reader.get(&at("facility"), |text| units::choice(text, &facilities)).unwrap_or(16),
            }
        }
    };
    Some(Appender { threshold, json: json.unwrap_or(false), sink })
}

fn read_file(reader: &mut Reader, path: &str) -> Option<Sink> {
    let at = |name: &str| format!("{path}.{name}");
    let file = reader.require(&at("currentLogFilename"), |text| Ok(PathBuf::from(text)));
    let archive = reader.get(&at("archive"), units::flag).unwrap_or(true);
    let pattern = reader.get(&at("archivedLogFilenamePattern"), Pattern::parse);
    let kept = reader.get(&at("archivedFileCount"), |text| units::number(text, &(0..=100_000))).unwrap_or(5);
    let max_file_bytes = reader.get(&at("maxFileSize"), |text| units::size_bytes(text, &(1..=usize::MAX)));

    let file = file?;
    let pattern = pattern.unwrap_or_else(|| Pattern::beside(&file));
    match (max_file_bytes, pattern.is_numbered()) {
        (Some(_), _) if !archive => reader.fault(&at("maxFileSize"), "needs archive to be true"),
        (Some(_), false) => reader.fault(&at("archivedLogFilenamePattern"), "needs a %i beside maxFileSize"),
        (None, _) if archive && !pattern.is_dated() => reader.fault(&at("maxFileSize"), "is required without a %d"),
        _ => {}
    }
    Some(Sink::File { path: file, rotation: archive.then_some(Rotation { pattern, kept, max_file_bytes }) })
}

fn show_appender(appender: &Appender) -> Json {
    let mut shown = match &appender.sink {
        Sink::Console { stdout } => json!({"type": "console", "target": if *stdout { "stdout" } else { "stderr" }}),
        Sink::File { path, rotation: None } => json!({"type": "file", "currentLogFilename": path, "archive": false}),
        Sink::File { path, rotation: Some(rotation) } => json!({
            "type": "file",
            "currentLogFilename": path,
            "archivedLogFilenamePattern": rotation.pattern.to_string(),
            "archivedFileCount": rotation.kept,
            "maxFileSize": rotation.max_file_bytes,
        }),
        Sink::Syslog { host, port, facility } => {
            json!({"type": "syslog", "host": host, "port": port, "facility": FACILITIES.split(' ').nth(*facility)})
        }
    };
    shown["threshold"] = appender.threshold.to_string().into();
    shown["layout"]["type"] = if appender.json { "json" } else { "text" }.into();
    shown
}
