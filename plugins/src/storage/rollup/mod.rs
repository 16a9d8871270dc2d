//! `rollup`: one document for each source and period, which summarises its samples.
//!
//! For each batch, the writer reads the documents, adds in memory the samples that come after their stored positions,
//! and writes each back on condition that its revision is unchanged. If it has changed, the writer reads again. So no
//! sample counts twice, even after a replay or when a frozen writer wakes after losing its partition.

mod config;
mod document;
mod fold;
mod group;
mod input;
pub(super) mod read;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bson::oid::ObjectId;
use bson::{Bson, Document, RawBson, rawdoc};
use foldhash::HashSet;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::StorageReader;
use hvdf_common::plugin::{ColumnBatch, IdFactory, Refusals, Registry, RollupShape, Storage};
use hvdf_common::record::Delete;
use hvdf_common::{Outage, Position, Refusal, Sample, Timestamp};
use tokio::sync::RwLock;

use super::{Found, check_deleted, chunk_length, refuse};
use crate::ids::source_time_document;
use document::RollupDocument;
use fold::{Field, Folded, fold};
use group::Group;
use input::Columns;

/// The size to expect before any of a channel's documents has been seen. It makes the first chunk a small one.
const FIRST_DOCUMENT_BYTES: usize = 128 << 10;
/// Leaves room for the command around it below MongoDB's 16 MiB.
const MAX_STATEMENT_BYTES: usize = 15 << 20;
/// Lost races in a row, after which the round fails and starts again from the stored progress.
const MAX_ATTEMPTS: u32 = 50;
const MAX_PAUSE: Duration = Duration::from_millis(100);

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["rollup", "com.mongodb.hvdf.interceptors.RollupStorageInterceptor"], config::build);
}

struct Rollup {
    shape: RollupShape,
    fields: Vec<Field>,
    ids: Arc<dyn IdFactory>,
    options: Document,
    /// First attempts share it. A retry holds it alone, so that it cannot lose again to another partition of this process.
    write_lock: RwLock<()>,
    /// The size of the latest chunk's largest document; 0 before the first.
    document_bytes: AtomicUsize,
}

/// A document's write, and the samples that it adds.
struct Write<'a> {
    group: Group<'a>,
    replaces: bool,
    statement: Vec<u8>,
}

#[async_trait]
impl Storage for Rollup {
    async fn store(&self, slice: &Slice, samples: &[Sample], refusals: &dyn Refusals) -> Result<(), Outage> {
        self.store_groups(slice, group::of_samples(samples, |ts| self.document_time(ts)), refusals).await
    }

    fn takes_columns(&self) -> bool {
        true
    }

    async fn store_columns(&self, slice: &Slice, batch: &ColumnBatch, refusals: &dyn Refusals) -> Result<(), Outage> {
        let Some(columns) = Columns::of(batch, &self.fields) else {
            return self.store(slice, &batch.to_samples(), refusals).await;
        };
        self.store_groups(slice, group::of_columns(&columns, |ts| self.document_time(ts)), refusals).await
    }

    async fn delete(&self, slice: &Slice, delete: &Delete, position: Position) -> Result<(), Outage> {
        // Any other value is no rollup's id, and may not even be a valid filter.
        if self.ids.time_of(&delete.id).is_none() {
            return Ok(());
        }
        let id = RawBson::try_from(delete.id.clone())?;
        let _exclusive = self.write_lock.write().await;
        for retries in 0..MAX_ATTEMPTS {
            let stored = Some(find_rollup(slice, &id).await?).filter(|stored| stored.exists);
            let Some(changed) = stored.and_then(|stored| stored.after_delete(delete.request, position)) else {
                return Ok(());
            };
            let written = slice.update(&[&changed.into_statement()?]).await?;
            check_deleted(&written)?;
            if written.count > 0 {
                return Ok(());
            }
            pause(retries + 1).await;
        }
        Err(contended())
    }

    async fn delete_many(&self, slice: &Slice, ids: &[Bson], _: ObjectId, cut: &[Position]) -> Result<(), Outage> {
        let ids = ids.iter().cloned().map(RawBson::try_from).collect::<Result<Vec<_>, _>>()?;
        let mut rest = &ids[..];
        while !rest.is_empty() {
            let (found, count) = Found::read_leading(slice, rest.len(), |count| rest[..count].to_vec()).await?;
            let mut statements = Vec::new();
            for stored in rest[..count].iter().filter_map(|id| found.get(id)) {
                let cleared = RollupDocument::read(Document::try_from(&**stored)?)?.after_range_delete(cut);
                statements.extend(cleared.map(RollupDocument::into_statement).transpose()?);
            }
            let written = slice.update(&Vec::from_iter(statements.iter().map(Vec::as_slice))).await?;
            check_deleted(&written)?;
            if written.count < statements.len() as u64 {
                return Err(Outage::stale("a rollup changed while it was deleted"));
            }
            rest = &rest[count..];
        }
        Ok(())
    }

