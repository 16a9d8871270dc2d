//! Step 7: passes stored samples on. A `channel` listener's target stores them in this round, under the same positions.
//! For any other listener a call is journaled, and made later.

use hvdf_common::{ChannelKey, Outage, Sample};

use super::dead_letters::{self, DeadLetters};
use super::decode::DecodedBatch;
use super::destination::Destination;
use super::intercept::{self, Intercepted};
use super::{sift, store};
use crate::stall::Stall;

pub(super) async fn notify(
    destination: &Destination,
    samples: &Intercepted<'_>,
    letters: &DeadLetters<'_>,
) -> Result<(), Stall> {
    notify_along(destination, samples, letters, &[]).await
}

/// `upstream` has the channels whose listeners passed the samples here.
async fn notify_along(
    destination: &Destination,
    samples: &Intercepted<'_>,
    letters: &DeadLetters<'_>,
    upstream: &[&ChannelKey],
) -> Result<(), Stall> {
    let channel = &destination.channel;
    if channel.listeners.is_empty() {
        return Ok(());
    }
    let mut stored = letters.not_refused(&samples.kept);
    stored.extend_from_slice(&samples.stored_before);
    stored.sort_by_key(Sample::position);
    if stored.is_empty() {
        return Ok(());
    }

    let upstream = [upstream, &[&channel.key]].concat();
    for name in channel.forwards_to() {
        let target = ChannelKey { feed: channel.key.feed.clone(), channel: name.clone() };
        let forwarded = Box::pin(forward(destination, &target, stored.clone(), letters.batches, &upstream)).await;
        forwarded.map_err(|stall| name_target(&target, stall))?;
    }
    destination.writer.calls.add(channel, &stored).await.map_err(|outage| destination.stall(outage))
}

/// Takes the samples through the steps 4 to 7 of another channel.
async fn forward(
    source: &Destination,
    key: &ChannelKey,
    mut samples: Vec<Sample>,
    batches: &[DecodedBatch],
    upstream: &[&ChannelKey],
) -> Result<(), Stall> {
    let stall = |outage| source.stall(outage);
    // PUT refuses a cycle, but two at once can each close half of one.
    if upstream.contains(&key) {
        return Err(stall(Outage::new("the channel listeners form a cycle")));
    }
    let entry = source.mongo.catalog_entry(key).await.map_err(stall)?;
    let target = source.forwarded_to(entry).map_err(stall)?.pinned().await?;

    dead_letters::drop_earlier_letters(&target, &mut samples, &mut Vec::new()).await?;
    let letters = DeadLetters::new(&target, &samples, batches);
    let mut intercepted = intercept::intercept(&target, &samples, &letters).await?;
    sift::sift(&target, &mut intercepted).await?;
    store::store(&target, &intercepted, &letters).await?;
    notify_along(&target, &intercepted, &letters, upstream).await
}

fn name_target(target: &ChannelKey, stall: Stall) -> Stall {
    let reason = format!("its listener's channel {:?}: {}", target.channel.as_str(), stall.outage);
    let outage = if stall.outage.is_stale() { Outage::stale(reason) } else { Outage::new(reason) };
    Stall { outage, retry: stall.retry }
}
