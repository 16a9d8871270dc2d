//! Fetches a slice's documents. Blocks and directories never change, so query keeps some in memory.

use std::ops::Deref;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bson::{Document, RawDocument, RawDocumentBuf, doc};
use foldhash::HashMap;
use futures_util::TryStreamExt;
use hvdf_columns::{Block, Damage};
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::{ReadError, SliceSelection, Window};
use mongodb::Collection;
use mongodb::options::Hint;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::documents::{Directory, Run};
use super::error::Error;
use super::key::{SourceHash, source_hashes};

const BLOCK_CACHE_BYTES: u64 = 32 << 20;
const DIRECTORY_CACHE_BYTES: u64 = 8 << 20;
const CACHED_ITEMS: usize = 1024;
/// How many blocks one command asks for. They are mostly some tens of kilobytes each, and at most about 2 MiB.
pub(super) const BLOCKS_A_FETCH: usize = 32;

/// A cached item's key is its collection's namespace and its id.
type SharedCache<T> = LazyLock<Cache<String, Arc<T>, ByMemory>>;
static BLOCKS: SharedCache<StoredBlock> =
    LazyLock::new(|| Cache::with_weighter(CACHED_ITEMS, BLOCK_CACHE_BYTES, ByMemory));
static DIRECTORIES: SharedCache<Directory> =
    LazyLock::new(|| Cache::with_weighter(CACHED_ITEMS, DIRECTORY_CACHE_BYTES, ByMemory));

#[derive(Clone)]
struct ByMemory;

impl Weighter<String, Arc<StoredBlock>> for ByMemory {
    fn weight(&self, key: &String, stored: &Arc<StoredBlock>) -> u64 {
        (2 * key.len() + stored.memory_bytes() + size_of_val(&stored.source_hashes[..])) as u64
    }
}

impl Weighter<String, Arc<Directory>> for ByMemory {
    fn weight(&self, key: &String, directory: &Arc<Directory>) -> u64 {
        (2 * key.len() + directory.blocks.iter().map(|entry| entry.memory_bytes()).sum::<usize>()) as u64
    }
}

/// A block, and where it is stored.
pub(super) struct StoredBlock {
    pub(super) id: String,
    /// One for each of its sources.
    pub(super) source_hashes: Vec<SourceHash>,
    collection: String,
    block: Block,
}

impl Deref for StoredBlock {
    type Target = Block;

    fn deref(&self) -> &Block {
        &self.block
    }
}

impl StoredBlock {
    pub(super) fn window(&self) -> Window {
        Window { first: self.first, last: self.last }
    }

    /// Decodes something of the block, and names the block if it is damaged.
    pub(super) fn decode<T>(&self, decode: impl FnOnce(&Block) -> Result<T, Damage>) -> Result<T, ReadError> {
        decode(&self.block).map_err(|damage| damaged(&self.collection, &self.id, &damage))
    }
}

fn damaged(collection: &str, id: &str, damage: &Damage) -> ReadError {
    ReadError::unexpected(format!("the block {id} of {collection} is damaged: {damage}"))
}

#[derive(Clone)]
pub(super) enum Fetcher {
    /// Reads behind the writer's fence, and caches nothing.
    Writer(Slice),
    Query {
        collection: Collection<RawDocumentBuf>,
        max_time: Duration,
        may_cache: bool,
    },
}

impl Fetcher {
    pub(super) fn of(selection: &SliceSelection) -> Self {
        let SliceSelection { collection, max_time, may_cache, .. } = selection;
        Self::Query { collection: collection.clone(), max_time: *max_time, may_cache: *may_cache }
    }

    pub(super) fn collection_name(&self) -> &str {
        match self {
            Self::Writer(slice) => slice.name(),
            Self::Query { collection, .. } => collection.name(),
        }
    }

    /// The documents that match, read in the order of their ids. An empty projection gives them whole.
    pub(super) async fn find(&self, filter: Document, projection: Document) -> Result<Vec<RawDocumentBuf>, ReadError> {
        match self {
            Self::Writer(slice) => Ok(slice.scan_ids(filter, projection).await?),
            Self::Query { collection, max_time, .. } => {
                let find =
                    collection.find(filter).projection(projection).max_time(*max_time).batch_size(i32::MAX as u32);
                let cursor = find.sort(doc! { "_id": 1 }).hint(Hint::Keys(doc! { "_id": 1 })).await?;
                Ok(cursor.try_collect().await?)
            }
        }
    }

    /// The blocks that have these ids, in their order.
    pub(super) async fn blocks(&self, ids: &[String]) -> Result<Vec<Arc<StoredBlock>>, Error> {
        self.fetch(&BLOCKS, ids, |id, document| {
            let block = Block::parse(document)?;
            let source_hashes = source_hashes(&block.sources);
            Ok(StoredBlock { id: id.to_owned(), source_hashes, collection: self.collection_name().to_owned(), block })
        })
        .await
    }

    pub(super) async fn directory(&self, run: &Run) -> Result<Arc<Directory>, Error> {
        Ok(self.directories(&[run]).await?.remove(0))
    }

    pub(super) async fn directories(&self, runs: &[&Run]) -> Result<Vec<Arc<Directory>>, Error> {
        let ids: Vec<String> = runs.iter().map(|run| Run::directory_id(run.id)).collect();
        self.fetch(&DIRECTORIES, &ids, |_, document| Ok(bson::deserialize_from_slice(document.as_bytes())?)).await
    }

    async fn fetch<T>(
        &self,
        cache: &SharedCache<T>,
        ids: &[String],
        parse: impl Fn(&str, &RawDocument) -> Result<T, Damage>,
    ) -> Result<Vec<Arc<T>>, Error>
    where
        ByMemory: Weighter<String, Arc<T>>,
    {
        let namespace = match self {
            Self::Query { collection, may_cache: true, .. } => Some(collection.namespace()),
            _ => None,
        };
        let cache_key = |id: &str| namespace.as_ref().map(|namespace| format!("{namespace}${id}"));
        let mut found: HashMap<String, Arc<T>> = HashMap::default();
        let mut missing = Vec::new();
        for id in ids {
            match cache_key(id).and_then(|key| cache.get(&key)) {
                Some(cached) => _ = found.insert(id.clone(), cached),
                None => missing.push(id),
            }
        }
        for chunk in missing.chunks(BLOCKS_A_FETCH) {
            for document in self.find(doc! { "_id": { "$in": chunk } }, Document::new()).await? {
                let id = document.get_str("_id")?;
                let item =
                    Arc::new(parse(id, &document).map_err(|damage| damaged(self.collection_name(), id, &damage))?);
                if let Some(key) = cache_key(id) {
                    cache.insert(key, item.clone());
                }
                found.insert(id.to_owned(), item);
            }
        }
        ids.iter().map(|id| found.get(id).cloned().ok_or_else(|| Error::Gone(id.clone()))).collect()
    }
}