    async fn holds(&self, slice: &Slice, sample: &Sample) -> Result<bool, Outage> {
        let id = self.id_of(sample);
        Ok(find_rollup(slice, &id).await?.includes(sample.position()))
    }

    fn reader(&self) -> Option<Arc<dyn StorageReader>> {
        Some(read::reader(&self.shape, self.ids.shape()))
    }

    fn id_factory(&self) -> &dyn IdFactory {
        &*self.ids
    }

    fn layout(&self) -> String {
        format!("rollups of {} ms with {} ids", self.shape.period.millis(), self.ids.layout())
    }

    fn id_of(&self, sample: &Sample) -> RawBson {
        source_time_document::id(sample.source(), self.document_time(sample.ts()))
    }

    fn write_id(&self, sample: &Sample, out: &mut Vec<u8>) -> Result<(), String> {
        source_time_document::write_id(sample.source(), self.document_time(sample.ts()), out)
    }

    #[inline]
    fn document_time(&self, ts: Timestamp) -> Timestamp {
        Timestamp::new(ts.millis() - ts.millis().rem_euclid(self.shape.period.millis())).unwrap_or(Timestamp::MIN)
    }

    fn rollup(&self) -> Option<&RollupShape> {
        Some(&self.shape)
    }

    fn collection_options(&self) -> Document {
        self.options.clone()
    }

    fn initial_indexes(&self) -> Vec<Document> {
        vec![source_time_document::time_index()]
    }
}

impl Rollup {
    async fn store_groups(
        &self,
        slice: &Slice,
        mut groups: Vec<Group<'_>>,
        refusals: &dyn Refusals,
    ) -> Result<(), Outage> {
        while !groups.is_empty() {
            let chunk = groups.drain(..self.chunk_length(&groups)).collect();
            self.store_chunk(slice, chunk, refusals).await?;
        }
        Ok(())
    }

