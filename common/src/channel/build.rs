//! From a configuration's JSON to a [`Channel`]. A new configuration must be right throughout; a stored one loads as
//! far as it can.

use std::cell::RefCell;
use std::num::NonZeroU64;
use std::sync::Arc;

use hvdf_runtime::settings::Settings;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Chain, Channel, ConfigError, ConfiguredListener, Input, ScheduledTask, TopicOptions};
use crate::plugin::{Findings, Registry, Setup, Slicing, Storage, Upkeep, Violation};
use crate::{ChannelKey, Period, PoolName, catch_panic};

/// Where a configuration comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Put,
    Stored,
    /// Stored by the original HVDF, which gave `collection_period` and `input` no effect.
    Original,
}

/// The root keys, each still unread, so that a fault in one hides no other's.
#[derive(serde::Deserialize)]
#[serde(expecting = "a document")]
struct Root {
    time_slicing: Option<Value>,
    collection_period: Option<Value>,
    storage: Option<Value>,
    interceptors: Option<Value>,
    listeners: Option<Value>,
    tasks: Option<Value>,
    pool: Option<Value>,
    topic: Option<Value>,
    max_backlog: Option<Value>,
    input: Option<Value>,
}

pub(crate) fn build(
    registry: &Registry,
    settings: &Settings,
    key: &ChannelKey,
    config: &Value,
    origin: Origin,
) -> Result<Channel, ConfigError> {
    let findings = RefCell::new(Findings::default());
    let built = assemble(&Setup::new(registry, settings, key, &findings), config, origin);
    let Findings { mut faults, unknown_keys } = findings.into_inner();
    if origin == Origin::Put {
        faults.extend(unknown_keys.iter().cloned());
    }
    match built {
        Some(mut channel) if faults.is_empty() || origin != Origin::Put => {
            unknown_keys.iter().for_each(|unknown| remove(&mut channel.config, &unknown.path));
            channel.unbuilt = faults.iter().map(Violation::to_string).collect();
            channel.warnings = unknown_keys.iter().map(Violation::to_string).collect();
            Ok(channel)
        }
        _ => Err(ConfigError(faults)),
    }
}

fn assemble(setup: &Setup<'_>, config: &Value, origin: Origin) -> Option<Channel> {
    if !config.is_object() {
        setup.refuse("must be a document");
        return None;
    }
    let root: Root = setup.read(config)?;
    let slicing_spec = slicing_spec(setup, &root, origin);
    let storage_spec = root.storage.unwrap_or_else(|| json!({"type": "raw"}));
    let slicing = setup.at("time_slicing").build::<dyn Slicing>(&slicing_spec);
    let storage = setup.at("storage").build::<dyn Storage>(&storage_spec);
    let steps = each(&setup.at("interceptors"), root.interceptors, |at, spec| Some((at.clone(), at.build(&spec)?)));
    let chain = Chain::new(steps);
    let listeners = each(&setup.at("listeners"), root.listeners, |at, spec| {
        Some(ConfiguredListener { listener: at.build(&spec)?, spec })
    });
    let mut tasks = each(&setup.at("tasks"), root.tasks, |at, spec| {
        let scheduled = task(at, spec)?;
        if storage.as_ref().is_some_and(|storage| !storage.takes_indexes())
            && !scheduled.task.initial_indexes().is_empty()
        {
            at.refuse("this storage keeps many samples a document, so it needs no index and can use none");
        }
        Some(scheduled)
    });
    tasks.extend(storage.as_deref().and_then(|storage| upkeep(&setup.at("storage"), storage, &storage_spec)));
    let pool = optional::<String>(&setup.at("pool"), root.pool)
        .and_then(|name| PoolName::new(&name).map_err(|error| setup.at("pool").refuse(error.to_string())).ok());
    let topic: TopicOptions = optional(&setup.at("topic"), root.topic).unwrap_or_default();
    topic.check(&setup.at("topic"));
    let max_backlog = optional(&setup.at("max_backlog"), root.max_backlog).map(NonZeroU64::get);
    let input = match root.input.filter(|_| origin != Origin::Original) {
        Some(input) => Input::build(&setup.at("input"), &input),
        None => Some(Input::default()),
    };

    let mut config = config.clone();
    if origin == Origin::Original {
        remove(&mut config, &["input".to_owned()]);
    }
    remove(&mut config, &["collection_period".to_owned()]);
    (config["time_slicing"], config["storage"]) = (slicing_spec, storage_spec);
    Some(Channel {
        key: setup.channel().clone(),
        config,
        slicing: slicing?,
        storage: storage?,
        chain,
        listeners,
        tasks: number_repeats(tasks),
        pool: pool.unwrap_or_default(),
        topic,
        input: input?,
        finds_time: false,
        generation: 0,
        former: None,
        max_backlog,
        unbuilt: Vec::new(),
        warnings: Vec::new(),
    })
}

