//! Copies a closed window from the former generation into the new one. Doing so again changes nothing.
//!
//! Where the storage stays and has one document for each sample or rollup, the documents are copied as they are, with their
//! positions. Otherwise the samples go through the new storage.

use std::collections::HashSet;
use std::ops::Range;

use async_trait::async_trait;
use bson::raw::cstr;
use bson::{RawBson, RawBsonRef, RawDocument, RawDocumentBuf};
use hvdf_common::mongo::{DeadLetter, Slice};
use hvdf_common::plugin::Refusals;
use hvdf_common::plugin::read::{Order, ReadError, SampleBatch, SampleRequest, Window};
use hvdf_common::record::Encoding;
use hvdf_common::{
    Number, Outage, PartitionId, Position, Refusal, Sample, SliceId, SlicePart, Timestamp, TopicId, equality_key,
};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{slice_map, within};
use crate::round::{Destination, add_dead_letters};

/// Until the size of the samples is known.
const FIRST_BATCH_SAMPLES: u64 = 100;
/// MongoDB gives one insert one core.
pub(super) const WRITES_AT_ONCE: usize = 2;

#[derive(Default)]
pub(super) struct Copier {
    /// How many samples fill a batch, going by the last.
    batch_samples: Option<u64>,
}

/// The samples that the new generation cannot take, each by its index, with the reason.
type Refused = Vec<(usize, String)>;

impl Copier {
    /// Answers how many samples the window has. `destination` may be from before it was closed.
    pub(super) async fn copy(&mut self, destination: &Destination, window: Window) -> Result<i64, Outage> {
        let mut copied = 0;
        for part in slice_map(destination).await?.parts_in(window).rev() {
            let keeps_layout = part.layout.storage.layout() == destination.channel.storage.layout();
            let copies_documents = keeps_layout && part.reader.as_stored().is_some();
            let target = Target { destination: destination.clone(), window, copies_documents };
            keep_deleted_ids(destination, &part).await?;
            copied += self.copy_part(&target, &part).await?;
        }
        Ok(copied)
    }

    /// Newest first, like the windows, so that a packer gets its blocks in one order.
    async fn copy_part(&mut self, target: &Target, part: &SlicePart) -> Result<i64, ReadError> {
        let Destination { writer, mongo, channel, .. } = &target.destination;
        let max_time = writer.settings().query.timeout;
        let mut request = SampleRequest::new(Order::NewestFirst);
        request.batch_samples = self.batch_samples.unwrap_or(FIRST_BATCH_SAMPLES);
        let reader = part.reader.as_stored().unwrap_or_else(|| part.reader.clone());
        let mut batches = within(max_time, reader.samples(&part.selection(mongo, max_time), &request)).await?;
        let at_once = if channel.storage.prefers_columns() { 1 } else { WRITES_AT_ONCE };
        let mut writes = JoinSet::new();
        let mut copied = 0;
        while let Some(batch) = within(max_time, batches.next_batch()).await? {
            let count = batch.samples().len();
            if count > 0 {
                self.batch_samples = Some((writer.memory.batch_bytes * count).div_ceil(batch.fetched_bytes()) as u64);
            }
            copied += count as i64;
            await_all_but(&mut writes, at_once - 1).await?;
            let target = target.clone();
            writes.spawn(async move { target.write(&batch).await });
            // A new task may wait behind the one that spawned it, and then MongoDB would idle while we decode.
            tokio::task::yield_now().await;
        }
        await_all_but(&mut writes, 0).await?;
        Ok(copied)
    }
}

async fn await_all_but(writes: &mut JoinSet<Result<(), ReadError>>, count: usize) -> Result<(), ReadError> {
    while writes.len() > count
        && let Some(written) = writes.join_next().await
    {
        written.map_err(Outage::from)??;
    }
    Ok(())
}

async fn keep_deleted_ids(destination: &Destination, part: &SlicePart) -> Result<(), Outage> {
    let Some(slice) = destination.existing_slice(part.name()).await? else { return Ok(()) };
    let ids = part.layout.storage.deleted_ids(&slice, part.window).await?;
    destination.mongo.keep_deleted_ids(&destination.channel.key, &ids).await
}

#[derive(Clone)]
struct Target {
    destination: Destination,
    window: Window,
    copies_documents: bool,
}

impl Target {
    async fn write(&self, batch: &SampleBatch) -> Result<(), ReadError> {
        let mut start = 0;
        while start < batch.samples().len() {
            let (id, indexes) = self.leading_slice(batch, start)?;
            start = indexes.end;
            let slice = self.destination.slice_to_write(self.destination.channel.slice_name(id)).await?;
            self.confirm_closed().await?;
            // Oldest first, which MongoDB inserts faster.
            let indexes: Vec<usize> = indexes.rev().collect();
            let refused = if self.copies_documents {
                insert_documents(&slice, batch, &indexes).await?
            } else {
                self.store_samples(&slice, batch, &indexes).await?
            };
            let letters = refused.iter().map(|(index, reason)| self.letter(&batch.samples()[*index], reason));
            add_dead_letters(&self.destination, letters.collect::<Result<_, _>>()?).await?;
        }
        Ok(())
    }

