//! The types of the `storage` slot, and what they share.

mod documents;
mod packed;
mod raw;
mod rollup;

use std::sync::Arc;

use bson::{Document, RawBson, RawDocumentBuf, doc};
use foldhash::HashMap;
use hvdf_common::mongo::{Slice, Written};
use hvdf_common::plugin::read::StorageReader;
use hvdf_common::plugin::{IdFactory, Refusals, Registry, Setup, Storage};
use hvdf_common::{Outage, Refusal, equality_key};
use serde_json::{Value, json};

/// `None` leaves the choice to the server.
const DEFAULT_COMPRESSION: Option<Compression> = None;
/// A storage reads and writes documents in chunks of at most this many, and about this many bytes.
const CHUNK_DOCUMENTS: usize = 1000;
const CHUNK_BYTES: usize = 4 << 20;
/// The stored documents of a chunk can be far larger than expected. Past this, the chunk is halved.
const MAX_FOUND_BYTES: usize = 4 * CHUNK_BYTES;

pub(crate) fn register(registry: &mut Registry) {
    raw::register(registry);
    packed::register(registry);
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

/// Stored documents, to be looked up by MongoDB's equality of ids.
struct Found(HashMap<Vec<u8>, RawDocumentBuf>);

impl Found {
    /// Reads the documents of as many of `count` items as fit in memory, from the first on, and says how many items that
    /// is: at least one. `ids_of_first` gives the ids of a number of items.
    async fn read_leading(
        slice: &Slice,
        mut count: usize,
        ids_of_first: impl Fn(usize) -> Vec<RawBson>,
    ) -> Result<(Self, usize), Outage> {
        let documents = loop {
            let max_bytes = if count > 1 { MAX_FOUND_BYTES } else { usize::MAX };
            match slice.find_by_ids_up_to(&ids_of_first(count), max_bytes).await? {
                Some(documents) => break documents,
                None => count /= 2,
            }
        };
        let mut found = HashMap::default();
        for document in documents {
            if let Some(id) = document.get("_id")? {
                found.insert(equality_key(id), document);
            }
        }
        Ok((Self(found), count))
    }

    fn get(&self, id: &RawBson) -> Option<&RawDocumentBuf> {
        self.0.get(&equality_key(id.as_raw_bson_ref()))
    }
}

/// How many of the next documents make a chunk, given their sizes: at least one.
fn chunk_length(sizes: impl Iterator<Item = usize>) -> usize {
    let mut bytes = 0;
    let fitting = sizes.take(CHUNK_DOCUMENTS).take_while(|size| {
        bytes += size;
        bytes <= CHUNK_BYTES
    });
    fitting.count().max(1)
}

/// Makes a dead letter of a delete that MongoDB has refused.
fn check_deleted(written: &Written) -> Result<(), Outage> {
    match written.errors.first() {
        Some(error) => Err(Outage::refusal(format!("the document cannot be deleted: {error}"))),
        None => Ok(()),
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
