//! When a partition's records become a batch: once there are enough of them, or the first has waited long enough.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::Outage;
use hvdf_common::channel::Channel;
use hvdf_common::plugin::{Batching, Retry};
use tokio::sync::OwnedSemaphorePermit;

use crate::budget::Budget;
use crate::consume::{Inbox, Record, Waiting};
use crate::decode;
use crate::store::off_thread;
use crate::writer::Writer;

/// For a channel without `batching`.
const DEFAULT: Batching =
    Batching { target_samples: 50_000, max_age: Duration::from_millis(1), in_flight: 8, max_queued: usize::MAX };
/// Such a channel's batches start at least this far apart while records keep coming, unless they are full or awaited.
/// Each costs four round trips and two journal writes, which would otherwise take all the time that there is.
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
/// After a batch of this size, whose round trips weigh less, half of that will do, and a quarter where
/// partitions share them.
const LARGE_BYTES: usize = 256 << 10;
/// A batch that is only folded takes about as long whatever its size. So where time is short, as its length shows, such
/// batches start this many lengths apart, up to the longest interval.
const FOLDING_LENGTHS: u32 = 4;
const LONGEST_INTERVAL: Duration = Duration::from_millis(250);
/// A round has at most the bytes of this many full batches, however many partitions share it.
pub(crate) const ROUND_BATCHES: usize = 4;
/// How often a batch that waits for its age looks at memory and at records whose samples nobody has counted.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// How one partition of a channel makes batches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pace {
    pub(crate) batch_samples: usize,
    pub(crate) batch_bytes: usize,
    max_age: Duration,
    /// The channel has `batching`, which alone then decides.
    configured: bool,
    /// The samples go into rollups, and nothing else is done with them.
    only_folds: bool,
    /// The channel's partitions may share rounds.
    pub(crate) joins: bool,
    pub(crate) in_flight: usize,
    /// This partition's share of the samples that may wait.
    queued_samples: usize,
    pub(crate) retry: Option<Retry>,
}

impl Pace {
    pub(crate) fn of(channel: &Channel, partitions: i32, budget: &Budget) -> Self {
        let only_stores = channel.chain.is_empty() && channel.listeners.is_empty();
        let only_folds = only_stores && channel.storage.rollup().is_some();
        let joins = only_stores && channel.storage.mixes_partitions() && channel.chain.batching().is_none();
        let batch_bytes = if only_folds { budget.folded_batch_bytes } else { budget.batch_bytes };
        Self {
            only_folds,
            joins,
            ..Self::new(channel.chain.batching(), channel.chain.retry(), partitions, batch_bytes)
        }
    }

    fn new(batching: Option<Batching>, retry: Option<Retry>, partitions: i32, batch_bytes: usize) -> Self {
        let (configured, batching) = (batching.is_some(), batching.unwrap_or(DEFAULT));
        let batch_samples = batching.target_samples.max(1);
        let queued_batches = (batching.max_queued / partitions.max(1) as usize).max(1);
        let queued_samples = queued_batches.saturating_mul(batch_samples);
        Self {
            batch_samples,
            batch_bytes,
            max_age: batching.max_age,
            configured,
            only_folds: false,
            joins: false,
            in_flight: batching.in_flight,
            queued_samples,
            retry,
        }
    }

    /// The time from the start of a batch of several records, with these bytes and this length, to that of the next.
    pub(crate) fn busy_interval(&self, bytes: usize, length: Duration) -> Duration {
        match bytes {
            _ if self.only_folds => (length * FOLDING_LENGTHS).clamp(BUSY_INTERVAL, LONGEST_INTERVAL),
            LARGE_BYTES.. if self.joins => BUSY_INTERVAL / 4,
            LARGE_BYTES.. => BUSY_INTERVAL / 2,
            _ => BUSY_INTERVAL,
        }
    }

    /// How much longer these records may wait. `rest` is what is left of a [busy interval](Self::busy_interval).
    fn time_left(&self, waiting: &Waiting, waited: Duration, rest: Duration) -> Duration {
        if waiting.samples == 0 || waiting.samples >= self.batch_samples || waiting.bytes >= self.batch_bytes {
            return Duration::ZERO;
        }
        let rest = if self.configured || waiting.awaited { Duration::ZERO } else { rest };
        self.max_age.saturating_sub(waited).max(rest)
    }
}

/// Returns when a batch is due. It may be dropped at any await.
pub(crate) async fn wait(
    writer: &Writer,
    inbox: &Arc<Inbox>,
    pace: &Pace,
    rests_until: Option<Instant>,
) -> Result<(), Outage> {
    inbox.set_limits(pace.batch_samples, pace.batch_bytes, pace.queued_samples);
    loop {
        let Some(left) = time_to_batch(inbox, pace, rests_until)? else {
            inbox.changed().await;
            continue;
        };
        if left.is_zero() {
            return Ok(());
        }
        let _ = tokio::time::timeout(left.min(LOOK_INTERVAL), inbox.changed()).await;
        if pace.configured && left > LOOK_INTERVAL {
            count_samples(writer, inbox).await?;
        }
    }
}

/// Whether [`wait`] would end at once with a batch.
pub(crate) fn is_due(inbox: &Inbox, pace: &Pace, rests_until: Option<Instant>) -> bool {
    matches!(time_to_batch(inbox, pace, rests_until), Ok(Some(Duration::ZERO)))
}

