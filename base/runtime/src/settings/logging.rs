//! Reads the loggers and the appenders, in the forms of old and new Dropwizard files.

use tracing::level_filters::LevelFilter;

use super::dropwizard;
use super::reader::Reader;
use crate::logging::settings::{Appender, Destination, FileSettings};
use crate::logging::{Logging, REQUEST_LOGGER, logger_name, parse_level};
use crate::values::{parse_choice, parse_flag};

type ReadDestination = fn(&mut Reader, &str) -> Destination;

const APPENDER_TYPES: [(&str, ReadDestination); 3] = [
    ("console", |reader, path| Destination::Console(reader.read(path))),
    ("file", |reader, path| Destination::File(read_file(reader, path))),
    ("syslog", |reader, path| Destination::Syslog(reader.read(path))),
];

pub(super) fn read(reader: &mut Reader, logging: &mut Logging) {
    if dropwizard::wants_request_log(reader) {
        logging.loggers.insert(REQUEST_LOGGER.into(), LevelFilter::DEBUG);
    }
    for name in reader.names("logging.loggers") {
        logging.loggers.extend(read_logger(reader, &name));
    }
    logging.appenders = read_appenders(reader);
}

/// An entry of `loggers`: `NAME: LEVEL`, or `NAME: {level: LEVEL}`.
fn read_logger(reader: &mut Reader, name: &str) -> Option<(String, LevelFilter)> {
    let path = format!("logging.loggers.{name}");
    if name.ends_with(".additive") || name.contains(".appenders") {
        reader.warn(&path, "has no effect; every logger writes to logging.appenders");
        return None;
    }
    let level = reader.get(&path, parse_level)?;
    let logger = logger_name(name.strip_suffix(".level").unwrap_or(name));
    Some((logger.map_err(|reason| reader.warn(&path, reason)).ok()?, level))
}

fn read_appenders(reader: &mut Reader) -> Vec<Appender> {
    let mut sections = Vec::new();
    for path in reader.items("logging.appenders") {
        let type_path = format!("{path}.type");
        reader.require(&type_path);
        sections.push((path, reader.get(&type_path, |text| parse_choice(text, &APPENDER_TYPES))));
    }
    // Dropwizard 0.6 has a section for each type in place of the list.
    for (name, read_destination) in APPENDER_TYPES {
        let path = format!("logging.{name}");
        let by_default = name == "console" && (!reader.has("logging.appenders") || reader.has(&path));
        let is_enabled = reader.get(&format!("{path}.enabled"), parse_flag).unwrap_or(by_default);
        sections.push((path, is_enabled.then_some(read_destination)));
    }

    let mut appenders = Vec::new();
    for (path, read_destination) in sections {
        match read_destination {
            Some(read) => appenders.push(Appender { destination: read(reader, &path), lines: reader.read(&path) }),
            None => reader.skip(&path),
        }
    }
    appenders
}

fn read_file(reader: &mut Reader, path: &str) -> FileSettings {
    let at = |name: &str| format!("{path}.{name}");
    let mut file: FileSettings = reader.read(path);
    reader.require(&at("currentLogFilename"));
    let pattern = file.pattern();
    match file.max_file_size {
        Some(_) if !file.archive => reader.fault(&at("maxFileSize"), "needs archive to be true"),
        Some(_) if !pattern.is_numbered() => {
            reader.fault(&at("archivedLogFilenamePattern"), "needs a %i beside maxFileSize");
        }
        None if file.archive && !pattern.is_dated() => reader.fault(&at("maxFileSize"), "is required without a %d"),
        _ => {}
    }
    // So that `hvdf check` shows the default pattern too.
    file.archived_log_filename_pattern = file.archive.then_some(pattern);
    file
}
