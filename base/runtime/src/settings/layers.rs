//! Merges the sources of settings with figment, which also remembers where each value came from.
//!
//! All spellings of a path get one key before the merge, so `HVDF_HTTP__ADMIN_PORT` overrides a file's `adminPort`.
//! A list is merged as a map from indexes to items, so that `list[0].field` can change one item.

use std::collections::HashMap;

use figment::value::{Dict, Empty, Map, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::tree::{Tree, with_merged_anchors};
use super::variables::Variables;
use super::{Sources, dropwizard, file};
use crate::duration;
use crate::values::split_list;

pub(super) const ENVIRONMENT_PREFIX: &str = "HVDF_";
const KAFKA_PROPERTIES: &str = "kafka.properties.";
const LOGGERS: &str = "logging.loggers.";
/// More than any setting has. It bounds the recursion over the merged tree.
const MAX_LEVELS: usize = 32;

/// What all sources give together: maps and text, and empty values that ask for the default.
pub(super) struct Merged {
    figment: Figment,
    pub(super) root: Value,
}

impl Merged {
    /// Merges the sources, and lists their own faults.
    pub(super) fn new(sources: &Sources) -> (Self, Vec<String>) {
        let mut layers = Layers::default();
        for (path, value) in &sources.defaults {
            layers.assign(path, value, "");
        }
        if let Some(path) = &sources.file {
            match file::read(path, &sources.environment) {
                Ok((tree, variables)) => layers.add(&mut Source { variables, ..Source::default() }, "", tree),
                Err(fault) => layers.faults.push(format!("{}: {fault}", path.display())),
            }
        }
        // Every setting is inside a section. Names without `__` are others': Kubernetes makes HVDF_PORT and the like.
        for (name, value) in &sources.environment {
            if let Some(path) = name.strip_prefix(ENVIRONMENT_PREFIX).filter(|path| path.contains("__")) {
                layers.assign(&path.to_lowercase().replace("__", "."), value, &format!(" (from {name})"));
            }
        }
        for (path, value) in &sources.overrides {
            layers.assign(path.trim(), value, " (from --set)");
        }
        let root = layers.figment.find_value("").unwrap_or_else(|_| Dict::new().into());
        let merged = Self { figment: layers.figment, root };
        // Text in place of a section is a mistake, and must not vanish because a later source gives a setting there.
        for (key, place) in layers.texts {
            let mut names = merged.find(&key).and_then(Value::as_dict).into_iter().flat_map(Dict::keys);
            if names.any(|name| !is_index_or_unit(name)) && dropwizard::without_effect(&key).is_none() {
                layers.faults.push(format!("{place}: must be a map of settings"));
            }
        }
        (merged, layers.faults)
    }

    pub(super) fn find(&self, path: &str) -> Option<&Value> {
        names_in(&key_of(path)).into_iter().try_fold(&self.root, |value, name| value.as_dict()?.get(name))
    }

    /// A path as the user wrote it, and its source.
    pub(super) fn place(&self, path: &str) -> String {
        let value = self.find(path).filter(|value| value.as_dict().is_none() || is_list(value));
        let metadata = value.and_then(|value| self.figment.get_metadata(value.tag()));
        metadata.map_or_else(|| path.to_owned(), |metadata| metadata.name.to_string())
    }
}

/// Whether a value is or holds text or a list.
pub(super) fn is_set(value: &Value) -> bool {
    match value {
        Value::Empty(..) => false,
        Value::Dict(_, entries) => is_list(value) || entries.values().any(is_set),
        _ => true,
    }
}

pub(super) fn is_list(value: &Value) -> bool {
    value.as_dict().is_some_and(|entries| entries.keys().all(|name| name.parse::<usize>().is_ok()))
}

/// Whether a key is inside a setting's value: an item of a list, a unit of a time, or a Kafka property.
pub(super) fn is_entry(key: &str) -> bool {
    key.starts_with(KAFKA_PROPERTIES) || key.rsplit('.').next().is_some_and(is_index_or_unit)
}

fn is_index_or_unit(name: &str) -> bool {
    name.parse::<usize>().is_ok() || duration::parse(&format!("1 {name}")).is_some()
}

pub(super) fn join(path: &str, name: &str) -> String {
    if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") }
}

/// The key of a path. Letter case, `_` and `-` make no difference, except in the names that users choose.
pub(super) fn key_of(path: &str) -> String {
    let lower = path.to_lowercase();
    if let Some(property) = lower.strip_prefix(KAFKA_PROPERTIES) {
        return format!("{KAFKA_PROPERTIES}{}", property.replace('_', ".").replace("log.level", "log_level"));
    }
    if lower.starts_with(LOGGERS) {
        return lower;
    }
    dropwizard::our_key(lower.replace(['_', '-', ']'], "").replace('[', "."))
}

/// The levels of a key. The name of a Kafka property or a logger is one level, though it has dots.
fn names_in(key: &str) -> Vec<&str> {
    let has_free_name = key.starts_with(KAFKA_PROPERTIES) || key.starts_with(LOGGERS);
    key.splitn(if has_free_name { 3 } else { MAX_LEVELS }, '.').collect()
}

/// One value. Each is a provider of its own, so that its metadata can be the path as it was written.
struct Entry<'a> {
    key: &'a str,
    place: &'a str,
    value: Value,
}

