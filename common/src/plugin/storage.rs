//! The `storage` slot: how samples become documents. [`read`](super::read) has the way back.

use std::sync::Arc;

use async_trait::async_trait;
use bson::oid::ObjectId;
use bson::{Bson, Document, RawBson};
use hvdf_formats::{Timestamp, json};

use super::read::{ReadError, StorageReader, Window};
use super::{ColumnBatch, IdFactory, IdShape, RangeDeletion, Task};
use crate::mongo::Slice;
use crate::record::Delete;
use crate::{Outage, Period, Position, Refusal, Sample};

/// Exactly-once rests on one rule here: storing a sample again, in any other batch and at any later time, also beside
/// another writer that stores it too, must change nothing. The sample's position is what tells a replay.
#[async_trait]
pub trait Storage: Send + Sync {
    /// Stores samples that belong in `slice`. They come in order, and from one partition unless the storage
    /// [mixes them](Self::mixes_partitions).
    ///
    /// On `Ok`, each is journaled or has been handed to `refusals`. A sample that a later replay would skip must
    /// be handed over before the write that makes it so.
    async fn store(&self, slice: &Slice, samples: &[Sample], refusals: &dyn Refusals) -> Result<(), Outage>;

    /// Whether the writer should always call [`store_columns`](Self::store_columns) in place of [`store`](Self::store).
    /// The channel's `topic.format` is then `columns` by default.
    fn prefers_columns(&self) -> bool {
        false
    }

    /// Whether the writer should call it at least for samples that have come through Kafka as columns.
    fn takes_columns(&self) -> bool {
        self.prefers_columns()
    }

    /// The same as [`store`](Self::store), for a batch that comes as columns.
    async fn store_columns(&self, slice: &Slice, batch: &ColumnBatch, refusals: &dyn Refusals) -> Result<(), Outage> {
        self.store(slice, &batch.to_samples(), refusals).await
    }

    /// Whether it folds many samples into one summary. A sample then has no stored id of its own, and the writer makes
    /// larger batches.
    fn summarizes(&self) -> bool {
        self.rollup().is_some()
    }

    /// Whether [`store`](Self::store) may get the samples of several partitions at once, merged by their generated ids.
    /// Each partition's keep their order.
    fn mixes_partitions(&self) -> bool {
        false
    }

    /// Applies one partition's copy of a delete, which stands at `position`. Where MongoDB refuses it for good, answer
    /// [`Outage::refusal`], which makes it a dead letter.
    async fn delete(&self, slice: &Slice, delete: &Delete, position: Position) -> Result<(), Outage>;

    /// Deletes the documents that have these ids, unless they came at or after the `cut` in their partition. By default
    /// each is a [`delete`](Self::delete) that stands just before the cut in every partition.
    async fn delete_many(
        &self,
        slice: &Slice,
        ids: &[Bson],
        request: ObjectId,
        cut: &[Position],
    ) -> Result<(), Outage> {
        let mut positions: Vec<_> = cut.iter().filter_map(|position| position.end_of_record_before()).collect();
        if positions.is_empty() {
            positions.push(Position::default());
        }
        for id in ids {
            for position in &positions {
                self.delete(slice, &Delete { id: id.clone(), request }, *position).await?;
            }
        }
        Ok(())
    }

    /// Applies a range delete to one slice. After a crash it is called again. By default it reads the ids, a page at a
    /// time, for [`delete_many`](Self::delete_many).
    async fn delete_range(&self, slice: &Slice, deletion: &mut RangeDeletion) -> Result<(), ReadError> {
        while let Some(ids) = deletion.next_ids().await? {
            self.delete_many(slice, &ids, deletion.request, &deletion.cut).await?;
        }
        Ok(())
    }

    /// The ids of a window that it remembers as deleted, apart from its documents. A conversion keeps them for replays.
    #[doc(hidden)]
    async fn deleted_ids(&self, _slice: &Slice, _window: Window) -> Result<Vec<ObjectId>, ReadError> {
        Ok(Vec::new())
    }

    /// Whether it keeps each sample whole under its `time_only` id, and needs no position to know a replay. A channel
    /// can be converted from one such storage to another.
    fn keeps_plain_samples(&self) -> bool {
        false
    }

    /// Whether a sample can change an earlier one that has its id.
    #[doc(hidden)]
    fn takes_corrections(&self) -> bool {
        false
    }

