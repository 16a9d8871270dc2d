//! Turns what cannot be stored into dead letters, and keeps a sample that has one from being stored after all: only the
//! letter's replay may do that.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use async_trait::async_trait;
use hvdf_common::mongo::DeadLetter;
use hvdf_common::plugin::Refusals;
use hvdf_common::record::{Encoding, SAMPLES_FORMAT};
use hvdf_common::{Outage, Position, Refusal, Sample};
use parking_lot::Mutex;

use super::decode::{DecodedBatch, WHOLE_RECORD, record_at};
use super::destination::Destination;
use crate::metrics;
use crate::stall::Stall;

const LETTERS_A_WRITE: usize = 1000;

/// Step 4: drops the samples that have a dead letter already, and journals a letter for what could not be decoded.
pub(super) async fn set_aside(destination: &Destination, batches: &mut [DecodedBatch]) -> Result<(), Stall> {
    for batch in batches {
        drop_earlier_letters(destination, &mut batch.samples).await?;
        add(destination, &batch.unreadable).await.map_err(|outage| destination.stall(outage))?;
    }
    Ok(())
}

/// The samples are of one partition, and in order.
pub(super) async fn drop_earlier_letters(destination: &Destination, samples: &mut Vec<Sample>) -> Result<(), Stall> {
    let (Some(first), Some(last)) = (samples.first(), samples.last()) else { return Ok(()) };
    if !destination.is_catching_up {
        return Ok(());
    }
    let partition = first.position().partition;
    let offsets = first.position().offset..=last.position().offset;
    let letters = destination.mongo.dead_letter_positions(&destination.channel.key, partition, offsets).await;
    let letters = letters.map_err(|outage| destination.stall(outage))?;
    if !letters.is_empty() {
        samples.retain(|sample| {
            let position = sample.position();
            !letters.contains(&position) && !letters.contains(&Position { index: WHOLE_RECORD, ..position })
        });
    }
    Ok(())
}

/// Journals letters.
pub(super) async fn add(destination: &Destination, letters: &[DeadLetter]) -> Result<(), Outage> {
    let Some(first) = letters.first() else { return Ok(()) };
    destination.mongo.add_dead_letters(&destination.channel.key, letters).await?;
    metrics::dead_letters(letters.len());
    let channel = destination.channel.key.to_string();
    tracing::warn!(?channel, first = %first.position, reason = ?first.reason, "dead letters: {}", letters.len());
    Ok(())
}

/// Takes the refusals of some samples. Each letter holds its sample as it was before any interceptor.
pub(super) struct DeadLetters<'a> {
    destination: &'a Destination,
    samples: &'a [Sample],
    /// The batches that the samples came from.
    pub(super) batches: &'a [DecodedBatch],
    /// Built with the first refusal.
    by_position: OnceLock<HashMap<Position, &'a Sample>>,
    made: Mutex<HashSet<Position>>,
}

impl<'a> DeadLetters<'a> {
    pub(super) fn new(destination: &'a Destination, samples: &'a [Sample], batches: &'a [DecodedBatch]) -> Self {
        Self { destination, samples, batches, by_position: OnceLock::new(), made: Mutex::default() }
    }

    pub(super) fn count(&self) -> usize {
        self.made.lock().len()
    }

    /// Those of the samples that have not become a letter here.
    pub(super) fn not_refused(&self, samples: &[Sample]) -> Vec<Sample> {
        let made = self.made.lock();
        samples.iter().filter(|sample| made.is_empty() || !made.contains(&sample.position())).cloned().collect()
    }

    /// A sample as it was before any interceptor.
    pub(super) fn original(&self, position: Position) -> Option<&'a Sample> {
        let index = || self.samples.iter().map(|sample| (sample.position(), sample)).collect();
        self.by_position.get_or_init(index).get(&position).copied()
    }

    fn letter(&self, refusal: &Refusal) -> Option<DeadLetter> {
        let sample = self.original(refusal.position)?;
        let arrival_ms = record_at(self.batches, refusal.position)?.arrival_ms();
        let reason = refusal.reasons.join("; ");
        Some(DeadLetter::new(refusal.position, &reason, sample.bytes(), Encoding::own(SAMPLES_FORMAT), arrival_ms))
    }
}

#[async_trait]
impl Refusals for DeadLetters<'_> {
    async fn refuse(&self, refusals: Vec<Refusal>) -> Result<(), Outage> {
        for chunk in refusals.chunks(LETTERS_A_WRITE) {
            let letters: Option<Vec<_>> = chunk.iter().map(|refusal| self.letter(refusal)).collect();
            let letters = letters.ok_or_else(|| Outage::new("a plugin refused a sample that it was not given"))?;
            add(self.destination, &letters).await?;
        }
        self.made.lock().extend(refusals.iter().map(|refusal| refusal.position));
        Ok(())
    }
}
