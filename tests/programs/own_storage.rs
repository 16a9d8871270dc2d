//! hvdf with two storages of its own, written against the `hvdf` library alone, for the end-to-end tests.
//!
//! `blocks` takes its batches as columns, and keeps many samples in a document. It brings its own reader, and an upkeep that merges a slice's
//! blocks into one. It is built to be short, not fast: each read rebuilds every block in its window, and nothing bounds
//! a block's size.
//!
//! `wrapped` forwards to another storage, but not its reader, so it is read by the defaults.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::process::ExitCode;
use std::sync::Arc;

use hvdf::bson::oid::ObjectId;
use hvdf::bson::{self, Bson, Document, RawBson, RawDocumentBuf, doc};
use hvdf::mongodb::Database;
use hvdf::plugin::read::{
    Batches, Order, ReadError, SampleBatch, SampleBatches, SampleRequest, SliceSelection, SortKey, StorageReader,
};
use hvdf::plugin::{ColumnBatch, IdFactory, NoConfig, Refusals, RollupShape, Storage, Task, TaskContext, Upkeep};
use hvdf::serde_json::{Value, json};
use hvdf::{App, Delete, Outage, Period, Position, Sample, Slice, Timestamp, Written, async_trait};

fn main() -> ExitCode {
    let mut app = App::new();
    app.registry()
        .register::<dyn Storage, NoConfig>(&["blocks"], |_, setup| {
            let ids = setup.build(&json!({"type": "time_only"})).ok_or("needs time_only ids")?;
            Ok(Arc::new(Blocks { ids }))
        })
        .register::<dyn Storage, WrappedConfig>(&["wrapped"], |WrappedConfig { inner }, setup| {
            Ok(Arc::new(Wrapped(setup.at("inner").build(&inner).ok_or("needs an inner storage")?)))
        });
    app.run()
}

/// A slice holds blocks, and a document `{deleted: ID}` for each delete. A replay adds a block that repeats samples,
/// and readers see each id once.
struct Blocks {
    ids: Arc<dyn IdFactory>,
}

#[async_trait]
impl Storage for Blocks {
    async fn store(&self, _slice: &Slice, _samples: &[Sample], _refusals: &dyn Refusals) -> Result<(), Outage> {
        Err(Outage::new("the writer should have passed columns"))
    }

    fn prefers_columns(&self) -> bool {
        true
    }

    async fn store_columns(&self, slice: &Slice, batch: &ColumnBatch, _refusals: &dyn Refusals) -> Result<(), Outage> {
        insert(slice, &encode_block(batch)?).await
    }

    async fn delete(&self, slice: &Slice, delete: &Delete, _position: Position) -> Result<(), Outage> {
        // Each partition has a copy of the delete.
        let upsert = doc! {"q": {"_id": delete.request}, "u": {"deleted": &delete.id}, "upsert": true};
        all_written(&slice.update(&[&upsert.to_vec()?]).await?)
    }

    fn reader(&self) -> Option<Arc<dyn StorageReader>> {
        Some(Arc::new(BlockReader))
    }

    fn upkeep(&self) -> Option<Upkeep> {
        Some(Upkeep::new(Period::from_millis(300)?, Arc::new(MergeBlocks)))
    }

    fn id_factory(&self) -> &dyn IdFactory {
        &*self.ids
    }

    fn layout(&self) -> String {
        "blocks".into()
    }
}

async fn insert(slice: &Slice, document: &Document) -> Result<(), Outage> {
    all_written(&slice.insert(&[&document.to_vec()?]).await?)
}

fn all_written(written: &Written) -> Result<(), Outage> {
    written.errors.first().map_or(Ok(()), |error| Err(Outage::new(error.to_string())))
}

/// `{first, last, samples}`: the block's times, and its samples.
fn encode_block(batch: &ColumnBatch) -> Result<Document, Outage> {
    let times = || (0..batch.len()).map(|index| batch.ts(index).millis());
    let samples = batch.to_samples().into_iter().map(|sample| Document::try_from(sample.document()));
    Ok(doc! {"first": times().min(), "last": times().max(), "samples": samples.collect::<Result<Vec<_>, _>>()?})
}

fn decode_block(block: &Document) -> bson::error::Result<Vec<Document>> {
    Ok(block.get_array("samples")?.iter().filter_map(Bson::as_document).cloned().collect())
}

/// Inserts the merged block before it deletes the others, so that no reader misses a sample.
struct MergeBlocks;

#[async_trait]
impl Task for MergeBlocks {
    async fn run(&self, context: &TaskContext) -> Result<String, Outage> {
        for id in &context.slices {
            let Some(slice) = context.open_slice(*id).await? else { continue };
            let blocks = slice.find(doc! {"samples": {"$exists": true}}, 100).await?;
            if blocks.len() < 2 {
                continue;
            }
            let mut samples = Vec::new();
            for block in &blocks {
                for sample in decode_block(&Document::try_from(&**block)?)? {
                    samples.extend(Sample::new(sample.to_vec()?.into(), Position::default()));
                }
            }
            insert(&slice, &encode_block(&ColumnBatch::from_samples(&samples).0)?).await?;
            for block in &blocks {
                all_written(&slice.delete_one(doc! {"_id": block.get_object_id("_id")?}).await?)?;
            }
        }
        Ok("each slice has one block".into())
    }
}

struct BlockReader;

