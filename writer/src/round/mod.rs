//! A round stores one batch of each of its partitions, and records their progress. Each step has a file here.
//!
//! Mostly a round has one partition. Where samples go straight to a storage that mixes partitions, the channel's others
//! join it: they share its round trips and journal writes, and reach MongoDB in the order of time.

mod batch;
mod check;
mod claim;
mod columns;
mod dead_letters;
mod deal;
mod decode;
mod delete;
mod destination;
mod direct;
mod finish;
mod intercept;
mod listeners;
mod lookup;
mod rules;
mod sequence;
mod sift;
mod store;
mod without_fields;

use std::sync::Arc;
use std::time::Instant;

use hvdf_common::ChannelKey;

use self::dead_letters::DeadLetters;
pub(crate) use self::dead_letters::add as add_dead_letters;
pub(crate) use self::decode::count_samples;
pub(crate) use self::destination::Destination;
use self::rules::RoundRules;
use self::sequence::Operation;
use crate::partition::{Pace, StateGuard};
use crate::stall::Stall;
use crate::writer::Writer;

/// On `Ok`, each sample that left an inbox is stored, filtered or a dead letter, and its listeners' calls are kept. All
/// of that is journaled before the progress moves, and every step before that can be repeated without harm.
pub(crate) async fn run_round(
    writer: &Arc<Writer>,
    key: &ChannelKey,
    pace: Pace,
    partitions: &mut [StateGuard<'_>],
) -> Result<(), Stall> {
    // 1. Take a batch from each inbox, and the memory to work on it.
    let (mut batches, _memory) = batch::take(&writer.memory, partitions, &pace).await?;
    let began = Instant::now();

    // 2. Check that the channel, its topic and the progress are still what this writer knows.
    let mut destination = check::check(writer, key, partitions).await.map_err(|outage| pace.stall(outage))?;
    let current_pace = Pace::of(&destination.channel, partitions[0].progress.partition_count, &writer.memory);
    if current_pace != pace {
        batch::put_back(partitions, batches, current_pace);
        return Ok(());
    }

    if batches.iter().any(|batch| !batch.records.is_empty()) {
        destination = destination.pinned().await?;
        *writer.last_round.lock() = Some(began);
    }
    sift::end_batches_at_cuts(&destination, partitions, &mut batches);
    let rules = Arc::new(RoundRules::new(&destination, partitions, &batches));

    // The batches are dealt into a few writes, which take the steps 3 to 7 side by side.
    let records_done = deal::write_in_parallel(&batches, writer.cores, |batches| {
        let destination = destination.clone();
        let rules = rules.clone();
        async move {
            // Columns that go straight to a storage take a shorter way, on which no sample is built.
            if columns::store(&destination, &batches, pace.limits.batch_samples).await? {
                return Ok(batches.iter().map(|batch| (batch.partition, batch.records.len())).collect());
            }

            // 3. Decode the records into samples and deletes, and journal the rules that they are read by.
            let mut decoded =
                decode::decode(&destination, &rules, batches).await.map_err(|outage| destination.stall(outage))?;

            // 4. Drop what must not be stored from here: repeated requests, and samples that have a dead letter.
            claim::drop_repeats(&destination, &mut decoded).await?;
            dead_letters::set_aside(&destination, &mut decoded).await?;

            for operation in sequence::in_order(&decoded, pace.limits.batch_samples) {
                match operation {
                    Operation::Store(samples) => {
                        let letters = DeadLetters::new(&destination, &samples, &decoded);
                        // 5. Run the interceptors, and sift out what deletes keep from being stored.
                        let mut intercepted = intercept::intercept(&destination, &samples, &letters).await?;
                        sift::sift(&destination, &mut intercepted).await?;
                        // 6. Store the samples, slice by slice.
                        store::store(&destination, &intercepted, &letters).await?;
                        // 7. Pass them on to the listeners.
                        listeners::notify(&destination, &intercepted, &letters).await?;
                    }
                    Operation::Delete(position, delete) => {
                        delete::delete(&destination, position, delete, &decoded).await?
                    }
                }
            }
            Ok(decoded.iter().map(|batch| (batch.partition, batch.records_read)).collect())
        }
    })
    .await?;

    rules.keep(partitions);

    // 8. Record the progress, last of all.
    finish::record_progress(&destination, partitions, &batches, &records_done).await?;
    finish::schedule_next(partitions, &batches, &pace, began);
    Ok(())
}
