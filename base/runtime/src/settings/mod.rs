//! Settings: defaults, then a file, then the environment, then the command line.
//!
//! Loading gives either settings that are valid as a whole, or every fault with its path.

// In the order of the work: `file`, `variables` and `tree` parse, `layers` merges, `reader` deserializes into `model`,
// and `rules` checks across settings.
mod address;
mod dropwizard;
mod file;
mod kafka;
mod layers;
mod logging;
mod model;
mod mongo;
mod reader;
mod rules;
mod schema_registry;
mod secrets;
mod tree;
mod variables;

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

pub use address::MongoAddress;
#[doc(hidden)]
pub use address::StoreAddress;
pub use model::*;
pub use schema_registry::SchemaRegistry;

pub use crate::logging::Logging;

/// The services that a process runs, which decide its default ports and its default `ingest.ack`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Takes writes.
    Ingest,
    /// Stores what is in Kafka.
    Writer,
    /// Answers reads.
    Query,
    /// All three.
    Server,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ingest => "ingest",
            Self::Writer => "writer",
            Self::Query => "query",
            Self::Server => "server",
        })
    }
}

/// Where settings come from. A later field overrides an earlier one.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Sources {
    /// Paths and values that replace the built-in defaults.
    pub defaults: Vec<(String, String)>,
    /// A YAML or JSON file.
    pub file: Option<PathBuf>,
    /// Variables: those named `HVDF_SECTION__NAME` are settings, and the file may refer to any.
    pub environment: BTreeMap<String, String>,
    /// Paths and values, as `--set` gives them.
    pub overrides: Vec<(String, String)>,
}

impl Sources {
    /// A file, if there is one, and this process's environment.
    pub fn new(file: Option<PathBuf>) -> Self {
        let variables = figment::providers::Env::raw().lowercase(false);
        let environment = variables.iter().map(|(name, value)| (name.to_string(), value)).collect();
        Self { file, environment, ..Self::default() }
    }
}

/// Valid settings, and what there is to tell the user about them.
#[derive(Debug)]
#[non_exhaustive]
pub struct Loaded {
    /// The settings.
    pub settings: Settings,
    /// A line for each key that was given and has no effect.
    pub warnings: Vec<String>,
    /// The settings in effect as YAML, with secrets hidden.
    pub shown: String,
}

/// All that is wrong with the settings.
#[derive(Debug, thiserror::Error)]
#[error("the settings are not valid:\n  {}", faults.join("\n  "))]
pub struct SettingsError {
    faults: Vec<String>,
}

impl Settings {
    /// Reads and validates the settings of a process in `role`.
    pub fn load(role: Role, sources: &Sources) -> Result<Loaded, SettingsError> {
        let (merged, faults) = layers::Merged::new(sources);
        let mut reader = reader::Reader::new(merged, faults);
        let settings = rules::read(&mut reader, role);
        reader.report_unknown();
        reader.report_near_misses(&sources.environment);
        if !reader.faults.is_empty() {
            return Err(SettingsError { faults: reader.faults });
        }
        let shown = yaml_serde::to_string(&settings).unwrap_or_default();
        Ok(Loaded { settings, warnings: reader.warnings, shown })
    }
}
