//! Takes a batch through a channel: interceptors, storage, listeners. On `Ok`, each sample is stored, filtered or a dead
//! letter, and its listeners' work is done or kept; all of it journaled.

mod letters;
mod merge;
mod slices;

use std::borrow::Cow;
use std::sync::Arc;

use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{ChannelKey, Outage, Position, Sample};

use self::letters::{Letters, Origin};
use crate::channel_state::ChannelState;
use crate::consume::Record;
use crate::decode::{Decoded, WHOLE_RECORD};
use crate::stall::Stall;
use crate::writer::Writer;
use crate::{metrics, notify};

/// A channel as one batch sees it.
pub(crate) struct Destination<'a> {
    pub(crate) writer: &'a Writer,
    /// Fenced for this batch.
    pub(crate) mongo: &'a MongoDb,
    record: CatalogEntry,
    pub(crate) channel: Arc<Channel>,
    state: Arc<ChannelState>,
    /// An earlier run, perhaps under another configuration, may have stored or refused these samples.
    catching_up: bool,
    /// The channels whose listeners passed the samples here.
    through: Vec<ChannelKey>,
}

/// What was decoded of one partition's batch.
pub(crate) struct Part {
    pub(crate) decoded: Decoded,
    pub(crate) records: Arc<Vec<Record>>,
}

/// Marks a channel's configuration as one under which samples are stored.
pub(crate) async fn pin(mongo: &MongoDb, mut record: CatalogEntry) -> Result<CatalogEntry, Outage> {
    if record.pinned {
        return Ok(record);
    }
    record.pinned = true;
    if let Some(saved) = mongo.save_channel(&record).await? {
        return Ok(saved);
    }
    // A new channel's partitions all try at once.
    let now = mongo.catalog_entry(&record.key).await?;
    let same =
        now.pinned && !now.deleting && (&now.config, now.from_original) == (&record.config, record.from_original);
    same.then_some(now).ok_or_else(|| Outage::stale("the configuration has changed"))
}

/// Keeps long computations off the threads that also serve other partitions and requests.
pub(crate) async fn off_thread<T: Send + 'static>(
    heavy: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Outage> {
    if heavy { Ok(tokio::task::spawn_blocking(work).await?) } else { Ok(work()) }
}

impl<'a> Destination<'a> {
    pub(crate) async fn open(
        writer: &'a Writer,
        mongo: &'a MongoDb,
        record: CatalogEntry,
        channel: Arc<Channel>,
        catching_up: bool,
    ) -> Result<Self, Outage> {
        let (record, state) = (pin(mongo, record).await?, writer.channels.of(&channel.key));
        Ok(Self { writer, mongo, record, channel, state, catching_up, through: Vec::new() })
    }

    /// An outage past the end of the chain, which the channel's `retry` covers.
    pub(crate) fn stall(&self, outage: Outage) -> Stall {
        self.state.forget_slices();
        Stall { outage, retry: self.channel.chain.retry() }
    }

    /// Applies the batches of some partitions. Where there are several, the storage must mix them.
    pub(crate) async fn apply(&self, parts: Vec<Part>, batch_samples: usize) -> Result<(), Stall> {
        for part in &parts {
            letters::add(self, &part.decoded.unreadable).await.map_err(|outage| self.stall(outage))?;
        }
        if parts.len() > 1 && parts.iter().all(|part| part.decoded.deletes.is_empty()) {
            let origins = parts.iter().map(|part| Origin { samples: &part.decoded.samples, records: &part.records });
            let origins: Vec<_> = origins.collect();
            origins.iter().for_each(|origin| metrics::batch(origin.samples.len()));
            return self.deliver(&origins).await;
        }
        for part in &parts {
            self.apply_in_order(part, batch_samples).await?;
        }
        Ok(())
    }

    /// With each delete in its place among the samples.
    async fn apply_in_order(&self, Part { decoded, records }: &Part, batch_samples: usize) -> Result<(), Stall> {
        let mut rest = &decoded.samples[..];
        for delete in decoded.deletes.iter().map(Some).chain([None]) {
            let before = rest.partition_point(|sample| delete.is_none_or(|(at, _)| sample.position() < *at));
            for samples in rest[..before].chunks(batch_samples) {
                metrics::batch(samples.len());
                self.deliver(&[Origin { samples, records }]).await?;
            }
            rest = &rest[before..];
            if let Some((position, delete)) = delete {
                self.delete(delete, *position, records).await.map_err(|outage| self.stall(outage))?;
            }
        }
        Ok(())
    }

