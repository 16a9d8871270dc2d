//! Turns refusals into dead letters, each with its sample as it was before any interceptor.

use std::collections::HashSet;

use async_trait::async_trait;
use hvdf_common::mongo::DeadLetter;
use hvdf_common::plugin::Refusals;
use hvdf_common::record::{Encoding, SAMPLES_FORMAT};
use hvdf_common::{Outage, Position, Refusal, Sample};
use parking_lot::Mutex;

use super::Destination;
use crate::consume::Record;
use crate::{decode, metrics};

pub(super) struct Letters<'a> {
    to: &'a Destination<'a>,
    origins: &'a [Origin<'a>],
    made: Mutex<HashSet<Position>>,
}

/// Samples of one partition, and the records that they came from. Both are in the order of positions.
pub(super) struct Origin<'a> {
    pub(super) samples: &'a [Sample],
    pub(super) records: &'a [Record],
}

/// Journals letters.
pub(super) async fn add(to: &Destination<'_>, letters: &[DeadLetter]) -> Result<(), Outage> {
    let Some(first) = letters.first() else { return Ok(()) };
    to.mongo.add_dead_letters(&to.channel.key, letters).await?;
    metrics::dead_letters(letters.len());
    let channel = to.channel.key.to_string();
    tracing::warn!(?channel, first = %first.position, reason = ?first.reason, "dead letters: {}", letters.len());
    Ok(())
}

/// The record at an offset.
pub(super) fn record_at(records: &[Record], offset: i64) -> Option<&Record> {
    records.get(records.binary_search_by_key(&offset, |record| record.offset).ok()?)
}

impl<'a> Letters<'a> {
    pub(super) fn new(to: &'a Destination<'a>, origins: &'a [Origin<'a>]) -> Self {
        Self { to, origins, made: Mutex::default() }
    }

    pub(super) fn has(&self, sample: &Sample) -> bool {
        self.made.lock().contains(&sample.position())
    }

    pub(super) fn into_positions(self) -> HashSet<Position> {
        self.made.into_inner()
    }

    /// Takes the interceptors' refusals, and answers the samples among them that an earlier configuration has stored.
    pub(super) async fn refuse_unless_held(&self, refusals: Vec<Refusal>) -> Result<Vec<Sample>, Outage> {
        let (mut held, mut refused) = (Vec::new(), Vec::new());
        for refusal in refusals {
            match self.sample_at(refusal.position).filter(|_| self.to.catching_up) {
                Some((sample, _)) if self.to.holds(sample).await? => held.push(sample.clone()),
                _ => refused.push(refusal),
            }
        }
        self.refuse(refused).await?;
        Ok(held)
    }

    fn sample_at(&self, position: Position) -> Option<(&'a Sample, &'a Record)> {
        self.origins.iter().find_map(|Origin { samples, records }| {
            let sample = samples.get(samples.binary_search_by_key(&position, Sample::position).ok()?)?;
            Some((sample, record_at(records, position.offset)?))
        })
    }

    fn letter(&self, refusal: &Refusal) -> Option<DeadLetter> {
        let ((sample, record), reason) = (self.sample_at(refusal.position)?, refusal.reasons.join("; "));
        let arrival_ms = decode::arrival_ms(record);
        Some(DeadLetter::new(refusal.position, &reason, sample.bytes(), Encoding::own(SAMPLES_FORMAT), arrival_ms))
    }
}

#[async_trait]
impl Refusals for Letters<'_> {
    async fn refuse(&self, refusals: Vec<Refusal>) -> Result<(), Outage> {
        for part in refusals.chunks(1000) {
            let letters: Option<Vec<_>> = part.iter().map(|refusal| self.letter(refusal)).collect();
            add(self.to, &letters.ok_or_else(|| Outage::new("a plugin refused a sample that it was not given"))?)
                .await?;
        }
        self.made.lock().extend(refusals.iter().map(|refusal| refusal.position));
        Ok(())
    }
}
