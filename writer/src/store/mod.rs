//! Takes a batch through a channel: interceptors, storage, listeners. On `Ok`, each sample is stored, filtered or a dead
//! letter, and its listeners' work is done or kept; all of it journaled.

mod letters;
mod slices;

use std::sync::Arc;

use hvdf_common::channel::Channel;
use hvdf_common::store::{ChannelRecord, Store};
use hvdf_common::{ChannelKey, Outage, Position, Sample};

use self::letters::Letters;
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
    pub(crate) store: &'a Store,
    record: ChannelRecord,
    pub(crate) channel: Arc<Channel>,
    state: Arc<ChannelState>,
    /// An earlier run, perhaps under another configuration, may have stored or refused these samples.
    catching_up: bool,
    /// The channels whose listeners passed the samples here.
    through: Vec<ChannelKey>,
}

/// Marks a channel's configuration as one under which samples are stored.
pub(crate) async fn pin(store: &Store, mut record: ChannelRecord) -> Result<ChannelRecord, Outage> {
    if record.pinned {
        return Ok(record);
    }
    record.pinned = true;
    if let Some(saved) = store.save_channel(&record).await? {
        return Ok(saved);
    }
    // A new channel's partitions all try at once.
    let now = store.channel_record(&record.key).await?;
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
        store: &'a Store,
        record: ChannelRecord,
        channel: Arc<Channel>,
        catching_up: bool,
    ) -> Result<Self, Outage> {
        let (record, state) = (pin(store, record).await?, writer.channels.of(&channel.key));
        Ok(Self { writer, store, record, channel, state, catching_up, through: Vec::new() })
    }

    /// An outage past the end of the chain, which the channel's `retry` covers.
    pub(crate) fn stall(&self, outage: Outage) -> Stall {
        self.state.forget_slices();
        Stall { outage, retry: self.channel.chain.retry() }
    }

    /// Applies what was decoded from `records`, with each delete in its place among the samples.
    pub(crate) async fn apply(&self, decoded: Decoded, records: &[Record], batch_samples: usize) -> Result<(), Stall> {
        let Decoded { samples, deletes, unreadable, .. } = decoded;
        letters::add(self, &unreadable).await.map_err(|outage| self.stall(outage))?;
        let mut rest = &samples[..];
        for delete in deletes.iter().map(Some).chain([None]) {
            let before = rest.partition_point(|sample| delete.is_none_or(|(at, _)| sample.position() < *at));
            for part in rest[..before].chunks(batch_samples) {
                metrics::batch(part.len());
                self.deliver(part, records).await?;
            }
            rest = &rest[before..];
            if let Some((position, delete)) = delete {
                self.delete(delete, *position, records).await.map_err(|outage| self.stall(outage))?;
            }
        }
        Ok(())
    }

    async fn deliver(&self, samples: &[Sample], records: &[Record]) -> Result<(), Stall> {
        let stall = |outage| self.stall(outage);
        let unlettered = self.without_lettered(samples).await.map_err(stall)?;
        let samples = unlettered.as_deref().unwrap_or(samples);
        let letters = Letters::new(self, samples, records);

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
            self.tell_listeners(&held, records).await?;
        }
        Ok(())
    }

    /// A sample that has been a dead letter is stored only by that letter's replay. `None` where there is no such.
    async fn without_lettered(&self, samples: &[Sample]) -> Result<Option<Vec<Sample>>, Outage> {
        let ends = samples.first().zip(samples.last()).filter(|_| self.catching_up);
        let Some((first, last)) = ends.map(|(first, last)| (first.position(), last.position())) else {
            return Ok(None);
        };
        let lettered =
            self.store.lettered_positions(&self.channel.key, first.partition, first.offset..=last.offset).await?;
        let is_free =
            |at: Position| !lettered.contains(&at) && !lettered.contains(&Position { index: WHOLE_RECORD, ..at });
        Ok((!lettered.is_empty())
            .then(|| samples.iter().filter(|sample| is_free(sample.position())).cloned().collect()))
    }

    async fn tell_listeners(&self, stored: &[Sample], records: &[Record]) -> Result<(), Stall> {
        if stored.is_empty() {
            return Ok(());
        }
        for name in self.channel.forwards_to() {
            let key = ChannelKey { feed: self.channel.key.feed.clone(), channel: name.clone() };
            let target = self.forward_to(&key).await.map_err(|outage| self.stall(about(&key, &outage)))?;
            let delivered = Box::pin(target.deliver(stored, records)).await;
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
        let record = self.store.channel_record(key).await?;
        let channel = self.writer.servable(&record)?;
        Ok(Self { through, ..Self::open(self.writer, self.store, record, channel, self.catching_up).await? })
    }
}

fn about(target: &ChannelKey, outage: &Outage) -> Outage {
    let reason = format!("its listener's channel {:?}: {outage}", target.channel.as_str());
    if outage.is_stale() { Outage::stale(reason) } else { Outage::new(reason) }
}
