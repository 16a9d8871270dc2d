//! Takes typed values out of the merged sources.
//!
//! A fault never ends the reading, so one run reports them all. Whatever nobody asked for is an unknown setting.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value as Json;

use super::layers::{ENVIRONMENT_PREFIX, Given, Leaf, key_of};
use super::{dropwizard, units};
use crate::nearest;

pub(super) struct Reader {
    given: BTreeMap<String, Given>,
    /// The paths of the settings that exist, by key.
    asked: BTreeMap<String, String>,
    pub(super) faults: Vec<String>,
    pub(super) warnings: Vec<String>,
    /// The values in effect, for `hvdf check`.
    pub(super) shown: Json,
}

impl Reader {
    pub(super) fn new(given: BTreeMap<String, Given>, faults: Vec<String>) -> Self {
        Self { given, asked: BTreeMap::new(), faults, warnings: Vec::new(), shown: Json::Null }
    }

    fn place(&self, path: &str) -> String {
        self.given.get(&key_of(path)).map_or_else(|| path.to_owned(), |given| given.place.clone())
    }

    pub(super) fn fault(&mut self, path: &str, message: impl Display) {
        self.faults.push(format!("{}: {message}", self.place(path)));
    }

    pub(super) fn warn(&mut self, path: &str, message: impl Display) {
        self.warnings.push(format!("{}: {message}", self.place(path)));
    }

    pub(super) fn show(&mut self, path: &str, value: impl Serialize) {
        let slot = path.split('.').fold(&mut self.shown, |section, name| &mut section[name]);
        *slot = serde_json::to_value(value).unwrap_or_default();
    }

    fn take(&mut self, path: &str) -> Leaf {
        let key = key_of(path);
        let leaf = self.given.get(&key).map_or(Leaf::Unset, |given| given.leaf.clone());
        self.asked.entry(key).or_insert_with(|| path.to_owned());
        leaf
    }

    /// The value at `path`, if one is given and `parse` takes it.
    pub(super) fn get<T>(&mut self, path: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let parsed = match self.take(path) {
            Leaf::Unset => return None,
            Leaf::Text(text) => parse(&text),
            Leaf::List => {
                self.skip(path);
                Err("cannot be a list".into())
            }
        };
        parsed.map_err(|message| self.fault(path, message)).ok()
    }

    pub(super) fn require<T>(&mut self, path: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        if !self.has(path) {
            self.fault(path, "is required");
        }
        self.get(path, parse)
    }

    /// Whether anything is given at `path` or inside it.
    pub(super) fn has(&self, path: &str) -> bool {
        let own = self.given.get(&key_of(path)).is_some_and(|given| given.leaf != Leaf::Unset);
        own || self.inside(path).any(|(_, given)| given.leaf != Leaf::Unset)
    }

    fn inside(&self, path: &str) -> impl Iterator<Item = (&str, &Given)> {
        let prefix = format!("{}.", key_of(path));
        self.given.iter().filter_map(move |(key, given)| Some((key.strip_prefix(&prefix)?, given)))
    }

    /// The names inside a section whose names the user chooses.
    pub(super) fn names(&mut self, path: &str) -> Vec<String> {
        self.get(path, |_| Err::<(), _>("must be a map of names and values".into()));
        self.inside(path).map(|(name, _)| name.to_owned()).collect()
    }

    /// Accepts all that is inside `path` without reading it.
    pub(super) fn skip(&mut self, path: &str) {
        let key = key_of(path);
        self.given.retain(|other, _| !other.strip_prefix(&key).is_some_and(|rest| rest.starts_with('.')));
        self.take(path);
    }

    fn item_paths(&self, path: &str) -> Vec<String> {
        let indexes: BTreeSet<usize> =
            self.inside(path).filter_map(|(rest, _)| rest.split('.').next()?.parse().ok()).collect();
        indexes.into_iter().map(|index| format!("{path}[{index}]")).collect()
    }

    /// The paths of the items in a list of maps, if the list is given.
    pub(super) fn items(&mut self, path: &str) -> Option<Vec<String>> {
        let items = self.item_paths(path);
        match self.take(path) {
            Leaf::Unset if items.is_empty() => return None,
            Leaf::Text(_) => self.fault(path, "must be a list of maps, such as [{\"key\": \"value\"}]"),
            Leaf::Unset | Leaf::List => {}
        }
        Some(items)
    }

