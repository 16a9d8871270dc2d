//! Merges the sources of settings into one flat map, and remembers where each value came from.
//!
//! All spellings of a setting get one key before the merge, so `HVDF_HTTP__ADMIN_PORT` overrides a file's
//! `adminPort`. A list replaces an earlier one whole; `list[0].field` changes one item.

use std::collections::{BTreeMap, HashSet};
use std::io::Read;
use std::path::Path;

use figment::value::{Dict, Empty, Map, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::tree::Tree;
use super::variables::Variables;
use super::{Sources, dropwizard};

pub(super) const ENVIRONMENT_PREFIX: &str = "HVDF_";
const MAX_FILE_BYTES: u64 = 4 * 1024 * 1024;

/// What stands at one path.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Leaf {
    /// Nothing, or empty text: the default applies.
    Unset,
    Text(String),
    /// A list, whose items have keys of their own.
    List,
}

/// A value, and its path and source as the user wrote them.
#[derive(Debug, Clone)]
pub(super) struct Given {
    pub(super) place: String,
    pub(super) leaf: Leaf,
}

struct Entry {
    key: String,
    given: Given,
}

impl Provider for Entry {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.given.place.clone())
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        let value = match &self.given.leaf {
            Leaf::Unset => Value::from(Empty::None),
            Leaf::Text(text) => Value::from(text.as_str()),
            Leaf::List => Value::from(Vec::<Value>::new()),
        };
        Ok(Profile::Default.collect(Dict::from([(self.key.clone(), value)])))
    }
}

/// The values by key, and the faults of the sources themselves.
pub(super) fn merge(sources: &Sources) -> (BTreeMap<String, Given>, Vec<String>) {
    let mut layers = Layers::default();
    for (path, value) in &sources.defaults {
        layers.assign(path, value, "");
    }
    if let Some(file) = &sources.file
        && let Err(fault) = layers.add_file(file, &sources.environment)
    {
        layers.faults.push(format!("{}: {fault}", file.display()));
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
    let figment = layers.entries.into_iter().fold(Figment::new(), Figment::merge);
    let merged = figment.data().ok().and_then(|mut profiles| profiles.remove(&Profile::Default)).unwrap_or_default();
    let given = merged.into_iter().map(|(key, value)| {
        let place = figment.get_metadata(value.tag()).map_or_else(|| key.clone(), |source| source.name.to_string());
        let leaf = match value {
            Value::String(_, text) => Leaf::Text(text),
            Value::Array(..) => Leaf::List,
            _ => Leaf::Unset,
        };
        (key, Given { place, leaf })
    });
    (given.collect(), layers.faults)
}

/// The key of a path. Letter case, `_` and `-` make no difference, except in the names that users choose.
pub(super) fn key_of(path: &str) -> String {
    let lower = path.to_lowercase();
    if let Some(property) = lower.strip_prefix("kafka.properties.") {
        return format!("kafka.properties.{}", property.replace('_', ".").replace("log.level", "log_level"));
    }
    if lower.starts_with("logging.loggers.") {
        return lower;
    }
    dropwizard::our_key(lower.replace(['_', '-', ']'], "").replace('[', "."))
}

/// One source while it is being added.
#[derive(Default)]
struct Layer<'a> {
    origin: &'a str,
    variables: Variables,
    keys: HashSet<String>,
}

#[derive(Default)]
struct Layers {
    entries: Vec<Entry>,
    faults: Vec<String>,
}

impl Layers {
    fn assign(&mut self, path: &str, value: &str, origin: &str) {
        self.add(&mut Layer { origin, ..Layer::default() }, path, Tree::Text(value.to_owned()));
    }