fn slicing_spec(setup: &Setup<'_>, root: &Root, origin: Origin) -> Value {
    let at = setup.at("collection_period");
    match (&root.time_slicing, root.collection_period.as_ref().filter(|_| origin != Origin::Original)) {
        (Some(spec), shorthand) => {
            if shorthand.is_some() {
                at.refuse("is short for periodic time_slicing: give one or the other");
            }
            spec.clone()
        }
        (None, Some(period)) if at.read::<Period>(period).is_some() => {
            json!({"type": "periodic", "config": {"period": period}})
        }
        (None, _) => json!({"type": "no_slicing"}),
    }
}

fn task(setup: &Setup<'_>, mut spec: Value) -> Option<ScheduledTask> {
    #[derive(serde::Deserialize)]
    struct Schedule {
        period: Period,
    }
    let schedule = spec.as_object_mut().map(|spec| spec.shift_remove_entry("period").into_iter().collect());
    let task: Option<Arc<_>> = setup.build(&spec);
    let Schedule { period } = setup.read(&Value::Object(schedule?))?;
    Some(ScheduledTask { name: spec["type"].as_str()?.to_owned(), spec, period, task: task? })
}

/// The storage's upkeep as a task. Its spec is the storage's, so it runs at once when that changes.
fn upkeep(setup: &Setup<'_>, storage: &dyn Storage, spec: &Value) -> Option<ScheduledTask> {
    let Upkeep { period, task } = catch_panic(|| storage.upkeep()).map_err(|panic| setup.refuse(panic)).ok()??;
    Some(ScheduledTask { name: Upkeep::TASK_NAME.to_owned(), spec: spec.clone(), period, task })
}

fn number_repeats(mut tasks: Vec<ScheduledTask>) -> Vec<ScheduledTask> {
    for index in (0..tasks.len()).rev() {
        let earlier = tasks[..index].iter().filter(|other| other.name == tasks[index].name).count();
        if earlier > 0 {
            tasks[index].name += &format!("#{}", earlier + 1);
        }
    }
    tasks
}

fn optional<T: DeserializeOwned>(setup: &Setup<'_>, value: Option<Value>) -> Option<T> {
    setup.read(&value?)
}

fn each<'a, T>(setup: &Setup<'a>, list: Option<Value>, build: impl Fn(&Setup<'a>, Value) -> Option<T>) -> Vec<T> {
    const MAX_PLUGINS: usize = 64;
    let specs: Vec<Value> = optional(setup, list).unwrap_or_default();
    if specs.len() > MAX_PLUGINS {
        setup.refuse(format!("has {} entries, and the most is {MAX_PLUGINS}", specs.len()));
        return Vec::new();
    }
    specs.into_iter().enumerate().filter_map(|(index, spec)| build(&setup.at(index), spec)).collect()
}

fn remove(config: &mut Value, path: &[String]) {
    let Some((key, parents)) = path.split_last() else { return };
    let parent = parents.iter().try_fold(config, |value, step| match value {
        Value::Array(items) => items.get_mut(step.parse::<usize>().ok()?),
        other => other.get_mut(step),
    });
    if let Some(Value::Object(parent)) = parent {
        parent.shift_remove(key);
    }
}
