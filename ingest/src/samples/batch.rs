//! A request's samples with their ids, checked against their channels. A batch that exists may be published.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bson::RawBsonRef;
use bytes::Bytes;
use hvdf_common::channel::{Channel, TopicFormat};
use hvdf_common::{Position, Refusal, Sample, catch_panic};
use hvdf_formats::{Parsed, Timestamp, json};
use hvdf_runtime::settings::Limits;
use hvdf_runtime::{ApiError, ErrorKind};

use super::identity::Identity;
use super::partial::{RefusedLines, Remaining};

/// Interceptors make copies, so they are tried on this many samples at a time.
const TRIAL_SAMPLES: usize = 1000;
/// More than an answer lists. With this many, a partial write is refused whole too.
const MAX_REFUSALS: usize = 10_000;
/// Enough for `{"$oid":"…"},`, and for a rollup's id with a short source.
const USUAL_ID_BYTES: usize = 48;

pub(super) struct Batch {
    pub(super) bytes: Bytes,
    /// In the order of the request.
    pub(super) entries: Vec<Entry>,
    pub(super) channels: Vec<Arc<Channel>>,
    pub(super) identity: Identity,
    /// The answer, as JSON. Empty where it was not asked for.
    pub(super) ids: Vec<u8>,
    /// `None` unless the request is a partial write.
    pub(super) refused: Option<RefusedLines>,
}

pub(super) struct Entry {
    pub(super) range: Range<usize>,
    /// Its place in the request, counting the samples that a partial write leaves out.
    pub(super) index: u32,
    /// An index into [`Batch::channels`].
    pub(super) channel: u32,
    pub(super) source_hash: u32,
    pub(super) ts: Timestamp,
}

/// Whether ingest tries any of the channel's interceptors. A chain with a step missing could refuse good samples.
pub(super) fn has_trial(channel: &Channel) -> bool {
    channel.chain.steps_before_batching() > 0 && channel.unbuilt.is_empty()
}

/// Whether nothing depends on the order of a source's samples. A request then goes whole to one partition, as samples
/// without a source do, and so is one request to Kafka in place of one for each partition.
fn takes_any_order(channel: &Channel) -> bool {
    let is_columnar = channel.storage.prefers_columns() && channel.topic_format() == TopicFormat::Columns;
    is_columnar && channel.only_stores() && channel.storage.mixes_partitions()
}

impl Batch {
    /// `channels` has one for each measurement, or one for all samples.
    pub(super) fn new(
        mut parsed: Parsed,
        channels: Remaining<Arc<Channel>>,
        identity: Identity,
        accepts_partial: bool,
    ) -> Self {
        let refused = accepts_partial.then(|| RefusedLines::new(&parsed));
        // Every copy of a keyed request must have the same parts, whatever the configuration is by then.
        let keeps_together = identity.digest.is_none() && channels.kept.iter().all(|channel| takes_any_order(channel));
        // A correction has to follow its sample, also where that has no source.
        let takes_corrections = channels.kept.iter().any(|channel| channel.storage.takes_corrections());
        let sourceless_hash = if takes_corrections { 0 } else { identity.sourceless_hash };
        let mut text = Vec::new();
        let entries = parsed.samples.iter().map(|sample| {
            let bytes = &mut parsed.bytes[sample.range.clone()];
            Sample::stamp_id(bytes, identity.first_unique + u64::from(sample.index));
            let source = if keeps_together { None } else { Sample::source_in(bytes) };
            let source_hash = source.map_or(sourceless_hash, |source| source_hash(source, &mut text));
            Entry {
                range: sample.range.clone(),
                index: sample.index,
                channel: sample.measurement.unwrap_or(0),
                source_hash,
                ts: Sample::ts_in(bytes).expect("the parser lays samples out"),
            }
        });
        let entries = entries.collect();
        let mut batch =
            Self { bytes: parsed.bytes.into(), entries, channels: Vec::new(), identity, ids: Vec::new(), refused };
        batch.leave_out_refused(&channels);
        batch.channels = channels.kept;
        batch
    }

    /// Refuses the batch for the samples that its channels refuse, or in a partial write leaves those out.
    pub(super) fn check(&mut self, wants_ids: bool, limits: &Limits) -> Result<(), ApiError> {
        let checked = catch_panic(|| {
            self.check_slices(limits.slices_per_request)?;
            let mut refusals = self.write_ids(wants_ids);
            self.try_interceptors(&mut refusals);
            if refusals.is_empty() { Ok(()) } else { self.refuse(refusals) }
        });
        checked.map_err(|panic| ApiError::new(ErrorKind::PluginError, panic))?
    }

    /// Drops the samples whose channel is not among those that remain, and points the others at its new index.
    pub(super) fn leave_out_refused<T>(&mut self, channels: &Remaining<T>) {
        let Some(refused) = self.refused.as_mut().filter(|_| channels.has_refusals()) else { return };
        refused.add_channels(channels, self.entries.iter().map(|entry| (entry.index, entry.channel)));
        self.entries.retain_mut(|entry| {
            let Some(channel) = channels.new_index(entry.channel) else { return false };
            entry.channel = channel;
            true
        });
    }