    /// The slice of the sample at `start`, and all the samples that share it.
    fn leading_slice(&self, batch: &SampleBatch, start: usize) -> Result<(SliceId, Range<usize>), ReadError> {
        let slice_at = |index| {
            Ok::<_, ReadError>(self.destination.channel.slicing.slice_of(Timestamp::new(batch.key(index)?.ts)?))
        };
        let slice = slice_at(start)?;
        let (mut inside, mut outside) = (start, batch.samples().len());
        while inside + 1 < outside {
            let middle = inside.midpoint(outside);
            if slice_at(middle)? == slice { inside = middle } else { outside = middle }
        }
        Ok((slice, start..outside))
    }

    /// A writer that was frozen must not copy what may have been deleted since its successor opened the window.
    async fn confirm_closed(&self) -> Result<(), Outage> {
        let now = self.destination.read_again().await?.entry;
        let closed = now.copy_progress().and_then(|progress| progress.closed());
        if now.generation == self.destination.entry.generation && closed == Some(self.window) {
            Ok(())
        } else {
            Err(Outage::stale("another writer has gone on with the conversion"))
        }
    }

    async fn store_samples(&self, slice: &Slice, batch: &SampleBatch, indexes: &[usize]) -> Result<Refused, ReadError> {
        let (mut samples, refused) = (Vec::with_capacity(indexes.len()), Collected::default());
        for &index in indexes {
            let position = Position { index: index as u32, ..Position::default() };
            let sample = Sample::new(batch.samples().bytes_at(index), position)
                .or_else(|| Sample::new(laid_out(&batch.samples()[index])?.into_bytes().into(), position));
            match sample {
                Some(sample) => samples.push(sample),
                None => refused.0.lock().push((index, "it has no whole number as its ts".into())),
            }
        }
        self.destination.channel.store(slice, &samples, &refused).await?;
        Ok(refused.0.into_inner())
    }

    /// It has no place in Kafka. Its position follows from the conversion and its content, so it is made only once.
    fn letter(&self, document: &RawDocument, reason: &str) -> Result<DeadLetter, ReadError> {
        let conversion = self.destination.entry.conversion.as_ref().map(|conversion| conversion.id.bytes());
        let topic = TopicId(xxh3_128(&conversion.unwrap_or_default()).to_be_bytes());
        let offset = (xxh3_64(document.as_bytes()) >> 1) as i64;
        let position = Position { partition: PartitionId { topic, number: 0 }, offset, index: 0 };
        let (mut json, mut encoding) = (Vec::new(), Encoding::default());
        hvdf_formats::json::write_sample(document, &mut json)?;
        encoding.content_type = Some("application/json; defaults=none".into());
        let reason = format!("the conversion could not copy it: {reason}");
        Ok(DeadLetter::new(position, &reason, &json, encoding, Timestamp::now().millis()))
    }
}

async fn insert_documents(slice: &Slice, batch: &SampleBatch, indexes: &[usize]) -> Result<Refused, ReadError> {
    let document_at = |place: usize| &batch.samples()[indexes[place]];
    let documents: Vec<&[u8]> = (0..indexes.len()).map(|place| document_at(place).as_bytes()).collect();
    let mut errors = slice.insert(&documents).await?.errors;

    // A duplicate is a copy from an earlier attempt, unless a unique index has refused it.
    let id_of = |document: &RawDocument| document.get("_id").ok().flatten().map_or(RawBson::Null, RawBson::from);
    let duplicates = errors.iter().filter(|error| error.is_duplicate_key());
    let ids: Vec<_> = duplicates.map(|error| id_of(document_at(error.index))).collect();
    let key_of = |document: &RawDocument| equality_key(id_of(document).as_raw_bson_ref());
    let present: HashSet<_> = slice.find_by_ids(&ids).await?.iter().map(|found| key_of(found)).collect();
    errors.retain(|error| !present.contains(&key_of(document_at(error.index))));
    Ok(errors.into_iter().map(|error| (indexes[error.index], error.to_string())).collect())
}

/// A document with its fields in another order, as the original HVDF wrote them, laid out as a sample.
fn laid_out(document: &RawDocument) -> Option<RawDocumentBuf> {
    let ts = document.get("ts").ok().flatten().filter(|ts| !matches!(ts, RawBsonRef::Double(ms) if ms.fract() != 0.0));
    let mut sample = RawDocumentBuf::new();
    sample.append(cstr!("_id"), document.get("_id").ok()??);
    sample.append(cstr!("ts"), Number::of(ts?)?.as_i64());
    for field in document {
        let (key, value) = field.ok()?;
        if !matches!(key.as_str(), "_id" | "ts") {
            sample.append(key, value);
        }
    }
    Some(sample)
}

#[derive(Default)]
struct Collected(Mutex<Refused>);

#[async_trait]
impl Refusals for Collected {
    async fn refuse(&self, refusals: Vec<Refusal>) -> Result<(), Outage> {
        let refused = refusals.into_iter().map(|refusal| (refusal.position.index as usize, refusal.reasons.join("; ")));
        self.0.lock().extend(refused);
        Ok(())
    }
}
