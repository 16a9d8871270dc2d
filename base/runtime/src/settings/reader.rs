//! Deserializes the merged sources, and goes on after a fault, so that one run reports them all.
//!
//! The reader remembers each setting that it was asked for. Whatever else was given is an unknown setting.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use figment::error::Kind;
use figment::value::{Dict, Value};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::dropwizard;
use super::layers::{ENVIRONMENT_PREFIX, Merged, is_entry, is_list, is_set, join, key_of};
use crate::{nearest, values};

pub(super) struct Reader {
    merged: Merged,
    /// The paths of the settings that exist, by key.
    known: BTreeMap<String, String>,
    /// The known keys whose items have settings of their own.
    lists_of_maps: BTreeSet<String>,
    pub(super) faults: Vec<String>,
    pub(super) warnings: Vec<String>,
}

impl Reader {
    pub(super) fn new(merged: Merged, faults: Vec<String>) -> Self {
        Self { merged, known: BTreeMap::new(), lists_of_maps: BTreeSet::new(), faults, warnings: Vec::new() }
    }

    pub(super) fn fault(&mut self, path: &str, message: impl Display) {
        self.faults.push(format!("{}: {message}", self.merged.place(path)));
    }

    pub(super) fn warn(&mut self, path: &str, message: impl Display) {
        self.warnings.push(format!("{}: {message}", self.merged.place(path)));
    }

    /// Whether anything is given at `path` or inside it.
    pub(super) fn has(&self, path: &str) -> bool {
        self.merged.find(path).is_some_and(is_set)
    }

    pub(super) fn require(&mut self, path: &str) {
        if !self.has(path) {
            self.fault(path, "is required");
        }
    }

    /// Reads the section at `path`. Serde stops at a bad value, so each is reported, taken out and left to its default.
    pub(super) fn read<T: Default + Serialize + DeserializeOwned>(&mut self, path: &str) -> T {
        let fields = serde_json::to_value(T::default()).unwrap_or_default();
        let mut given = self.select(path, &fields).unwrap_or_else(|| Dict::new().into());
        loop {
            let error = match given.deserialize() {
                Ok(section) => return section,
                Err(error) => error,
            };
            let Some(value) = remove(&mut given, &error.path) else {
                self.fault(path, error.kind);
                return T::default();
            };
            self.report(&join(path, &error.path.join(".")), &value, &error.kind);
        }
    }

    /// What is given for each of `fields`, under the field's own spelling.
    fn select(&mut self, path: &str, fields: &serde_json::Value) -> Option<Value> {
        let Some(fields) = fields.as_object().filter(|fields| !fields.is_empty()) else {
            self.known.insert(key_of(path), path.to_owned());
            return self.merged.find(path).cloned();
        };
        let given =
            fields.iter().filter_map(|(name, inner)| Some((name.clone(), self.select(&join(path, name), inner)?)));
        Some(given.collect::<Dict>().into())
    }

    /// Reports a value that could not be read. An empty setting or entry is no fault: it asks for the default.
    fn report(&mut self, path: &str, value: &Value, error: &Kind) {
        let key = key_of(path);
        match error {
            _ if value.to_empty().is_some() && (self.known.contains_key(&key) || is_entry(&key)) => {}
            Kind::InvalidType(..) if is_list(value) => self.fault(path, "cannot be a list"),
            Kind::InvalidType(..) => self.report_unknown_at(&key, value),
            other => self.fault(path, other),
        }
    }

    /// Reads one value that is no field of a section.
    pub(super) fn get<T>(&mut self, path: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.known.insert(key_of(path), path.to_owned());
        let value = self.merged.find(path)?.clone();
        values::parsed(&value, parse).map_err(|error| self.report(path, &value, &error.kind)).ok()
    }

    /// Accepts all that is at `path` or inside it, without reading it.
    pub(super) fn skip(&mut self, path: &str) {
        self.known.insert(key_of(path), path.to_owned());
    }

