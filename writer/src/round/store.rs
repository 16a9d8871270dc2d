//! Step 6: hands samples to the channel's storage, slice by slice. A plugin's panic costs only the sample that causes it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use futures_util::future::join_all;
use hvdf_common::mongo::Home;
use hvdf_common::plugin::Refusals;
use hvdf_common::{Outage, Refusal, Sample, SliceName, catch_panic};

use super::dead_letters::DeadLetters;
use super::destination::Destination;
use super::intercept::Intercepted;
use crate::metrics;
use crate::panic::catch_panic_async;
use crate::stall::Stall;

pub(super) const SLICES_AT_ONCE: usize = 4;

type BySlice<'a> = Vec<(SliceName, Cow<'a, [Sample]>)>;

pub(super) async fn store(
    destination: &Destination,
    samples: &Intercepted<'_>,
    letters: &DeadLetters<'_>,
) -> Result<(), Stall> {
    let stall = |outage| destination.stall(outage);
    let letters_before = letters.count();
    store_until_at_home(destination.clone(), &samples.kept, letters).await.map_err(stall)?;
    letters.without_fields.count(destination).await.map_err(stall)?;
    let refused = letters.count() - letters_before;
    metrics::stored(samples.kept.len().saturating_sub(refused), samples.filtered);
    Ok(())
}

/// Stores again those samples whose time a conversion has closed or moved meanwhile.
async fn store_until_at_home(
    mut place: Destination,
    samples: &[Sample],
    letters: &DeadLetters<'_>,
) -> Result<(), Outage> {
    let mut left = Cow::Borrowed(samples);
    while !left.is_empty() {
        let (by_slice, refusals) = group_by_slice(&place, &left);
        letters.refuse(refusals).await?;
        for chunk in by_slice.chunks(SLICES_AT_ONCE) {
            let writes = chunk.iter().map(|(name, samples)| store_in_slice(&place, *name, samples, letters));
            // Each runs to its end, also after another has failed.
            join_all(writes).await.into_iter().collect::<Result<(), Outage>>()?;
        }
        let after = place.read_again().await?;
        if place.entry.conversion.is_none() && after.entry.generation == place.entry.generation {
            break;
        }
        let mut again = letters.not_refused(&left);
        again.retain(|sample| !place.was_at_home(sample.ts(), &after));
        let meets_closed_window = again.iter().any(|sample| after.home_of(sample.ts()) == Home::Closed);
        place = if meets_closed_window { after.after_closed_window().await? } else { after };
        left = again.into();
    }
    Ok(())
}

/// Leaves out the samples of a closed window.
fn group_by_slice<'a>(place: &Destination, samples: &'a [Sample]) -> (BySlice<'a>, Vec<Refusal>) {
    if let Ok(Some(name)) = catch_panic(|| place.only_slice_of(samples.iter().map(Sample::ts))) {
        return (vec![(name, Cow::Borrowed(samples))], Vec::new());
    }
    let mut by_slice = BTreeMap::<SliceName, Vec<Sample>>::new();
    let mut refusals = Vec::new();
    for sample in samples {
        match catch_panic(|| place.slice_of(sample.ts())) {
            Ok(Some(name)) => by_slice.entry(name).or_default().push(sample.clone()),
            Ok(None) => {}
            Err(panic) => refusals.push(sample.refusal(panic)),
        }
    }
    (by_slice.into_iter().map(|(name, samples)| (name, Cow::Owned(samples))).collect(), refusals)
}

async fn store_in_slice(
    destination: &Destination,
    name: SliceName,
    samples: &[Sample],
    letters: &DeadLetters<'_>,
) -> Result<(), Outage> {
    let (slice, layout) = (destination.slice_to_write(name).await?, destination.layout_of(name)?);
    // Storing twice changes nothing, so after a panic the halves are tried in order until one sample is left.
    let mut to_try = vec![Cow::Borrowed(samples)];
    while let Some(samples) = to_try.pop() {
        let panic = match catch_panic_async(layout.store(&slice, &samples, letters)).await {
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
