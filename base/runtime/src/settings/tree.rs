//! Parses YAML, and so JSON, into a tree whose values are the text that was written.
//!
//! YAML would make numbers of the password `1e5` and the token `0x1F`. Only a setting knows its type, so the
//! tree keeps every value's spelling.

use std::fmt;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Tree {
    Null,
    Text(String),
    List(Vec<Tree>),
    Map(Vec<(String, Tree)>),
}

impl Tree {
    /// The parser gives a value's spelling only to a caller who asks for text. So a first pass learns where the
    /// values are (the outline), and a second one asks.
    pub(super) fn parse(yaml: &str) -> Result<Self, yaml_serde::Error> {
        let outline = Pass { outline: None }.deserialize(yaml_serde::Deserializer::from_str(yaml))?;
        Pass { outline: Some(&outline) }.deserialize(yaml_serde::Deserializer::from_str(yaml))
    }

    /// A list or a map on one line: as JSON or YAML write it, or as figment does (`{a="b"}`).
    pub(super) fn parse_inline(text: &str) -> Option<Self> {
        if !text.trim_start().starts_with(['[', '{']) {
            return None;
        }
        let figment = || text.parse().ok().and_then(Self::from_figment).filter(|tree| !matches!(tree, Self::Text(_)));
        let yaml = || Self::parse(text).ok();
        if text.contains("=\"") { figment().or_else(yaml) } else { yaml() }
    }

    fn from_figment(value: figment::value::Value) -> Option<Self> {
        use figment::value::Value;
        match value {
            Value::String(_, text) => Some(Self::Text(text)),
            Value::Array(_, items) => items.into_iter().map(Self::from_figment).collect::<Option<_>>().map(Self::List),
            Value::Dict(_, entries) => {
                let entries = entries.into_iter().map(|(key, value)| Some((key, Self::from_figment(value)?)));
                entries.collect::<Option<_>>().map(Self::Map)
            }
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
struct Pass<'a> {
    outline: Option<&'a Tree>,
}

impl Pass<'_> {
    fn child(self, index: usize) -> Self {
        let outline = match self.outline {
            Some(Tree::List(items)) => items.get(index),
            Some(Tree::Map(entries)) => entries.get(index).map(|(_, value)| value),
            _ => None,
        };
        Self { outline }
    }
}

impl<'de> DeserializeSeed<'de> for Pass<'_> {
    type Value = Tree;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Tree, D::Error> {
        match self.outline {
            Some(Tree::Text(_)) => String::deserialize(deserializer).map(Tree::Text),
            _ => deserializer.deserialize_any(self),
        }
    }
}

macro_rules! visit_as_text {
    ($($method:ident: $kind:ty),*) => {
        $(fn $method<E>(self, _: $kind) -> Result<Tree, E> {
            Ok(Tree::Text(String::new()))
        })*
    };
}

impl<'de> Visitor<'de> for Pass<'_> {
    type Value = Tree;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value, a list or a map; quote a value that starts with !")
    }

    visit_as_text!(visit_bool: bool, visit_i64: i64, visit_i128: i128, visit_u64: u64, visit_u128: u128);
    visit_as_text!(visit_f64: f64, visit_str: &str);

    fn visit_none<E>(self) -> Result<Tree, E> {
        Ok(Tree::Null)
    }

    fn visit_unit<E>(self) -> Result<Tree, E> {
        Ok(Tree::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Tree, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self.child(items.len()))? {
            items.push(item);
        }
        Ok(Tree::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Tree, A::Error> {
        let mut entries = Vec::new();
        while let Some(key) = access.next_key()? {
            entries.push((key, access.next_value_seed(self.child(entries.len()))?));
        }
        Ok(Tree::Map(entries))
    }
}

/// Resolves YAML's `<<: *anchor`, where a map's own keys win.
pub(super) fn with_merged_anchors(entries: Vec<(String, Tree)>) -> Vec<(String, Tree)> {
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
