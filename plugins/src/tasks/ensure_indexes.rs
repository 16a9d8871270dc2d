//! `ensure_indexes`: builds indexes on a channel's slices. One that MongoDB refuses stops no other, and a slice that
//! was dropped meanwhile is not brought back.

use std::sync::Arc;

use async_trait::async_trait;
use bson::{Bson, Document, doc};
use foldhash::HashMap;
use futures_util::TryStreamExt;
use hvdf_common::Outage;
use hvdf_common::mongo::error_code;
use hvdf_common::plugin::{NoConfig, Registry, Setup, Task, TaskContext};
use serde_json::{Map, Value, json};

use crate::count::Count;
use crate::excerpt::shortened;

/// MongoDB allows 64 on a collection, of which storage may take two.
const MAX_INDEXES: usize = 62;
/// The collection of that name and UUID is gone, or was dropped during the build.
const SLICE_GONE: [i32; 3] = [26, 175, 361];
const KINDS: [&str; 4] = ["text", "hashed", "2d", "2dsphere"];
const OPTIONS: [&str; 19] = [
    "2dsphereIndexVersion",
    "background",
    "bits",
    "collation",
    "default_language",
    "expireAfterSeconds",
    "hidden",
    "language_override",
    "max",
    "min",
    "name",
    "partialFilterExpression",
    "sparse",
    "storageEngine",
    "textIndexVersion",
    "unique",
    "v",
    "weights",
    "wildcardProjection",
];

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["ensure_indexes", "com.mongodb.hvdf.tasks.IndexingTask"], build);
}

#[derive(serde::Deserialize)]
struct Config {
    indexes: Vec<Value>,
}

#[derive(serde::Deserialize)]
#[serde(expecting = r#"an index: {"keys": …, "options": …, "skips": …}"#)]
struct IndexConfig {
    /// As for `createIndex`.
    keys: Map<String, Value>,
    options: Option<Map<String, Value>>,
    /// How many of the newest slices stay without it.
    skips: Option<Count<0>>,
}

fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn Task>, String> {
    if config.indexes.len() > MAX_INDEXES {
        return Err(format!("takes at most {MAX_INDEXES} indexes"));
    }
    let indexes = config.indexes.iter().enumerate().filter_map(|(number, spec)| {
        let at = setup.at("indexes").at(number);
        Index::new(at.read(spec)?, &at).map_err(|fault| at.refuse(fault)).ok()
    });
    Ok(Arc::new(EnsureIndexes(indexes.collect())))
}

struct Index {
    /// As `createIndexes` takes it.
    spec: Document,
    skips: usize,
}

impl Index {
    fn new(config: IndexConfig, setup: &Setup<'_>) -> Result<Self, String> {
        if config.keys.is_empty() {
            return Err(r#"needs keys, such as {"data.v": 1}"#.into());
        }
        let mut name = Vec::new();
        for (path, kind) in &config.keys {
            match (kind.as_f64(), kind.as_str()) {
                (Some(direction), _) if direction != 0.0 => name.push(format!("{path}_{direction}")),
                (_, Some(kind)) if KINDS.contains(&kind) => name.push(format!("{path}_{kind}")),
                _ => setup.at("keys").at(path).refuse(format!("must be 1, -1 or one of {}", KINDS.join(", "))),
            }
        }
        let options = config.options.unwrap_or_default().into_iter();
        let (known, unknown): (Map<_, _>, Map<_, _>) = options.partition(|(key, _)| OPTIONS.contains(&key.as_str()));
        setup.at("options").read::<NoConfig>(&unknown.into());
        let mut spec = json!({ "key": config.keys, "name": name.join("_") });
        known.into_iter().for_each(|(key, value)| spec[key] = value);
        // By way of text, so that a partial filter can hold Extended JSON.
        match hvdf_formats::json::read_value(&spec.to_string()).map_err(|fault| fault.to_string())? {
            Bson::Document(spec) => Ok(Self { spec, skips: config.skips.map_or(0, Count::get) }),
            _ => Err("is not an index".into()),
        }
    }
}

struct EnsureIndexes(Vec<Index>);

#[async_trait]
impl Task for EnsureIndexes {
    async fn run(&self, context: &TaskContext) -> Result<String, Outage> {
        let names: Vec<_> = context.slices.iter().map(|id| context.channel.collection(*id)).collect();
        let uuids = uuids(context, &names).await?;
        let (mut built, mut faults) = (0, Vec::new());
        for (newer, name) in names.iter().rev().enumerate() {
            let Some(uuid) = uuids.get(name) else { continue };
            for Index { spec, .. } in self.0.iter().filter(|index| newer >= index.skips) {
                let command = doc! { "createIndexes": name, "indexes": [spec], "collectionUUID": uuid };
                match context.database.run_command(command).await {
                    Ok(reply) => built += usize::from(reply.get("numIndexesAfter") != reply.get("numIndexesBefore")),
                    Err(error) => match error_code(&error) {
                        Some(code) if SLICE_GONE.contains(&code) => break,
                        Some(_) => faults.push((spec.get_str("name").unwrap_or_default(), name, Outage::from(error))),
                        None => return Err(error.into()),
                    },
                }
            }
        }
        let Some((index, slice, cause)) = faults.first() else {
            return Ok(format!("checked {} slices, and built {built} indexes", names.len()));
        };
        let more = if faults.len() > 1 { format!(" (and {} more)", faults.len() - 1) } else { String::new() };
        let cause = shortened(&cause.to_string(), 600);
        Err(Outage::new(format!("cannot create the index {index} on {slice}{more}: {cause}")))
    }

    fn initial_indexes(&self) -> Vec<Document> {
        self.0.iter().filter(|index| index.skips == 0).map(|index| index.spec.clone()).collect()
    }
}

/// The UUID of each of these collections that exists.
async fn uuids(context: &TaskContext, names: &[String]) -> Result<HashMap<String, Bson>, Outage> {
    let (Some(first), Some(last)) = (names.iter().min(), names.iter().max()) else { return Ok(HashMap::default()) };
    let listed = context.database.list_collections().filter(doc! { "name": { "$gte": first, "$lte": last } }).await?;
    let uuids = listed.try_filter_map(async |entry| Ok(entry.info.uuid.map(|uuid| (entry.name, uuid.into()))));
    Ok(uuids.try_collect().await?)
}
