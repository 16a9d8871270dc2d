//! The `input` key of a channel's configuration: how its records are read, and from which topics beside its own.

use std::collections::BTreeMap;

use hvdf_formats::ReadOptions;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::TopicName;
use crate::plugin::Setup;

const MAX_TOPICS: usize = 32;
/// Each partition keeps the options that its records were read with.
const MAX_OPTION_BYTES: usize = 4096;
/// The reading option by which a request or a record does without `input`.
const OPT_OUT: &str = "defaults";

#[derive(Debug, Clone, Default)]
pub struct Input {
    pub topics: Vec<TopicName>,
    pub start: Start,
    /// The reading options, by name.
    pub options: BTreeMap<String, String>,
    /// The same, ready for use.
    pub defaults: ReadOptions,
}

/// Where the reading of an input topic begins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    #[default]
    Earliest,
    Latest,
}

impl Input {
    /// `None` where it has a fault: records must not be read by a part of it.
    pub(super) fn build(setup: &Setup<'_>, config: &Value) -> Option<Self> {
        let keys: Map<String, Value> = setup.read(config)?;
        let mut input = Self::default();
        let mut is_whole = true;
        for (name, value) in keys.iter().filter(|(_, value)| !value.is_null()) {
            is_whole &= input.take(&setup.at(name), name, value).is_some();
        }
        if !is_whole {
            return None;
        }
        if input.topics.is_empty() && keys.get("start").is_some_and(|start| !start.is_null()) {
            setup.at("start").refuse("applies only to topics, and there are none");
        }
        input.defaults.check_as_defaults().map_err(|fault| setup.refuse(fault.to_string())).ok()?;
        Some(input)
    }

    fn take(&mut self, setup: &Setup<'_>, name: &str, value: &Value) -> Option<()> {
        match name {
            "topics" => self.topics = topics(setup, value)?,
            "start" => self.start = setup.read(value)?,
            _ => self.set_option(name, value).map_err(|fault| setup.refuse(fault)).ok()?,
        }
        Some(())
    }

    fn set_option(&mut self, name: &str, value: &Value) -> Result<(), String> {
        let names = || ReadOptions::NAMES.iter().copied().filter(|known| *known != OPT_OUT);
        if !names().any(|known| known == name) {
            return Err(format!("unknown key; there are topics, start, {}", Vec::from_iter(names()).join(", ")));
        }
        let text = option_text(name, value)?;
        if text.len() > MAX_OPTION_BYTES {
            return Err(format!("is longer than {MAX_OPTION_BYTES} bytes"));
        }
        self.defaults.set(name, &text).map_err(|fault| fault.to_string())?;
        self.options.insert(name.to_owned(), text);
        Ok(())
    }
}

/// An option's value as a query parameter would give it.
fn option_text(name: &str, value: &Value) -> Result<String, String> {
    match (name, value) {
        // As JSON, so that "42" stays text.
        ("source", _) => Ok(value.to_string()),
        (_, Value::String(text)) => Ok(text.clone()),
        ("text" | "missing", Value::Number(number)) => Ok(number.to_string()),
        ("text" | "missing", Value::Array(items)) => {
            let item = |item: &Value| match item {
                Value::String(text) if !text.contains(',') => Ok(text.clone()),
                Value::Number(_) | Value::Null => Ok(item.to_string()),
                _ => Err("must be a list of texts without commas".to_owned()),
            };
            Ok(items.iter().map(item).collect::<Result<Vec<_>, _>>()?.join(","))
        }
        _ => Err("must be text".into()),
    }
}

fn topics(setup: &Setup<'_>, value: &Value) -> Option<Vec<TopicName>> {
    let names: Vec<String> = setup.read(value)?;
    if names.len() > MAX_TOPICS {
        setup.refuse(format!("has {} entries, and the most is {MAX_TOPICS}", names.len()));
        return None;
    }
    let mut topics = Vec::new();
    for (index, name) in names.iter().enumerate() {
        match TopicName::outside(&setup.settings().kafka.topic_prefix, name) {
            Ok(topic) if topics.contains(&topic) => setup.at(index).refuse(format!("names {topic} a second time")),
            Ok(topic) => topics.push(topic),
            Err(error) => setup.at(index).refuse(error.to_string()),
        }
    }
    Some(topics)
}