    fn chunk_length(&self, groups: &[Group<'_>]) -> usize {
        let expected_bytes = match self.document_bytes.load(Ordering::Relaxed) {
            0 => FIRST_DOCUMENT_BYTES,
            bytes => bytes,
        };
        // A document holds its id, and the source in that can be megabytes long.
        let id_bytes = |group: &Group<'_>| group.id.as_document().map_or(0, |id| id.as_bytes().len());
        chunk_length(groups.iter().map(|group| expected_bytes.max(id_bytes(group))))
    }

    async fn store_chunk(&self, slice: &Slice, groups: Vec<Group<'_>>, refusals: &dyn Refusals) -> Result<(), Outage> {
        let shared = self.write_lock.read().await;
        let mut groups = self.attempt(slice, groups, refusals).await?;
        drop(shared);
        if groups.is_empty() {
            return Ok(());
        }
        let _exclusive = self.write_lock.write().await;
        for retries in 0..MAX_ATTEMPTS {
            pause(retries).await;
            groups = self.attempt(slice, groups, refusals).await?;
            if groups.is_empty() {
                return Ok(());
            }
        }
        Err(contended())
    }

    /// Reads, folds and writes once. Answers the groups that may have lost a race.
    async fn attempt<'a>(
        &self,
        slice: &Slice,
        mut groups: Vec<Group<'a>>,
        refusals: &dyn Refusals,
    ) -> Result<Vec<Group<'a>>, Outage> {
        let mut again = Vec::new();
        while !groups.is_empty() {
            let ids_of_first = |count: usize| groups[..count].iter().flat_map(|group| stored_ids(&group.id)).collect();
            let (found, count) = Found::read_leading(slice, groups.len(), ids_of_first).await?;
            let leading = groups.drain(..count).collect();
            again.extend(self.fold_and_write(slice, leading, found, refusals).await?);
        }
        Ok(again)
    }

    async fn fold_and_write<'a>(
        &self,
        slice: &Slice,
        groups: Vec<Group<'a>>,
        found: Found,
        refusals: &dyn Refusals,
    ) -> Result<Vec<Group<'a>>, Outage> {
        let (mut writes, mut refused) = (Vec::new(), Vec::new());
        for group in groups {
            let stored = document_of(&group.id, &found)?;
            writes.extend(self.prepare(group, &stored, &mut refused, refusals));
        }
        let largest = found.0.values().map(|stored| stored.as_bytes().len());
        let largest = largest.chain(writes.iter().map(|write| write.statement.len())).max();
        self.document_bytes.store(largest.unwrap_or(0), Ordering::Relaxed);
        drop(found);
        let (updates, inserts): (Vec<_>, Vec<_>) = writes.into_iter().partition(|write| write.replaces);
        // The writes move the positions past these samples, so no replay would refuse them again.
        refuse(refusals, std::mem::take(&mut refused)).await?;

        let (to_insert, to_update) = (statements(&inserts), statements(&updates));
        let (inserted, updated) = tokio::join!(slice.insert(&to_insert), slice.update(&to_update));
        let (inserted, updated) = (inserted?, updated?);
        // MongoDB counts the matches without naming them. The next attempt skips the documents that were written.
        let missed = updated.count as usize + updated.errors.len() < updates.len();
        let mut again = Vec::new();
        for (writes, errors) in [(inserts, inserted.errors), (updates, updated.errors)] {
            let mut errors = errors.into_iter().peekable();
            for (index, Write { group, replaces, .. }) in writes.into_iter().enumerate() {
                match errors.next_if(|error| error.index == index) {
                    Some(error) if error.is_duplicate_key() && !replaces => {
                        again.push(Group { duplicate: Some(error.to_string()), ..group });
                    }
                    Some(error) => refused.extend(group.refusals(&error.to_string())),
                    None if missed && replaces => again.push(group),
                    None => {}
                }
            }
        }
        refuse(refusals, refused).await?;
        Ok(again)
    }

    fn prepare<'a>(
        &self,
        mut group: Group<'a>,
        stored: &RollupDocument,
        all: &mut Vec<Refusal>,
        refusals: &dyn Refusals,
    ) -> Option<Write<'a>> {
        // Rollups are hidden and never removed, so a duplicate that is not there was one in a user's unique index.
        if let Some(reason) = group.duplicate.take().filter(|_| !stored.exists) {
            all.extend(group.refusals(&reason));
            return None;
        }
        let Folded { changed, refused, without_fields } = fold(&self.fields, stored, &group.samples);
        if !without_fields.is_empty() {
            refusals.note_without_fields(&without_fields);
        }
        group.samples.drain(..stored.included(&group.samples));
        if !refused.is_empty() {
            // A dead letter stays one, whatever a later attempt would make of it.
            let positions: HashSet<_> = refused.iter().map(|refusal| refusal.position).collect();
            group.samples.retain(|sample| !positions.contains(&sample.position()));
            all.extend(refused);
        }
        let reason = match changed?.into_statement() {
            Ok(statement) if statement.len() <= MAX_STATEMENT_BYTES => {
                return Some(Write { group, replaces: stored.exists, statement });
            }
            Ok(_) => "it would be larger than MongoDB can hold".to_owned(),
            Err(error) => error.to_string(),
        };
        all.extend(group.refusals(&reason));
        None
    }
}

fn statements<'a>(writes: &'a [Write<'_>]) -> Vec<&'a [u8]> {
    writes.iter().map(|write| &write.statement[..]).collect()
}

async fn find_rollup(slice: &Slice, id: &RawBson) -> Result<RollupDocument, Outage> {
    let (found, _) = Found::read_leading(slice, 1, |_| stored_ids(id).collect()).await?;
    Ok(document_of(id, &found)?)
}

/// The ids under which a rollup may be stored.
fn stored_ids(id: &RawBson) -> impl Iterator<Item = RawBson> + use<> {
    [Some(id.clone()), id_of_the_original(id)].into_iter().flatten()
}

/// The stored document of an id, or else a new one.
fn document_of(id: &RawBson, found: &Found) -> bson::error::Result<RollupDocument> {
    match found.get(id).or_else(|| found.get(&id_of_the_original(id)?)) {
        Some(stored) => RollupDocument::read(Document::try_from(&**stored)?),
        None => Bson::try_from(id.clone()).map(RollupDocument::new),
    }
}

/// The original left `source` out of the id of a rollup of samples without one.
fn id_of_the_original(id: &RawBson) -> Option<RawBson> {
    let id = id.as_document()?;
    id.get("source").ok()??.as_null()?;
    Some(rawdoc! { "ts": RawBson::from(id.get("ts").ok()??) }.into())
}

/// Waits a random time, or two writers that conflicted would retry together and conflict again.
async fn pause(retries: u32) {
    if retries > 0 {
        let longest = Duration::from_millis(2 << retries.min(10)).min(MAX_PAUSE);
        tokio::time::sleep(longest.mul_f64(rand::random())).await;
    }
}

fn contended() -> Outage {
    Outage::stale("other writers keep changing the same rollups")
}
