//! Builds plugins from their configuration. It goes on past a fault, so that one answer lists them all, each with its
//! place.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use hvdf_runtime::ErrorKind;
use hvdf_runtime::settings::Settings;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{Registry, Slot};
use crate::{ChannelKey, catch_panic};

/// The configuration of a plugin that has no options.
#[derive(Debug, serde::Deserialize)]
pub struct NoConfig {}

/// One thing that is wrong with a configuration.
#[derive(Debug, Clone)]
pub struct Violation {
    pub(crate) kind: ErrorKind,
    /// The keys and indexes that lead to it.
    pub(crate) path: Vec<String>,
    pub(crate) message: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (depth, step) in self.path.iter().enumerate() {
            match step.parse::<usize>() {
                Ok(index) if depth > 0 => write!(f, "[{index}]")?,
                _ => write!(f, "{}{}", if depth > 0 { "." } else { "" }, step.escape_debug())?,
            }
        }
        write!(f, "{}: {}", if self.path.is_empty() { "the configuration" } else { "" }, self.message)
    }
}

#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) faults: Vec<Violation>,
    pub(crate) unknown_keys: Vec<Violation>,
}

/// A place in the configuration that is being built, and what a plugin may know of its surroundings.
#[derive(Clone)]
pub struct Setup<'a> {
    registry: &'a Registry,
    settings: &'a Settings,
    channel: &'a ChannelKey,
    findings: &'a RefCell<Findings>,
    path: Vec<String>,
}

#[derive(serde::Deserialize)]
#[serde(expecting = r#"a plugin: {"type": …, "config": {…}}"#)]
struct Spec {
    r#type: String,
    config: Option<Map<String, Value>>,
}

impl<'a> Setup<'a> {
    pub(crate) fn new(
        registry: &'a Registry,
        settings: &'a Settings,
        channel: &'a ChannelKey,
        findings: &'a RefCell<Findings>,
    ) -> Self {
        Self { registry, settings, channel, findings, path: Vec::new() }
    }

    pub fn settings(&self) -> &'a Settings {
        self.settings
    }

    pub fn channel(&self) -> &'a ChannelKey {
        self.channel
    }

    /// The place under a key or an index of this one.
    pub fn at(&self, step: impl ToString) -> Self {
        let mut inner = self.clone();
        inner.path.push(step.to_string());
        inner
    }

    /// Reports a fault at this place. The configuration is then refused, whatever the factory returns.
    pub fn refuse(&self, message: impl Into<String>) {
        self.report(ErrorKind::InvalidConfiguration, message.into());
    }

    /// Builds the plugin that `{"type": …, "config": …}` describes. `None` has been reported.
    pub fn build<S: Slot + ?Sized>(&self, spec: &Value) -> Option<Arc<S>> {
        let Spec { r#type: name, config } = self.read(spec)?;
        let Some(factory) = self.registry.factory::<S>(&name) else {
            let known = self.registry.types::<S>().join(", ");
            let (kind, fault) = match self.registry.slot_of(&name) {
                Some(slot) => (ErrorKind::PluginIncorrectType, format!("{name:?} belongs in {slot}")),
                None => (ErrorKind::FailedToLoadPluginClass, format!("unknown type {name:?}")),
            };
            self.at("type").report(kind, format!("{fault}; the types of {} are {known}", S::KEY));
            return None;
        };
        let config = Value::Object(config.unwrap_or_default());
        catch_panic(|| factory(&config, &self.at("config")))
            .map_err(|message| self.report(ErrorKind::PluginError, message))
            .ok()?
    }

    /// Reads the value at this place into a type, and reports the keys that the type lacks. `None` has been reported.
    pub fn read<C: DeserializeOwned>(&self, value: &Value) -> Option<C> {
        let mut unknown = |path: serde_ignored::Path<'_>| {
            let path = self.along(&path).path;
            let violation = Violation { kind: ErrorKind::InvalidConfiguration, path, message: "unknown key".into() };
            self.findings.borrow_mut().unknown_keys.push(violation);
        };
        let error = match serde_path_to_error::deserialize(serde_ignored::Deserializer::new(value, &mut unknown)) {
            Ok(config) => return Some(config),
            Err(error) => error,
        };
        let place = error.path().iter().fold(self.clone(), |place, step| match step {
            serde_path_to_error::Segment::Seq { index } => place.at(index),
            other => place.at(other),
        });
        let message = error.inner().to_string();
        let kind = match &message {
            text if text.starts_with("missing field") => ErrorKind::RequiredConfigMissing,
            text if text.starts_with("invalid type") => ErrorKind::InvalidConfigType,
            _ => ErrorKind::InvalidConfiguration,
        };
        place.report(kind, message);
        None
    }

    fn along(&self, path: &serde_ignored::Path<'_>) -> Self {
        use serde_ignored::Path;
        match path {
            Path::Root => self.clone(),
            Path::Seq { parent, index } => self.along(parent).at(index),
            Path::Map { parent, key } => self.along(parent).at(key),
            Path::Some { parent } | Path::NewtypeStruct { parent } | Path::NewtypeVariant { parent } => {
                self.along(parent)
            }
        }
    }

    fn report(&self, kind: ErrorKind, message: String) {
        self.findings.borrow_mut().faults.push(Violation { kind, path: self.path.clone(), message });
    }
}
