//! A range delete, as a storage applies it to one slice.

use std::ops::Bound;
use std::sync::Arc;

use bson::Bson;
use bson::oid::ObjectId;

use super::read::{Order, Projection, ReadError, SampleRequest, SliceSelection, StorageReader};
use crate::mongo::{MongoDb, RangeDelete};
use crate::{ChannelKey, Outage, Position};

/// What one call of [`RangeDeletion::next_ids`] gives at most.
const PAGE_IDS: u64 = 10_000;
const PAGE_BYTES: usize = 2 << 20;

/// The samples that a range delete removes from one slice. Writers store nothing in its range until it has ended, and
/// afterwards no replay brings them back.
pub struct RangeDeletion {
    /// What is left to remove.
    pub selection: SliceSelection,
    /// The same in each attempt.
    pub request: ObjectId,
    /// For each partition, the first position that it must leave alone.
    pub cut: Vec<Position>,
    reader: Arc<dyn StorageReader>,
    mongo: MongoDb,
    key: ChannelKey,
}

impl RangeDeletion {
    #[doc(hidden)]
    pub fn new(
        delete: &RangeDelete,
        selection: SliceSelection,
        reader: Arc<dyn StorageReader>,
        mongo: MongoDb,
        key: ChannelKey,
    ) -> Self {
        let cut = delete.cut.iter().map(|point| point.position).collect();
        Self { selection, request: delete.id, cut, reader, mongo, key }
    }

    /// Fails if another writer has ended the delete. Call it between reading what to remove and removing it: a writer that
    /// was frozen could otherwise find the samples that were sent again since.
    pub async fn confirm(&self) -> Result<(), Outage> {
        match self.mongo.catalog_entry(&self.key).await?.range_deletes.first() {
            Some(first) if first.id == self.request => Ok(()),
            _ => Err(Outage::stale("another writer has ended the range delete")),
        }
    }

    /// The ids of the next samples, confirmed. `None` at the end.
    pub async fn next_ids(&mut self) -> Result<Option<Vec<Bson>>, ReadError> {
        let mut request = SampleRequest::new(Order::OldestFirst);
        (request.projection, request.limit) = (Projection::only_id(), Some(PAGE_IDS));
        request.batch_samples = PAGE_IDS;
        let mut batches = self.reader.samples(&self.selection, &request).await?;
        let (mut ids, mut bytes) = (Vec::new(), 0);
        while ids.is_empty() {
            let Some(batch) = batches.next_batch().await? else { return Ok(None) };
            for sample in batch.samples().iter() {
                bytes += sample.as_bytes().len();
                if bytes > PAGE_BYTES && !ids.is_empty() {
                    break;
                }
                ids.push(sample.get("_id")?.ok_or_else(|| ReadError::unexpected("a sample has no id"))?.try_into()?);
            }
            if let Some(last) = ids.len().checked_sub(1) {
                let last = batch.key(last)?;
                self.selection.window.first = last.ts;
                self.selection.lower = Bound::Excluded(last);
            }
        }
        self.confirm().await?;
        Ok(Some(ids))
    }
}
