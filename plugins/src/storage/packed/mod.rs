//! `packed`: many samples a document, in compressed columns. To its users it is `raw` with `time_only` ids.
//! The blocks themselves are those of [`hvdf_columns`].
//!
//! A round inserts its samples as they come, in *fresh* blocks. The packer (`pack/`) later merges those into *runs*,
//! which are sorted by source and time, and lists the runs in the slice's *manifest*. Readers (`read/`) see both.
//!
//! A slice is a set: samples with equal id and source are one, however often they were written. So a replay needs no
//! position, and `fresh.rs` is all that exactly-once takes.

mod documents;
mod error;
mod fetch;
mod fresh;
mod key;
mod listing;
mod pack;
mod read;
mod sort;
mod write;

use std::sync::Arc;

use async_trait::async_trait;
use bson::oid::ObjectId;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::{ReadError, StorageReader, Window};
use hvdf_common::plugin::{
    ColumnBatch, IdFactory, NoConfig, RangeDeletion, Refusals, Registry, Setup, Storage, Upkeep,
};
use hvdf_common::record::Delete;
use hvdf_common::{Outage, Position, Sample};

use self::fetch::Fetcher;
use self::key::SampleId;
pub(super) use self::key::id_in_sort_key;
use self::pack::{Packer, Unpacked};
use super::{id_factory, refuse};

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["packed"], build);
}

fn build(_: NoConfig, setup: &Setup<'_>) -> Result<Arc<dyn Storage>, String> {
    let ids = id_factory(setup, None, "time_only")?;
    Ok(Arc::new(Packed { ids, packer: Arc::new(Packer::new(setup.settings())) }))
}

struct Packed {
    ids: Arc<dyn IdFactory>,
    packer: Arc<Packer>,
}

#[async_trait]
impl Storage for Packed {
    async fn store(&self, slice: &Slice, samples: &[Sample], refusals: &dyn Refusals) -> Result<(), Outage> {
        let (batch, refused) = ColumnBatch::from_samples(samples);
        refuse(refusals, refused).await?;
        self.store_columns(slice, &batch, refusals).await
    }

    fn prefers_columns(&self) -> bool {
        true
    }

    async fn store_columns(&self, slice: &Slice, batch: &ColumnBatch, refusals: &dyn Refusals) -> Result<(), Outage> {
        self.packer.await_catching_up(slice).await;
        let written = write::insert_fresh(slice, batch).await?;
        self.packer.note(slice, written.unpacked);
        refuse(refusals, written.refused).await
    }

    fn mixes_partitions(&self) -> bool {
        true
    }

    async fn delete(&self, slice: &Slice, delete: &Delete, _position: Position) -> Result<(), Outage> {
        // Any other value is no sample's id.
        if let Some(id) = delete.id.as_object_id() {
            write::insert_delete(slice, id).await?;
            self.packer.note(slice, Unpacked { weight: 0, documents: 1 });
        }
        Ok(())
    }

    async fn delete_range(&self, slice: &Slice, deletion: &mut RangeDeletion) -> Result<(), ReadError> {
        self.packer.delete_range(slice, deletion).await
    }

    async fn deleted_ids(&self, slice: &Slice, window: Window) -> Result<Vec<ObjectId>, ReadError> {
        let deleted = listing::deleted_in(&Fetcher::Writer(slice.clone()), window).await?;
        Ok(deleted.into_iter().map(SampleId::to_object_id).collect())
    }

    fn keeps_plain_samples(&self) -> bool {
        true
    }

    async fn holds(&self, slice: &Slice, sample: &Sample) -> Result<bool, Outage> {
        read::holds(slice, sample).await
    }

    fn reader(&self) -> Option<Arc<dyn StorageReader>> {
        Some(Arc::new(read::Reader))
    }

    fn id_factory(&self) -> &dyn IdFactory {
        &*self.ids
    }

    fn layout(&self) -> String {
        "packed samples".into()
    }

    fn takes_indexes(&self) -> bool {
        false
    }

    fn upkeep(&self) -> Option<Upkeep> {
        Some(Upkeep::new(pack::UPKEEP_PERIOD, self.packer.clone()))
    }
}