/// `None` while there is nothing to do.
fn time_to_batch(inbox: &Inbox, pace: &Pace, rests_until: Option<Instant>) -> Result<Option<Duration>, Outage> {
    let waiting = inbox.waiting()?;
    let rest = rests_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()));
    Ok(waiting.since.map(|since| match inbox.is_pressed() || inbox.is_nudged() {
        true => Duration::ZERO,
        false => pace.time_left(&waiting, since.elapsed(), rest),
    }))
}

/// A direct producer's one record may hold a whole batch.
async fn count_samples(writer: &Writer, inbox: &Arc<Inbox>) -> Result<(), Outage> {
    let uncounted = inbox.uncounted();
    let Some(bytes) = uncounted.iter().map(Record::bytes).reduce(usize::saturating_add) else { return Ok(()) };
    let (_room, rules) = (writer.budget.room_for(bytes).await, decode::Rules::of(writer.context.settings()));
    let count = move || uncounted.iter().map(|record| (record.offset, decode::count(record, &rules))).collect();
    inbox.set_counts(off_thread(true, count).await?);
    Ok(())
}

/// Records that have left an inbox.
#[derive(Clone)]
pub(crate) struct Batch {
    pub(crate) records: Arc<Vec<Record>>,
    pub(crate) bytes: usize,
    /// What it might have had.
    pub(crate) most_bytes: usize,
    /// The offset that follows them.
    end: i64,
    pub(crate) since: Instant,
}

/// Takes one round's batches, and the memory to work on them.
///
/// Of a backlog, the batches end at about one time. Each partition gets the same bytes in a fetch, so one with fewer
/// sources would otherwise run ever further ahead, and MongoDB would write each page once for each partition.
pub(crate) async fn take(
    writer: &Writer,
    inboxes: &[&Inbox],
    pace: &Pace,
) -> Result<(Vec<Batch>, OwnedSemaphorePermit), Outage> {
    let most_bytes = pace.batch_bytes * ROUND_BATCHES / inboxes.len().max(ROUND_BATCHES);
    let waiting = inboxes.iter().map(|inbox| inbox.waiting()).collect::<Result<Vec<_>, _>>()?;
    let size = |(inbox, waiting): (&&Inbox, &Waiting)| waiting.bytes.min(most_bytes).max(inbox.first_bytes());
    let sizes: Vec<_> = inboxes.iter().zip(&waiting).map(size).collect();
    let room = match pace.only_folds {
        true => writer.budget.room_to_fold(sizes.iter().sum()).await,
        false => writer.budget.room_for(sizes.iter().sum()).await,
    };
    let mut until_ms = i64::MAX;
    if inboxes.len() > 1 && waiting.iter().any(|waiting| waiting.bytes > most_bytes) {
        until_ms = inboxes.iter().filter_map(|inbox| inbox.time_within(most_bytes)).fold(until_ms, i64::min);
    }
    let batches = inboxes.iter().zip(waiting).zip(sizes).map(|((inbox, waiting), bytes)| {
        let (records, end) = inbox.take(pace.batch_samples, bytes, until_ms);
        let (bytes, since) = (records.iter().map(Record::bytes).sum(), waiting.since.unwrap_or_else(Instant::now));
        Batch { records: records.into(), bytes, most_bytes, end, since }
    });
    Ok((batches.collect(), room))
}

impl Batch {
    /// The offset that follows its first `done` records. The others go back into the inbox.
    pub(crate) fn end_after(&self, done: usize, inbox: &Inbox) -> i64 {
        let Some(next) = self.records.get(done) else { return self.end };
        inbox.put_back(self.records[done..].to_vec(), self.since);
        next.offset
    }

    pub(crate) fn oldest_ms(&self) -> Option<i64> {
        self.records.first().map(|record| record.timestamp_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_due_by_samples_bytes_or_age() {
        let batching = Batching { target_samples: 10, max_age: Duration::from_secs(5), in_flight: 2, max_queued: 8 };
        let pace = Pace::new(Some(batching), None, 4, 1000);
        let left = |samples, bytes, waited| {
            pace.time_left(
                &Waiting { bytes, samples, ..Waiting::default() },
                Duration::from_secs(waited),
                Duration::ZERO,
            )
            .as_secs()
        };
        assert_eq!([left(9, 999, 1), left(10, 1, 1), left(1, 1000, 1), left(1, 1, 6)], [4, 0, 0, 0]);
        assert_eq!(pace.queued_samples, 20);
        assert_eq!(Pace::new(Some(batching), None, 64, 1000).queued_samples, 10);
    }

    #[test]
    fn a_busy_channel_rests_between_batches_unless_a_client_waits() {
        let (pace, ms) = (Pace::new(None, None, 4, 1000), Duration::from_millis);
        let left = |awaited, rest| pace.time_left(&Waiting { bytes: 1, samples: 1, since: None, awaited }, ms(5), rest);
        assert_eq!([left(false, ms(0)), left(false, ms(70)), left(true, ms(70))], [ms(0), ms(70), ms(0)]);
    }

    #[test]
    fn a_large_batch_rests_less_and_a_folded_one_by_its_length() {
        let raw = Pace::new(None, None, 4, 1000);
        let batches = [(1000, 10), (LARGE_BYTES, 40), (1000, 900)];
        let intervals =
            |pace: Pace| batches.map(|(bytes, ms)| pace.busy_interval(bytes, Duration::from_millis(ms)).as_millis());
        assert_eq!(intervals(raw), [100, 50, 100]);
        assert_eq!(intervals(Pace { joins: true, ..raw }), [100, 25, 100]);
        assert_eq!(intervals(Pace { only_folds: true, ..raw }), [100, 160, 250]);
    }
}