    fn refuse(&mut self, refusals: Vec<Refusal>) -> Result<(), ApiError> {
        let Some(refused) = self.refused.as_mut().filter(|_| refusals.len() < MAX_REFUSALS) else {
            return Err(violations(refusals));
        };
        // Every copy of a keyed request must have the same parts, whatever the interceptors are by then. So its refused
        // samples are published too, and the writer makes them dead letters.
        let is_keyed = self.identity.digest.is_some();
        let note = if is_keyed { " (kept as a dead letter)" } else { "" };
        for Refusal { position, reasons } in &refusals {
            refused.add_sample(position.index, ErrorKind::InvalidSample, &(reasons.join("; ") + note));
        }
        if !is_keyed {
            let indexes: HashSet<u32> = refusals.iter().map(|refusal| refusal.position.index).collect();
            self.entries.retain(|entry| !indexes.contains(&entry.index));
        }
        Ok(())
    }

    /// Each sample with the index of its channel. Its position holds only its place in the request.
    fn samples(&self) -> impl Iterator<Item = (usize, Sample)> {
        self.entries.iter().filter_map(|entry| {
            let position = Position { index: entry.index, ..Position::default() };
            Some((entry.channel as usize, Sample::new(self.bytes.slice(entry.range.clone()), position)?))
        })
    }

    fn check_slices(&self, limit: usize) -> Result<(), ApiError> {
        if self.entries.len() <= limit || self.has_one_slice() {
            return Ok(());
        }
        let (mut slices, mut last) = (HashSet::new(), None);
        for (channel, sample) in self.samples() {
            let slice = (channel, self.channels[channel].slice_of(sample.ts()));
            if last.replace(slice) != Some(slice) && slices.insert(slice) && slices.len() > limit {
                let message = format!(
                    "sample {}: the samples up to here fall into more than {limit} slices, which is \
                     limits.slices_per_request; check the unit of ts, or use a longer period",
                    sample.position().index + 1
                );
                return Err(ApiError::new(ErrorKind::TooLarge, message));
            }
        }
        Ok(())
    }

    fn has_one_slice(&self) -> bool {
        let times = self.entries.iter().map(|entry| entry.ts);
        matches!(&self.channels[..], [channel] if channel.only_slice_of(times).is_some())
    }

    /// Refuses the samples that can have no id, and keeps the answer if it is wanted.
    fn write_ids(&mut self, is_wanted: bool) -> Vec<Refusal> {
        if !is_wanted && !self.channels.iter().any(|channel| channel.storage.may_refuse_id()) {
            return Vec::new();
        }
        let mut ids = Vec::with_capacity(if is_wanted { self.entries.len() * USUAL_ID_BYTES + 2 } else { 0 });
        let mut refusals = Vec::new();
        for (channel, sample) in self.samples() {
            ids.push(if ids.is_empty() { b'[' } else { b',' });
            let written = catch_panic(|| self.channels[channel].storage.write_id(&sample, &mut ids)).flatten();
            if !is_wanted {
                ids.clear();
            }
            refusals.extend(written.err().filter(|_| refusals.len() < MAX_REFUSALS).map(|why| sample.refusal(why)));
        }
        if is_wanted {
            ids.extend_from_slice(if ids.is_empty() { b"[]" } else { b"]" });
        }
        self.ids = ids;
        refusals
    }

    fn try_interceptors(&self, refusals: &mut Vec<Refusal>) {
        if !self.channels.iter().any(|channel| has_trial(channel)) {
            return;
        }
        let mut trial = |channel: &Channel, samples: Vec<Sample>| {
            // An interceptor's outage is no fault of the samples, and the writer waits it out.
            if refusals.len() < MAX_REFUSALS
                && let Ok(passed) = channel.chain.run_before_batching(samples)
            {
                refusals.extend(passed.refused);
            }
        };
        let mut groups = vec![Vec::new(); self.channels.len()];
        for (channel, sample) in self.samples().filter(|(channel, _)| has_trial(&self.channels[*channel])) {
            groups[channel].push(sample);
            if groups[channel].len() == TRIAL_SAMPLES {
                trial(&self.channels[channel], std::mem::take(&mut groups[channel]));
            }
        }
        self.channels.iter().zip(groups).for_each(|(channel, samples)| trial(channel, samples));
    }
}

/// The hash by which a Java client partitions a record whose key is the source: its text, or else its JSON.
fn source_hash(source: RawBsonRef<'_>, text: &mut Vec<u8>) -> u32 {
    let key = source.as_str().map(str::as_bytes).unwrap_or_else(|| {
        text.clear();
        json::write_value(source, text).ok();
        text
    });
    murmur2::murmur2(key, murmur2::KAFKA_SEED) & 0x7fff_ffff
}

fn violations(mut refusals: Vec<Refusal>) -> ApiError {
    refusals.sort_by_key(|refusal| refusal.position);
    let messages = refusals.iter().flat_map(|Refusal { position, reasons }| {
        reasons.iter().map(|reason| format!("sample {}: {reason}", position.index + 1))
    });
    ApiError::many(ErrorKind::InvalidSample, messages.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The signed values are those of `Utils.murmur2` in Kafka's own tests.
    #[test]
    fn sources_hash_as_in_java() {
        let hash = |source| source_hash(source, &mut vec![b'x']) as i32;
        assert_eq!(hash(RawBsonRef::String("foobar")), -790_332_482 & i32::MAX);
        assert_eq!(hash(RawBsonRef::String("21")), -973_932_308 & i32::MAX);
        assert_eq!(hash(RawBsonRef::Int32(21)), hash(RawBsonRef::String("21")));
    }
}
