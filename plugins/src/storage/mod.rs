//! The types of the `storage` slot, and what they share.

mod documents;
mod raw;
mod rollup;

use std::sync::Arc;

use bson::{Document, RawBson, RawBsonRef, RawDocumentBuf, doc};
use foldhash::HashMap;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::StorageReader;
use hvdf_common::plugin::{IdFactory, Refusals, Registry, Setup, Storage};
use hvdf_common::{Outage, Refusal, append_equality_key};
use serde_json::{Value, json};

/// `None` leaves the choice to the server.
const DEFAULT_COMPRESSION: Option<Compression> = None;

pub(crate) fn register(registry: &mut Registry) {
    raw::register(registry);
    rollup::register(registry);
}

/// A storage's own reader, or else that of the built-in storage whose documents it has.
pub fn reader_of(storage: &dyn Storage) -> Arc<dyn StorageReader> {
    storage.reader().unwrap_or_else(|| {
        let ids = storage.id_factory().shape();
        match storage.rollup() {
            Some(rollups) => rollup::read::reader(rollups, ids),
            None => raw::read::reader(ids),
        }
    })
}

/// A block compressor of MongoDB's storage engine.
#[derive(Debug, Clone, Copy, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum Compression {
    Snappy,
    Zstd,
    Zlib,
    None,
}

/// The options of `create` that ask for a compressor.
fn compression_options(asked: Option<Compression>) -> Document {
    let name = match asked.or(DEFAULT_COMPRESSION) {
        Some(Compression::Snappy) => "snappy",
        Some(Compression::Zstd) => "zstd",
        Some(Compression::Zlib) => "zlib",
        Some(Compression::None) => "none",
        None => return Document::new(),
    };
    doc! { "storageEngine": { "wiredTiger": { "configString": format!("block_compressor={name}") } } }
}

/// Builds a storage's `id_factory`.
fn id_factory(setup: &Setup<'_>, spec: Option<Value>, default: &str) -> Result<Arc<dyn IdFactory>, String> {
    let at = setup.at("id_factory");
    let built = at.build(&spec.unwrap_or_else(|| json!({ "type": default })));
    built.ok_or_else(|| "cannot be used without its id_factory".into())
}

pub(crate) fn equality_key(value: RawBsonRef<'_>) -> Vec<u8> {
    let mut key = Vec::new();
    append_equality_key(value, &mut key);
    key
}

/// Stored documents, to be looked up by MongoDB's equality of ids.
struct Found(HashMap<Vec<u8>, RawDocumentBuf>);

impl Found {
    async fn read(slice: &Slice, ids: &[RawBson]) -> Result<Self, Outage> {
        let mut found = HashMap::default();
        for document in slice.find_by_ids(ids).await? {
            if let Some(id) = document.get("_id")? {
                found.insert(equality_key(id), document);
            }
        }
        Ok(Self(found))
    }

    fn get(&self, id: &RawBson) -> Option<&RawDocumentBuf> {
        self.0.get(&equality_key(id.as_raw_bson_ref()))
    }
}

/// Hands over refusals, if there are any.
async fn refuse(refusals: &dyn Refusals, mut refused: Vec<Refusal>) -> Result<(), Outage> {
    if refused.is_empty() {
        return Ok(());
    }
    refused.sort_by_key(|refusal| refusal.position);
    refusals.refuse(refused).await
}