impl Provider for Entry<'_> {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.place.to_owned())
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        let nest = |inner: Value, name: &str| Dict::from([(name.to_owned(), inner)]).into();
        let nested = names_in(self.key).into_iter().rfold(self.value.clone(), nest);
        Ok(Profile::Default.collect(nested.into_dict().unwrap_or_default()))
    }
}

/// One source while it is being added.
#[derive(Default)]
struct Source<'a> {
    origin: &'a str,
    variables: Variables,
    /// Where it has given each key.
    places: HashMap<String, String>,
}

#[derive(Default)]
struct Layers {
    figment: Figment,
    /// The key and the place of each text that was given.
    texts: Vec<(String, String)>,
    faults: Vec<String>,
}

impl Layers {
    /// Adds a variable or a `--set`.
    fn assign(&mut self, path: &str, text: &str, origin: &str) {
        self.split_text_list(&key_of(path));
        self.add(&mut Source { origin, ..Source::default() }, path, Tree::Text(text.to_owned()));
    }

    /// Where `key` is an item of a list that was written as `a,b`, makes items of that text, so that the others stay.
    fn split_text_list(&mut self, key: &str) {
        let Some((list, _)) = key.rsplit_once('.').filter(|(_, index)| index.parse::<usize>().is_ok()) else { return };
        let Ok(Value::String(tag, text)) = self.figment.find_value(list) else { return };
        let place = self.figment.get_metadata(tag).map(|metadata| metadata.name.to_string()).unwrap_or_default();
        for (index, item) in split_list(&text).enumerate() {
            self.merge(&format!("{list}.{index}"), &place, item);
        }
    }

    fn add(&mut self, source: &mut Source<'_>, path: &str, tree: Tree) {
        let (key, place) = (key_of(path), format!("{path}{}", source.origin));
        let text = match tree {
            Tree::Map(entries) if !entries.is_empty() => {
                for (name, value) in with_merged_anchors(entries) {
                    let name = self.fill(source, path, &name);
                    self.add(source, &join(path, &name), value);
                }
                return;
            }
            Tree::List(items) => {
                self.refuse_repeat(source, &key, &place);
                // The first merge drops an earlier list. The last gives this one its place, and stands if it is empty.
                self.merge(&key, &place, Empty::None);
                for (index, item) in items.into_iter().enumerate() {
                    self.add(source, &format!("{path}[{index}]"), item);
                }
                return self.merge(&key, &place, Dict::new());
            }
            Tree::Text(text) => self.fill(source, path, &text),
            Tree::Null | Tree::Map(_) if path.is_empty() => return,
            Tree::Null | Tree::Map(_) => String::new(),
        };
        if let Some(inline) = Tree::parse_inline(&text).filter(|_| !is_free_text(&key)) {
            return self.add(source, path, inline);
        }
        self.refuse_repeat(source, &key, &place);
        // An empty value undoes earlier text. It leaves a section or a list alone, so it cannot drop the tokens.
        if !text.is_empty() {
            self.merge(&key, &place, text);
            self.texts.push((key, place));
        } else if !matches!(self.figment.find_value(&key), Ok(Value::Dict(_, entries)) if !entries.is_empty()) {
            self.merge(&key, &place, Empty::None);
        }
    }

    fn merge(&mut self, key: &str, place: &str, value: impl Into<Value>) {
        self.figment = std::mem::take(&mut self.figment).merge(Entry { key, place, value: value.into() });
    }

    fn fill(&mut self, source: &Source<'_>, path: &str, text: &str) -> String {
        source.variables.fill(text).unwrap_or_else(|fault| {
            self.faults.push(format!("{path}: {fault}"));
            String::new()
        })
    }

    fn refuse_repeat(&mut self, source: &mut Source<'_>, key: &str, place: &str) {
        if let Some(first) = source.places.insert(key.to_owned(), place.to_owned()) {
            self.faults.push(format!("{place}: is given twice, first as {first}"));
        }
    }
}

/// Settings whose text may start with a bracket: secrets, IPv6 addresses and log patterns.
fn is_free_text(key: &str) -> bool {
    key.starts_with(KAFKA_PROPERTIES) || ["token", "host", "signature", "format"].iter().any(|end| key.ends_with(end))
}
