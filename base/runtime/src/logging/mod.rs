//! The process's log: a level for each logger, which can change while it runs, and appenders.
//!
//! Logging never blocks the service, and one event is one line, whatever text of a user's it quotes.

mod archive;
mod line;
mod queue;
pub(crate) mod settings;
mod syslog;

use std::collections::BTreeMap;
use std::sync::OnceLock;

use anyhow::Context;
use parking_lot::Mutex;
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::WorkerGuard;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use queue::Queue;
use settings::FormatType;
pub use settings::Logging;
pub(crate) use settings::parse_level;

/// Logs each request, at the level `debug`.
pub(crate) const REQUEST_LOGGER: &str = "hvdf::request";
/// Logback's name for the level of all loggers that have none of their own.
pub(crate) const ROOT_LOGGER: &str = "root";

static LEVELS: OnceLock<Mutex<Levels>> = OnceLock::new();

struct Levels {
    configured: BTreeMap<String, LevelFilter>,
    current: BTreeMap<String, LevelFilter>,
    filter: reload::Handle<Targets, Registry>,
}

fn targets(levels: &BTreeMap<String, LevelFilter>) -> Targets {
    levels.iter().fold(Targets::new(), |targets, (name, level)| match name.as_str() {
        ROOT_LOGGER => targets.with_default(*level),
        _ => targets.with_target(name, *level),
    })
}

/// Writes out what is still queued when it is dropped.
#[must_use = "dropping it early loses the last lines at exit"]
pub struct LogGuard(Vec<WorkerGuard>);

impl Drop for LogGuard {
    fn drop(&mut self) {
        queue::flush(std::mem::take(&mut self.0));
    }
}

/// Starts the log, and sends panics to it. A process does this once.
pub fn init(settings: &Logging) -> anyhow::Result<LogGuard> {
    let mut guards = Vec::new();
    let mut layers = Vec::new();
    for appender in &settings.appenders {
        let (queue, guard) = Queue::start(appender)?;
        let layer = fmt::layer().with_ansi(false).with_writer(queue);
        layers.push(match appender.lines.format.r#type {
            FormatType::Text => layer.boxed(),
            FormatType::Json => layer.json().flatten_event(true).with_span_list(false).boxed(),
        });
        guards.push(guard);
    }
    let mut configured = settings.loggers.clone();
    configured.entry(ROOT_LOGGER.into()).or_insert(settings.level);
    let (filter, handle) = reload::Layer::new(targets(&configured));
    // The filter's verdict stands for all appenders, so it must be asked first: it is the outermost layer.
    let subscriber = Registry::default().with(Layer::<Registry>::and_then(layers, filter));
    subscriber.try_init().context("this process has a log already")?;
    LEVELS.get_or_init(|| Mutex::new(Levels { current: configured.clone(), configured, filter: handle }));

    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!(target: "hvdf::panic", "{panic}");
        // The main thread's panic ends the process, perhaps before the log is written.
        if std::thread::current().name() == Some("main") || std::env::var_os("RUST_BACKTRACE").is_some() {
            print_panic(panic);
        }
    }));
    Ok(LogGuard(guards))
}

/// The module path that a logger's name stands for, or why there is none.
pub(crate) fn logger_name(name: &str) -> Result<String, &'static str> {
    const JAVA_PACKAGES: [&str; 7] = ["com.", "org.", "io.", "net.", "ch.", "java.", "javax."];
    let name = name.trim().to_lowercase();
    if name == "com.mongodb.hvdf" {
        return Ok("hvdf".into());
    }
    if JAVA_PACKAGES.iter().any(|package| name.starts_with(package)) {
        return Err("names a Java package, and has no effect; a logger is a module, such as hvdf_writer");
    }
    if name.is_empty()
        || name.len() > 200
        || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.:".contains(&byte))
    {
        return Err("names no logger; a logger is a module, such as hvdf_writer");
    }
    Ok(name.replace('.', "::").replace('-', "_"))
}

/// Sets a logger's level; `None` goes back to the settings' one. Gives all levels now in effect.
pub(crate) fn set_level(
    logger: String,
    level: Option<LevelFilter>,
) -> Result<BTreeMap<String, LevelFilter>, &'static str> {
    const MAX_LOGGERS: usize = 1000;
    let mut levels = LEVELS.get().ok_or("the program that hvdf runs in has set up its own log")?.lock();
    match level.or_else(|| levels.configured.get(&logger).copied()) {
        Some(_) if levels.current.len() >= MAX_LOGGERS && !levels.current.contains_key(&logger) => {
            return Err("too many loggers have a level of their own");
        }
        Some(level) => levels.current.insert(logger, level),
        None => levels.current.remove(&logger),
    };
    levels.filter.reload(targets(&levels.current)).map_err(|_| "the log has been shut down")?;
    Ok(levels.current.clone())
}
