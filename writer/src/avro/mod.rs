//! Avro records in the schema registry's framing: five bytes that name a schema, and one datum. Each becomes JSON, to which
//! the reading options apply as to any other.

mod registry;
mod schema;
mod value;

use std::collections::HashMap;
use std::sync::Arc;

use bson::oid::ObjectId;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{Outage, catch_panic};
use hvdf_formats::split_registry_prefix;
use hvdf_runtime::settings::Settings;
use parking_lot::Mutex;
use serde::de::IgnoredAny;

use self::registry::{JSON_SCHEMA, Registered, Registry};
pub(crate) use self::schema::{AvroReader, AvroSchema};

/// Of the schemas' text. Past this the cache starts afresh.
const CACHE_BYTES: usize = 4 << 20;

/// What a schema's id stands for.
#[derive(Clone)]
pub(crate) enum Found {
    Avro(Arc<AvroSchema>),
    /// A JSON Schema. Its records are read as any other JSON.
    Json,
    /// Why the records that name it are dead letters.
    Unusable(String),
}

#[inline]
pub(crate) fn starts_like_json(body: &[u8]) -> bool {
    matches!(body.trim_ascii_start(), [b'{' | b'[', ..])
}

/// The schema's id and the datum, where a record has the registry's prefix and no strict JSON behind it.
#[inline]
pub(crate) fn split_binary(record: &[u8]) -> Option<(u32, &[u8])> {
    let (id, body) = split_registry_prefix(record)?;
    // A datum can start with any byte, so only the whole tells.
    let is_json = starts_like_json(body) && serde_json::from_slice::<IgnoredAny>(body).is_ok();
    (!is_json).then_some((id, body))
}

/// Finds schemas by their ids.
pub(crate) struct Schemas {
    registry: Option<Registry>,
    cache: Mutex<Cache>,
}

#[derive(Default)]
struct Cache {
    /// By the channel's incarnation too, since a schema that is here has its copy among that channel's metadata.
    schemas: HashMap<(Option<ObjectId>, u32), Found>,
    bytes: usize,
}

impl Schemas {
    pub(crate) fn new(settings: &Settings) -> anyhow::Result<Self> {
        let registry = settings.kafka.schema_registry.as_ref().map(Registry::new).transpose()?;
        Ok(Self { registry, cache: Mutex::default() })
    }

    /// `None` where there is neither a registry nor a copy.
    pub(crate) async fn find(&self, mongo: &MongoDb, entry: &CatalogEntry, id: u32) -> Result<Option<Found>, Outage> {
        if let Some(found) = self.cache.lock().schemas.get(&(entry.incarnation, id)) {
            return Ok(Some(found.clone()));
        }
        let registered = match &self.registry {
            Some(registry) => registry.schema(id).await?,
            None => Registered::Unknown,
        };
        let text = match registered {
            Registered::Usable(text) => {
                mongo.save_schema(&entry.key, id, &text).await?;
                text
            }
            Registered::Unusable(reason) => {
                return Ok(Some(self.keep(entry, id, reason.len(), Found::Unusable(reason))));
            }
            Registered::Unknown => match mongo.schema(&entry.key, id).await? {
                Some(copy) => copy,
                // Not kept, since it may be registered at any moment.
                None => {
                    return Ok(self
                        .registry
                        .as_ref()
                        .map(|_| Found::Unusable(format!("the schema registry does not know the schema {id}"))));
                }
            },
        };
        let bytes = text.schema.len() + text.references.iter().map(String::len).sum::<usize>();
        let found = match text.schema.as_str() {
            JSON_SCHEMA => Found::Json,
            _ => match catch_panic(|| AvroSchema::parse(&text)).flatten() {
                Ok(schema) => Found::Avro(Arc::new(schema)),
                Err(cause) => Found::Unusable(format!("the Avro schema {id} cannot be used: {cause}")),
            },
        };
        Ok(Some(self.keep(entry, id, bytes, found)))
    }

    fn keep(&self, entry: &CatalogEntry, id: u32, bytes: usize, found: Found) -> Found {
        let mut cache = self.cache.lock();
        if cache.bytes > CACHE_BYTES {
            *cache = Cache::default();
        }
        cache.bytes += bytes;
        cache.schemas.insert((entry.incarnation, id), found.clone());
        found
    }
}