    /// The names in a section whose names the user chooses.
    pub(super) fn names(&mut self, path: &str) -> Vec<String> {
        if self.merged.find(path).is_some_and(|value| value.as_str().is_some() || is_list(value)) {
            self.fault(path, "must be a map of names and values");
            return Vec::new();
        }
        self.merged.find(path).and_then(Value::as_dict).into_iter().flat_map(Dict::keys).cloned().collect()
    }

    /// The paths of the items in a list of maps, for the caller to read or skip.
    pub(super) fn items(&mut self, path: &str) -> Vec<String> {
        if self.merged.find(path).is_some_and(|value| is_set(value) && !is_list(value)) {
            self.fault(path, "must be a list of maps, such as [{\"key\": \"value\"}]");
        }
        let names = self.merged.find(path).and_then(Value::as_dict).into_iter().flat_map(Dict::keys);
        let mut indexes: Vec<usize> = names.filter_map(|name| name.parse().ok()).collect();
        indexes.sort_unstable();
        if !indexes.is_empty() {
            self.lists_of_maps.insert(key_of(path));
        }
        indexes.into_iter().map(|index| format!("{path}[{index}]")).collect()
    }

    /// Reports what was given and never asked for.
    pub(super) fn report_unknown(&mut self) {
        self.report_unknown_at("", &self.merged.root.clone());
    }

    fn report_unknown_at(&mut self, key: &str, value: &Value) {
        if let Some(entries) = value.as_dict().filter(|entries| key.is_empty() || !entries.is_empty()) {
            for (name, inner) in entries {
                let inner_key = join(key, name);
                if !self.known.contains_key(&inner_key) || self.lists_of_maps.contains(&inner_key) {
                    self.report_unknown_at(&inner_key, inner);
                }
            }
            return;
        }
        let is_section = self.known.keys().any(|known| known.starts_with(&format!("{key}.")));
        match dropwizard::without_effect(key) {
            _ if is_section && !is_set(value) => {}
            Some(reason) => self.warn(key, reason),
            None if is_section => self.fault(key, "must be a map of settings"),
            None => {
                let hint = self.probably_meant(key).map(|meant| format!("; did you mean {meant}?"));
                self.fault(key, format!("unknown setting{}", hint.unwrap_or_default()));
            }
        }
    }

    /// A setting of the same section with a near name, or the only one of that name in another section.
    fn probably_meant(&self, key: &str) -> Option<&String> {
        fn split(key: &str) -> (&str, &str) {
            key.rsplit_once('.').unwrap_or(("", key))
        }
        let (section, name) = split(key);
        let known = || self.known.keys().map(String::as_str);
        let siblings = known().map(split).filter(|(other, _)| *other == section).map(|(_, sibling)| sibling);
        if let Some(near) = nearest(name, siblings) {
            return self.known.get(&join(section, near));
        }
        let namesakes: Vec<&str> = known().filter(|other| split(other).1 == name).collect();
        let meant = if let [only] = namesakes[..] { only } else { nearest(key, namesakes)? };
        self.known.get(meant)
    }

    /// Warns of a variable such as `HVDF_HTTP_PORT`, which lacks the second underscore.
    pub(super) fn report_near_misses(&mut self, environment: &BTreeMap<String, String>) {
        for name in environment.keys().filter(|name| !name.contains("__")) {
            let Some(letters) = name.strip_prefix(ENVIRONMENT_PREFIX).map(key_of) else { continue };
            if let Some((_, path)) = self.known.iter().find(|(key, _)| key.replace('.', "") == letters) {
                let meant = path.to_uppercase().replace('.', "__");
                self.warnings.push(format!("{name}: is not a setting; did you mean {ENVIRONMENT_PREFIX}{meant}?"));
            }
        }
    }
}

/// Takes out the value at `names`, and each map or list that this leaves empty.
fn remove(value: &mut Value, names: &[String]) -> Option<Value> {
    let (Value::Dict(_, entries), [name, rest @ ..]) = (value, names) else { return None };
    if rest.is_empty() {
        return entries.remove(name);
    }
    let removed = remove(entries.get_mut(name)?, rest);
    if entries[name].as_dict().is_some_and(Dict::is_empty) {
        entries.remove(name);
    }
    removed
}