#[async_trait]
impl StorageReader for BlockReader {
    async fn samples(&self, selection: &SliceSelection, request: &SampleRequest) -> Result<SampleBatches, ReadError> {
        let bounds = (as_map_key(&selection.lower)?, as_map_key(&selection.upper)?);
        let stored = read_blocks(selection).await?.into_iter();
        let selected = stored.filter(|(key, _)| selection.window.contains(key.0) && bounds.contains(key));
        let mut samples: Vec<_> = selected.map(|(_, sample)| sample).collect();
        if request.order == Order::NewestFirst {
            samples.reverse();
        }
        let database = selection.collection.client().database(&selection.collection.namespace().db);
        let left = request.limit.unwrap_or(u64::MAX);
        let (selection, request) = (selection.clone(), request.clone());
        Ok(Box::new(FilteredSamples { samples: samples.into_iter(), left, database, selection, request }))
    }
}

/// A sample's time and id.
type MapKey = (i64, ObjectId);

fn as_map_key(bound: &Bound<SortKey>) -> Result<Bound<MapKey>, ReadError> {
    let foreign = || ReadError::BadRequest(vec!["cursor: it is not one of this channel's".into()]);
    let map_key = |key: &SortKey| key.id.as_object_id().map(|id| (key.ts, id)).ok_or_else(foreign);
    Ok(match bound {
        Bound::Included(key) => Bound::Included(map_key(key)?),
        Bound::Excluded(key) => Bound::Excluded(map_key(key)?),
        Bound::Unbounded => Bound::Unbounded,
    })
}

/// The samples of the blocks that overlap the window, without the deleted ones.
async fn read_blocks(selection: &SliceSelection) -> Result<BTreeMap<MapKey, Document>, ReadError> {
    let overlaps = doc! {"first": {"$lte": selection.window.last}, "last": {"$gte": selection.window.first}};
    let find = selection.collection.find(doc! {"$or": [overlaps, {"deleted": {"$exists": true}}]});
    let mut cursor = find.max_time(selection.max_time).await?;
    let (mut samples, mut deleted) = (BTreeMap::new(), Vec::new());
    while cursor.advance().await? {
        let document = Document::try_from(cursor.current())?;
        if let Ok(id) = document.get_object_id("deleted") {
            deleted.push(id);
            continue;
        }
        for sample in decode_block(&document)? {
            samples.insert((sample.get_i64("ts")?, sample.get_object_id("_id")?), sample);
        }
    }
    samples.retain(|(_, id), _| !deleted.contains(id));
    Ok(samples)
}

/// Sends rebuilt samples to MongoDB, a batch at a time, which applies the sources, the filter and the projection.
struct FilteredSamples {
    samples: std::vec::IntoIter<Document>,
    /// How far it is from the request's limit.
    left: u64,
    database: Database,
    selection: SliceSelection,
    request: SampleRequest,
}

#[async_trait]
impl Batches<SampleBatch> for FilteredSamples {
    async fn next_batch(&mut self) -> Result<Option<SampleBatch>, ReadError> {
        const KEY_FIELDS: [&str; 2] = ["_id", "ts"];
        let candidates: Vec<_> = self.samples.by_ref().take(self.request.batch_samples as usize).collect();
        if candidates.is_empty() || self.left == 0 {
            return Ok(None);
        }
        let mut stages = vec![doc! {"$documents": {"$literal": candidates}}];
        stages.extend(self.selection.sources.as_deref().map(|sources| doc! {"$match": {"source": {"$in": sources}}}));
        stages.extend(self.selection.filter.as_deref().map(|filter| doc! {"$match": filter}));
        let projection = self.request.projection.spec_keeping(&KEY_FIELDS);
        if !projection.is_empty() {
            stages.push(doc! {"$project": projection});
        }
        let mut cursor = self.database.aggregate(stages).max_time(self.selection.max_time).await?;
        let (mut samples, mut keys) = (Vec::new(), Vec::new());
        while self.left > 0 && cursor.advance().await? {
            let mut sample = Document::try_from(cursor.current())?;
            keys.push(SortKey { ts: sample.get_i64("ts")?, id: sample.get_object_id("_id")?.into() });
            for hidden in KEY_FIELDS.iter().filter(|field| !self.request.projection.shows(field)) {
                sample.remove(hidden);
            }
            samples.push(RawDocumentBuf::try_from(&sample)?);
            self.left -= 1;
        }
        Ok(Some(SampleBatch::new(samples.into_iter().collect(), move |index| Ok(keys[index].clone()))))
    }
}

#[derive(serde::Deserialize)]
struct WrappedConfig {
    inner: Value,
}

struct Wrapped(Arc<dyn Storage>);

#[async_trait]
impl Storage for Wrapped {
    async fn store(&self, slice: &Slice, samples: &[Sample], refusals: &dyn Refusals) -> Result<(), Outage> {
        self.0.store(slice, samples, refusals).await
    }

    async fn delete(&self, slice: &Slice, delete: &Delete, position: Position) -> Result<(), Outage> {
        self.0.delete(slice, delete, position).await
    }

    fn id_factory(&self) -> &dyn IdFactory {
        self.0.id_factory()
    }

    fn layout(&self) -> String {
        self.0.layout()
    }

    fn id_of(&self, sample: &Sample) -> RawBson {
        self.0.id_of(sample)
    }

    fn document_time(&self, ts: Timestamp) -> Timestamp {
        self.0.document_time(ts)
    }

    fn rollup(&self) -> Option<&RollupShape> {
        self.0.rollup()
    }
}