    /// Whether the sample is stored already. The writer asks where an interceptor refuses a sample that an earlier
    /// configuration may have let through, so that none is both stored and a dead letter.
    async fn holds(&self, _slice: &Slice, _sample: &Sample) -> Result<bool, Outage> {
        Ok(false)
    }

    /// How the storage's samples are read. It is called for each request, and should do no I/O.
    ///
    /// With `None`, each document is read as one sample, the way `raw` stores it; or, where there is a
    /// [`rollup`](Self::rollup), the way `rollup` does. A storage that wraps another should forward this.
    fn reader(&self) -> Option<Arc<dyn StorageReader>> {
        None
    }

    fn id_factory(&self) -> &dyn IdFactory;

    /// Text that differs whenever documents or their ids would. A channel that has data changes it only by a conversion.
    fn layout(&self) -> String;

    /// The `_id` of the document that holds the sample: what a POST answers.
    fn id_of(&self, sample: &Sample) -> RawBson {
        self.id_factory().id(sample)
    }

    /// Appends [`id_of`](Self::id_of) as JSON, or says why no document can have that id. Ingest asks for each sample,
    /// so a storage may take a shorter way to the same text.
    fn write_id(&self, sample: &Sample, out: &mut Vec<u8>) -> Result<(), String> {
        match self.id_of(sample) {
            RawBson::Array(_) | RawBson::RegularExpression(_) | RawBson::Undefined => {
                Err("MongoDB takes no array, regular expression or undefined as an _id".into())
            }
            id => json::write_value(id.as_raw_bson_ref(), out).map_err(|fault| fault.to_string()),
        }
    }

    /// Whether [`write_id`](Self::write_id) can fail. If not, ingest skips it for a client that wants no ids back.
    fn may_refuse_id(&self) -> bool {
        self.id_factory().shape() == IdShape::Custom
    }

    /// Reads an id from the URL of a `DELETE`, as a POST or a GET spelled it. The `Err` says what an id looks like.
    fn parse_id(&self, text: &str) -> Result<Bson, String> {
        self.id_factory().shape().parse(text)
    }

    /// The time of the document that holds a sample of this time, which picks the slice.
    fn document_time(&self, ts: Timestamp) -> Timestamp {
        ts
    }

    /// What the documents summarise, where they are rollups.
    fn rollup(&self) -> Option<&RollupShape> {
        None
    }

    /// Options of the `create` command for a new slice.
    fn collection_options(&self) -> Document {
        Document::new()
    }

    /// Indexes that a slice gets before its first write, each as `createIndexes` takes it.
    fn initial_indexes(&self) -> Vec<Document> {
        Vec::new()
    }

    /// Whether an index on samples' fields has anything to index. If not, a PUT with a task that makes one is refused.
    fn takes_indexes(&self) -> bool {
        true
    }

    /// Periodic work that the storage needs, such as merging small documents.
    fn upkeep(&self) -> Option<Upkeep> {
        None
    }
}

/// A storage's own task. Writers run it like a configured one: one writer at a time, under a lease. The channel's
/// state lists it among the tasks as [`Upkeep::TASK_NAME`].
#[derive(Clone)]
#[non_exhaustive]
pub struct Upkeep {
    pub period: Period,
    pub task: Arc<dyn Task>,
}

impl Upkeep {
    pub const TASK_NAME: &str = "storage_upkeep";

    pub fn new(period: Period, task: Arc<dyn Task>) -> Self {
        Self { period, task }
    }
}

/// Takes the samples that a storage cannot store.
#[async_trait]
pub trait Refusals: Send + Sync {
    /// Returns once they are journaled as dead letters.
    async fn refuse(&self, refusals: Vec<Refusal>) -> Result<(), Outage>;

    /// Takes note of samples that have none of the fields which the storage summarizes, and so leave no trace. The
    /// channel's state counts each of them once, however often it is named here.
    fn note_without_fields(&self, _positions: &[Position]) {}

    /// Whether writers had got past this position before an operator reset the offsets.
    #[doc(hidden)]
    async fn is_replay(&self, _position: Position) -> Result<bool, Outage> {
        Ok(false)
    }
}

/// What readers need to know of a channel's rollups.
#[derive(Debug, Clone)]
pub struct RollupShape {
    pub period: Period,
    pub fields: Vec<RollupField>,
}

/// One operation on one field: its result stands at `{path}.{key}`, or under each number of a document at `path`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RollupField {
    /// Such as `data.v`.
    pub path: String,
    /// Such as `max`.
    pub key: String,
}
