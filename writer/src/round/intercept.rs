//! Step 5: runs the channel's interceptors. What they refuse becomes a dead letter, unless it is stored already.

use std::borrow::Cow;

use hvdf_common::plugin::Refusals;
use hvdf_common::{Outage, Refusal, Sample};

use super::dead_letters::DeadLetters;
use super::destination::Destination;
use super::lookup::Lookup;
use crate::stall::Stall;

pub(super) struct Intercepted<'a> {
    /// The samples to store.
    pub(super) kept: Cow<'a, [Sample]>,
    /// Samples that are not stored today, and that an earlier round has stored.
    pub(super) stored_before: Vec<Sample>,
    /// How many were dropped on purpose.
    pub(super) filtered: usize,
}

pub(super) async fn intercept<'a>(
    destination: &Destination,
    samples: &'a [Sample],
    letters: &DeadLetters<'_>,
) -> Result<Intercepted<'a>, Stall> {
    if destination.channel.chain.is_empty() {
        return Ok(Intercepted { kept: samples.into(), stored_before: Vec::new(), filtered: 0 });
    }
    let channel = destination.channel.clone();
    let input = samples.to_vec();
    let passed = tokio::task::spawn_blocking(move || channel.chain.run(input)).await.map_err(Outage::from)??;
    let stored_before = refuse_unless_stored(destination, passed.refused, letters).await;
    let stored_before = stored_before.map_err(|outage| destination.stall(outage))?;
    Ok(Intercepted { kept: passed.kept.into(), stored_before, filtered: passed.filtered })
}

/// No sample may be both stored and a dead letter, or the letter's replay would count it twice. Answers those that are
/// stored.
async fn refuse_unless_stored(
    destination: &Destination,
    refusals: Vec<Refusal>,
    letters: &DeadLetters<'_>,
) -> Result<Vec<Sample>, Outage> {
    let mut lookup = Lookup::new(destination);
    let mut stored = Vec::new();
    let mut refused = Vec::new();
    for refusal in refusals {
        match letters.original(refusal.position) {
            Some(sample) if destination.is_catching_up && lookup.is_stored(sample).await? => {
                stored.push(sample.clone())
            }
            _ => refused.push(refusal),
        }
    }
    letters.refuse(refused).await?;
    Ok(stored)
}