    /// A list of values, given as a list or as text with commas.
    pub(super) fn list(&mut self, path: &str, parse: impl Fn(&str) -> Result<String, String>) -> Vec<String> {
        let mut values = Vec::new();
        if let Leaf::Text(text) = self.take(path) {
            for item in text.split(',').filter(|item| !item.trim().is_empty()) {
                values.extend(parse(item).map_err(|message| self.fault(path, message)));
            }
        }
        for item in self.item_paths(path) {
            values.extend(self.get(&item, &parse));
        }
        values
    }

    /// Overwrites a default with the value at `path`.
    pub(super) fn set<T: Serialize>(
        &mut self,
        path: &str,
        field: &mut T,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) {
        if let Some(value) = self.get(path, parse) {
            *field = value;
        }
        self.show(path, field);
    }

    pub(super) fn number<T>(&mut self, path: &str, field: &mut T, range: RangeInclusive<T>)
    where
        T: FromStr + PartialOrd + Display + Serialize,
    {
        self.set(path, field, |text| units::number(text, &range));
    }

    pub(super) fn size_bytes(&mut self, path: &str, field: &mut usize, range: RangeInclusive<usize>) {
        self.set(path, field, |text| units::size_bytes(text, &range));
    }

    /// A duration, which may also be a sum of units, as a channel's periods are: `{days: 1, hours: 12}`.
    pub(super) fn duration(&mut self, path: &str, field: &mut Duration) {
        let unit_names: Vec<String> = self.inside(path).map(|(unit, _)| unit.to_owned()).collect();
        let part =
            |unit: &String| self.get(&format!("{path}.{unit}"), |count| units::duration(&format!("{count} {unit}")));
        let sum = unit_names.iter().filter_map(part).reduce(Duration::saturating_add);
        *field = self.get(path, units::duration).or(sum).unwrap_or(*field);
        self.show(path, crate::duration::format(*field));
    }

    /// A duration for which -1 means never.
    pub(super) fn duration_or_never(&mut self, path: &str, field: &mut Option<Duration>) {
        let parse = |text: &str| match text.trim() {
            "-1" => Ok(None),
            _ => units::duration(text).map(Some).map_err(|message| format!("{message}; -1 means never")),
        };
        *field = self.get(path, parse).unwrap_or(*field);
        self.show(path, field.map_or(Json::from(-1), |duration| crate::duration::format(duration).into()));
    }

    /// Reports what was given and never asked for.
    pub(super) fn report_unknown(&mut self) {
        let is_within = |inner: &str, outer: &str| inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with('.'));
        for (key, Given { place, leaf }) in self.given.iter().filter(|(key, _)| !self.asked.contains_key(*key)) {
            if *leaf == Leaf::List && self.given.keys().any(|other| is_within(other, key)) {
                continue;
            }
            if let Some(reason) = dropwizard::without_effect(key) {
                self.warnings.push(format!("{place}: {reason}"));
            } else if self.asked.keys().any(|known| is_within(known, key)) {
                if *leaf != Leaf::Unset {
                    self.faults.push(format!("{place}: must be a map of settings"));
                }
            } else if let Some(meant) = self.probably_meant(key) {
                self.faults.push(format!("{place}: unknown setting; did you mean {meant}?"));
            } else {
                self.faults.push(format!("{place}: unknown setting"));
            }
        }
    }

    /// A setting of the same section with a near name, or the only one of that name in another section.
    fn probably_meant(&self, key: &str) -> Option<&String> {
        fn split(key: &str) -> (&str, &str) {
            key.rsplit_once('.').unwrap_or(("", key))
        }
        let (section, name) = split(key);
        let known = || self.asked.keys().map(String::as_str);
        if let Some(near) = nearest(name, known().map(split).filter(|other| other.0 == section).map(|other| other.1)) {
            return self.asked.get(&format!("{section}.{near}"));
        }
        let namesakes: Vec<&str> = known().filter(|other| split(other).1 == name).collect();
        let meant = if let [only] = namesakes[..] { only } else { nearest(key, namesakes)? };
        self.asked.get(meant)
    }

    /// Warns of a variable such as `HVDF_HTTP_PORT`, which lacks the second underscore.
    pub(super) fn report_near_misses(&mut self, environment: &BTreeMap<String, String>) {
        for name in environment.keys().filter(|name| !name.contains("__")) {
            let Some(letters) = name.strip_prefix(ENVIRONMENT_PREFIX).map(key_of) else { continue };
            if let Some((_, path)) = self.asked.iter().find(|(key, _)| key.replace('.', "") == letters) {
                let meant = path.to_uppercase().replace('.', "__");
                self.warnings.push(format!("{name}: is not a setting; did you mean {ENVIRONMENT_PREFIX}{meant}?"));
            }
        }
    }
}
