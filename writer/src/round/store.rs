//! Step 6: hands samples and deletes to the channel's storage, slice by slice. A plugin's panic costs only the sample
//! or the delete that causes it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use futures_util::future::join_all;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::DeadLetter;
use hvdf_common::plugin::Refusals;
use hvdf_common::record::{DELETE_FORMAT, Delete, Encoding};
use hvdf_common::{Outage, Position, Refusal, Sample, SliceId, catch_panic};

use super::dead_letters::{self, DeadLetters};
use super::decode::{DecodedBatch, record_at};
use super::destination::Destination;
use super::intercept::Intercepted;
use crate::metrics;
use crate::panic::catch_panic_async;
use crate::stall::Stall;

pub(super) const SLICES_AT_ONCE: usize = 4;

type BySlice<'a> = Vec<(SliceId, Cow<'a, [Sample]>)>;

pub(super) async fn store(
    destination: &Destination,
    samples: &Intercepted<'_>,
    letters: &DeadLetters<'_>,
) -> Result<(), Stall> {
    let stall = |outage| destination.stall(outage);
    let letters_before = letters.count();
    let (by_slice, refusals) = group_by_slice(&destination.channel, &samples.kept);
    letters.refuse(refusals).await.map_err(stall)?;
    for chunk in by_slice.chunks(SLICES_AT_ONCE) {
        let writes = chunk.iter().map(|(id, samples)| store_in_slice(destination, *id, samples, letters));
        // Each runs to its end, also after another has failed.
        join_all(writes).await.into_iter().collect::<Result<(), Outage>>().map_err(stall)?;
    }
    letters.without_fields.count(destination).await.map_err(stall)?;
    let refused = letters.count() - letters_before;
    metrics::stored(samples.kept.len().saturating_sub(refused), samples.filtered);
    Ok(())
}

fn group_by_slice<'a>(channel: &Channel, samples: &'a [Sample]) -> (BySlice<'a>, Vec<Refusal>) {
    let slice_of = |sample: &Sample| catch_panic(|| channel.slice_of(sample.ts()));
    if let Ok(Some(id)) = catch_panic(|| channel.only_slice_of(samples.iter().map(Sample::ts))) {
        return (vec![(id, Cow::Borrowed(samples))], Vec::new());
    }
    let mut by_slice = BTreeMap::<SliceId, Vec<Sample>>::new();
    let mut refusals = Vec::new();
    for sample in samples {
        match slice_of(sample) {
            Ok(id) => by_slice.entry(id).or_default().push(sample.clone()),
            Err(panic) => refusals.push(sample.refusal(panic)),
        }
    }
    (by_slice.into_iter().map(|(id, samples)| (id, Cow::Owned(samples))).collect(), refusals)
}

async fn store_in_slice(
    destination: &Destination,
    id: SliceId,
    samples: &[Sample],
    letters: &DeadLetters<'_>,
) -> Result<(), Outage> {
    let slice = destination.slice_to_write(id).await?;
    // Storing twice changes nothing, so after a panic the halves are tried in order until one sample is left.
    let mut to_try = vec![Cow::Borrowed(samples)];
    while let Some(samples) = to_try.pop() {
        let panic = match catch_panic_async(destination.channel.store(&slice, &samples, letters)).await {
            Ok(outcome) => {
                outcome?;
                continue;
            }
            Err(panic) => panic,
        };
        let mut suspects = letters.not_refused(&samples);
        if suspects.len() <= 1 {
            letters.refuse(suspects.iter().map(|sample| sample.refusal(&panic)).collect()).await?;
        } else {
            let second_half = suspects.split_off(suspects.len() / 2);
            to_try.extend([second_half.into(), suspects.into()]);
        }
    }
    Ok(())
}

/// A delete that storage refuses becomes a dead letter. After an outage it is tried again with its round.
pub(super) async fn delete(
    destination: &Destination,
    position: Position,
    delete: &Delete,
    batches: &[DecodedBatch],
) -> Result<(), Stall> {
    let stall = |outage| destination.stall(outage);
    let refusal = match delete_from_slices(destination, position, delete).await {
        Err(refusal) if refusal.is_refusal() => refusal,
        outcome => return outcome.map_err(stall),
    };
    let record = record_at(batches, position).expect("a delete is decoded from a record of its batch");
    let encoding = Encoding::own(DELETE_FORMAT);
    let letter = DeadLetter::new(position, &refusal.to_string(), &record.value, encoding, record.arrival_ms());
    dead_letters::add(destination, vec![letter]).await.map_err(stall)
}

async fn delete_from_slices(destination: &Destination, position: Position, delete: &Delete) -> Result<(), Outage> {
    let channel = &destination.channel;
    let slice_of_id = catch_panic(|| Some(channel.slice_of(channel.storage.id_factory().time_of(&delete.id)?)));
    let ids = match slice_of_id {
        Ok(Some(id)) => vec![id],
        _ => destination.mongo.slices(&channel.key).await?,
    };
    for id in ids {
        if let Some(slice) = destination.existing_slice(id).await? {
            catch_panic_async(channel.storage.delete(&slice, delete, position)).await.map_err(Outage::refusal)??;
        }
    }
    Ok(())
}
