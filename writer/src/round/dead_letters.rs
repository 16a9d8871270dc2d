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

use super::decode::{DecodedBatch, WHOLE_RECORD, direct_record_of, record_at};
use super::destination::Destination;
use super::without_fields::WithoutFields;
use crate::metrics;
use crate::stall::Stall;

const LETTERS_A_WRITE: usize = 1000;

/// Step 4: drops the samples that have a dead letter already, and journals a letter for what could not be decoded.
pub(super) async fn set_aside(destination: &Destination, batches: &mut [DecodedBatch]) -> Result<(), Stall> {
    for batch in batches {
        drop_earlier_letters(destination, &mut batch.samples, &mut batch.unreadable).await?;
        add(destination, std::mem::take(&mut batch.unreadable)).await.map_err(|outage| destination.stall(outage))?;
    }
    Ok(())
}

/// The samples and the new letters are of one partition, and each in order.
pub(super) async fn drop_earlier_letters(
    destination: &Destination,
    samples: &mut Vec<Sample>,
    unreadable: &mut Vec<DeadLetter>,
) -> Result<(), Stall> {
    let of_samples = [samples.first(), samples.last()].into_iter().flatten().map(Sample::position);
    let ends =
        of_samples.chain([unreadable.first(), unreadable.last()].into_iter().flatten().map(|letter| letter.position));
    let (Some(first), Some(last), true) = (ends.clone().min(), ends.max(), destination.is_catching_up) else {
        return Ok(());
    };
    let letters = destination
        .mongo
        .dead_letter_positions(&destination.channel.key, first.partition, first.offset..=last.offset)
        .await;
    let letters = letters.map_err(|outage| destination.stall(outage))?;
    if !letters.is_empty() {
        let is_new =
            |position| !letters.contains(&position) && !letters.contains(&Position { index: WHOLE_RECORD, ..position });
        samples.retain(|sample| is_new(sample.position()));
        // A record that was unreadable as a whole can be readable by now, as when its schema has been registered.
        unreadable.retain(|letter| is_new(letter.position));
    }
    Ok(())
}

/// Journals letters.
pub(crate) async fn add(destination: &Destination, mut letters: Vec<DeadLetter>) -> Result<(), Outage> {
    for letter in &mut letters {
        letter.topic = destination.input_topic.as_ref().map(ToString::to_string);
    }
    let Some(first) = letters.first() else { return Ok(()) };
    destination.mongo.add_dead_letters(&destination.channel.key, &letters).await?;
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
    pub(super) without_fields: WithoutFields,
}

impl<'a> DeadLetters<'a> {
    pub(super) fn new(destination: &'a Destination, samples: &'a [Sample], batches: &'a [DecodedBatch]) -> Self {
        Self {
            destination,
            samples,
            batches,
            by_position: OnceLock::new(),
            made: Mutex::default(),
            without_fields: WithoutFields::default(),
        }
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
        let letter =
            DeadLetter::new(refusal.position, &reason, sample.bytes(), Encoding::own(SAMPLES_FORMAT), arrival_ms);
        match direct_record_of(self.batches, refusal.position).filter(|_| self.destination.forwarded_from.is_none()) {
            Some(record) => Some(letter.with_record(&record.value, record.encoding(), record.key.as_deref())),
            None => Some(letter),
        }
    }
}

#[async_trait]
impl Refusals for DeadLetters<'_> {
    async fn refuse(&self, refusals: Vec<Refusal>) -> Result<(), Outage> {
        for chunk in refusals.chunks(LETTERS_A_WRITE) {
            let letters: Option<Vec<_>> = chunk.iter().map(|refusal| self.letter(refusal)).collect();
            let letters = letters.ok_or_else(|| Outage::new("a plugin refused a sample that it was not given"))?;
            add(self.destination, letters).await?;
        }
        self.made.lock().extend(refusals.iter().map(|refusal| refusal.position));
        Ok(())
    }

    fn note_without_fields(&self, positions: &[Position]) {
        self.without_fields.add(positions);
    }

    async fn is_replay(&self, position: Position) -> Result<bool, Outage> {
        let destination = self.destination;
        if !destination.is_catching_up {
            return Ok(false);
        }
        let partition = [(destination.first_channel().clone(), position.partition)];
        Ok(position.offset < destination.mongo.furthest_progress_of(&partition).await?[0])
    }
}