    fn add_file(&mut self, file: &Path, environment: &BTreeMap<String, String>) -> Result<(), String> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(file).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > MAX_FILE_BYTES {
            return Err(format!("is larger than a settings file may be, {MAX_FILE_BYTES} bytes"));
        }
        let text = hvdf_formats::text::decode(&bytes).map_err(|fault| fault.to_string())?;
        let (masked, variables) = Variables::mask(&tidy(&text), environment);
        match Tree::parse(&masked).map_err(|error| explain(&error, &masked))? {
            Tree::Null => {}
            tree @ Tree::Map(_) => self.add(&mut Layer { variables, ..Layer::default() }, "", tree),
            _ => return Err("must be YAML or JSON with sections such as http and mongodb at its top".into()),
        }
        Ok(())
    }

    fn add(&mut self, layer: &mut Layer<'_>, path: &str, tree: Tree) {
        match tree {
            Tree::Null => self.push(layer, path, Leaf::Unset),
            Tree::Map(entries) if entries.is_empty() && !path.is_empty() => self.push(layer, path, Leaf::Unset),
            Tree::Map(entries) => {
                for (name, value) in with_merged_anchors(entries) {
                    let name = self.fill(layer, path, &name);
                    self.add(layer, &if path.is_empty() { name } else { format!("{path}.{name}") }, value);
                }
            }
            Tree::List(items) => {
                self.push(layer, path, Leaf::List);
                for (index, item) in items.into_iter().enumerate() {
                    self.add(layer, &format!("{path}[{index}]"), item);
                }
            }
            Tree::Text(text) => {
                let text = self.fill(layer, path, &text);
                match Tree::parse_inline(&text).filter(|_| !is_free_text(&key_of(path))) {
                    Some(tree) => self.add(layer, path, tree),
                    None => self.push(layer, path, if text.is_empty() { Leaf::Unset } else { Leaf::Text(text) }),
                }
            }
        }
    }

    fn fill(&mut self, layer: &Layer<'_>, path: &str, text: &str) -> String {
        layer.variables.fill(text).unwrap_or_else(|fault| {
            self.faults.push(format!("{path}: {fault}"));
            String::new()
        })
    }

    fn push(&mut self, layer: &mut Layer<'_>, path: &str, leaf: Leaf) {
        let (key, place) = (key_of(path), format!("{path}{}", layer.origin));
        if !layer.keys.insert(key.clone()) {
            let first = self.entries.iter().rfind(|entry| entry.key == key).map(|entry| entry.given.place.as_str());
            self.faults.push(format!("{place}: is given twice, first as {}", first.unwrap_or(path)));
        }
        if leaf != Leaf::Unset {
            let inside = format!("{key}.");
            let is_item = |key: &str| key.strip_prefix(&inside).is_some_and(|rest| rest.starts_with(char::is_numeric));
            self.entries.retain(|entry| !is_item(&entry.key));
        }
        self.entries.push(Entry { key, given: Given { place, leaf } });
    }
}

/// Settings whose text may start with a bracket: secrets, IPv6 addresses and log patterns.
fn is_free_text(key: &str) -> bool {
    key.starts_with("kafka.properties.")
        || ["token", "host", "signature", "format"].iter().any(|end| key.ends_with(end))
}

/// Resolves YAML's `<<: *anchor`, where a map's own keys win.
fn with_merged_anchors(entries: Vec<(String, Tree)>) -> Vec<(String, Tree)> {
    let (anchors, mut own): (Vec<_>, Vec<_>) =
        entries.into_iter().partition(|(name, value)| name == "<<" && matches!(value, Tree::Map(_)));
    for (_, anchor) in anchors {
        let Tree::Map(inherited) = anchor else { continue };
        for (name, value) in with_merged_anchors(inherited) {
            if own.iter().all(|(taken, _)| *taken != name) {
                own.push((name, value));
            }
        }
    }
    own
}

/// Takes out what pasting from a web page brings along, and the comment lines of JSON. Lines keep their numbers.
fn tidy(text: &str) -> String {
    const NO_BREAK_SPACE: char = '\u{a0}';
    let is_fence = |line: &str| line.starts_with("```");
    let is_comment = |line: &str| line.trim_start().starts_with("//");
    // In YAML such a line may be part of a key in PEM form.
    let first = text.lines().find(|line| !line.trim().is_empty() && !is_fence(line) && !is_comment(line));
    let is_json = first.is_some_and(|line| line.trim_start().starts_with('{'));
    let tidy_line = |line: &str| {
        if is_fence(line) || is_json && is_comment(line) {
            return "\n".to_owned();
        }
        let content = line.trim_start_matches([' ', NO_BREAK_SPACE, '-']);
        let indent = line[..line.len() - content.len()].replace(NO_BREAK_SPACE, " ");
        indent + &content.replace(":\u{a0}", ": ")
    };
    text.split_inclusive('\n').map(tidy_line).collect()
}

/// The parser's message, with the cause where it is one of the usual two.
fn explain(error: &serde_yaml::Error, text: &str) -> String {
    let line = error.location().and_then(|at| text.lines().nth(at.line().saturating_sub(1))).unwrap_or_default();
    if line.trim_start_matches(' ').starts_with('\t') {
        format!("{error}; indent YAML with spaces, not tabs")
    } else if line.contains('*') {
        format!("{error}; a * needs quotes, as in [\"*\"]")
    } else {
        error.to_string()
    }
}