    /// A channel with interceptors or listeners gets one origin at a time.
    async fn deliver(&self, origins: &[Origin<'_>]) -> Result<(), Stall> {
        let stall = |outage| self.stall(outage);
        let mut lists = Vec::with_capacity(origins.len());
        for origin in origins {
            lists.push(self.without_lettered(origin.samples).await.map_err(stall)?);
        }
        let (samples, letters) = (&*merge::by_id(lists), Letters::new(self, origins));

        let (mut passed, mut held) = (None, Vec::new());
        if !self.channel.chain.is_empty() {
            let (channel, input) = (self.channel.clone(), samples.to_vec());
            let outcome = passed.insert(off_thread(true, move || channel.chain.run(input)).await??);
            held = letters.refuse_unless_held(std::mem::take(&mut outcome.refused)).await.map_err(stall)?;
        }
        let kept = passed.as_ref().map_or(samples, |passed| &passed.kept);
        self.store_samples(kept, &letters).await.map_err(stall)?;

        let refused = letters.into_positions();
        let is_stored = |sample: &&Sample| refused.is_empty() || !refused.contains(&sample.position());
        metrics::stored(kept.iter().filter(is_stored).count(), passed.as_ref().map_or(0, |passed| passed.filtered));
        if !self.channel.listeners.is_empty() {
            held.extend(kept.iter().filter(is_stored).cloned());
            held.sort_by_key(Sample::position);
            self.tell_listeners(&held, origins[0].records).await?;
        }
        Ok(())
    }

    /// A sample that has been a dead letter is stored only by that letter's replay.
    async fn without_lettered<'s>(&self, samples: &'s [Sample]) -> Result<Cow<'s, [Sample]>, Outage> {
        let ends = samples.first().zip(samples.last()).filter(|_| self.catching_up);
        let Some((first, last)) = ends.map(|(first, last)| (first.position(), last.position())) else {
            return Ok(samples.into());
        };
        let lettered =
            self.mongo.lettered_positions(&self.channel.key, first.partition, first.offset..=last.offset).await?;
        let is_free =
            |at: Position| !lettered.contains(&at) && !lettered.contains(&Position { index: WHOLE_RECORD, ..at });
        if lettered.is_empty() {
            return Ok(samples.into());
        }
        Ok(samples.iter().filter(|sample| is_free(sample.position())).cloned().collect())
    }

    async fn tell_listeners(&self, stored: &[Sample], records: &[Record]) -> Result<(), Stall> {
        if stored.is_empty() {
            return Ok(());
        }
        for name in self.channel.forwards_to() {
            let key = ChannelKey { feed: self.channel.key.feed.clone(), channel: name.clone() };
            let target = self.forward_to(&key).await.map_err(|outage| self.stall(about(&key, &outage)))?;
            let delivered = Box::pin(target.deliver(&[Origin { samples: stored, records }])).await;
            delivered.map_err(|stall| Stall { outage: about(&key, &stall.outage), ..stall })?;
        }
        notify::keep_calls(self.writer, &self.channel, stored).await.map_err(|outage| self.stall(outage))
    }

    async fn forward_to(&self, key: &ChannelKey) -> Result<Destination<'a>, Outage> {
        let through = [&self.through[..], std::slice::from_ref(&self.channel.key)].concat();
        // PUT refuses a cycle, but two at once can each close half of one.
        if through.contains(key) {
            return Err(Outage::new("the channel listeners form a cycle"));
        }
        let record = self.mongo.catalog_entry(key).await?;
        let channel = self.writer.servable(&record)?;
        Ok(Self { through, ..Self::open(self.writer, self.mongo, record, channel, self.catching_up).await? })
    }
}

fn about(target: &ChannelKey, outage: &Outage) -> Outage {
    let reason = format!("its listener's channel {:?}: {outage}", target.channel.as_str());
    if outage.is_stale() { Outage::stale(reason) } else { Outage::new(reason) }
}
