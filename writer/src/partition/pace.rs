//! When a partition's records become a batch: once there are enough of them, or the first has waited long enough.

use std::time::{Duration, Instant};

use hvdf_common::Outage;
use hvdf_common::channel::Channel;
use hvdf_common::plugin::{Batching, Retry};

use crate::consume::{Inbox, InboxLimits, Waiting};
use crate::memory::MemoryBudget;
use crate::stall::Stall;

/// For a channel without `batching`.
const DEFAULT: Batching =
    Batching { target_samples: 50_000, max_age: Duration::from_millis(1), in_flight: 8, max_queued: usize::MAX };
/// Such a channel's rounds start at least this far apart while records keep coming, unless a batch is full or awaited.
/// Each costs four round trips and two journal writes, which would otherwise take all the time that there is.
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
/// After a round of this size, whose round trips weigh less, half of that will do, and a quarter where partitions
/// share rounds that write a document for each sample.
const LARGE_BYTES: usize = 256 << 10;
/// A round that only summarizes takes about as long whatever its size. So on a busy machine, where it takes longer, such
/// rounds start this many of their own lengths apart, up to the longest interval.
const SUMMARIZING_LENGTHS: u32 = 4;
const LONGEST_INTERVAL: Duration = Duration::from_millis(250);
/// A round has at most the bytes of this many full batches, however many partitions share it.
const BATCHES_A_ROUND: usize = 4;

/// How one partition of a channel makes batches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pace {
    pub(crate) limits: InboxLimits,
    max_age: Duration,
    /// The channel has `batching`, which alone then decides.
    pub(crate) is_configured: bool,
    /// The storage summarizes the samples, and nothing else is done with them.
    pub(crate) only_summarizes: bool,
    /// The channel's partitions may share rounds.
    pub(crate) shares_rounds: bool,
    /// The storage is one that prefers columns, so a round is short whatever its size.
    stores_columns: bool,
    /// How many of the channel's rounds may run at once.
    pub(crate) max_rounds: usize,
    retry: Option<Retry>,
}

/// When a partition's next batch is due.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Schedule {
    pub(crate) pace: Pace,
    /// The end of the [busy interval](Pace::busy_interval), where the last round was a busy one.
    pub(crate) rests_until: Option<Instant>,
}

impl Pace {
    pub(crate) fn of(channel: &Channel, partition_count: i32, memory: &MemoryBudget) -> Self {
        let batching = channel.chain.batching();
        let only_stores = channel.only_stores();
        let only_summarizes = only_stores && channel.storage.summarizes();
        let batch_bytes = if only_summarizes { memory.summarized_batch_bytes } else { memory.batch_bytes };
        Self {
            only_summarizes,
            shares_rounds: only_stores && channel.storage.mixes_partitions() && batching.is_none(),
            stores_columns: channel.storage.prefers_columns(),
            retry: channel.chain.retry(),
            ..Self::new(batching, partition_count, batch_bytes)
        }
    }

    fn new(configured: Option<Batching>, partition_count: i32, batch_bytes: usize) -> Self {
        let batching = configured.unwrap_or(DEFAULT);
        let batch_samples = batching.target_samples.max(1);
        let queued_batches = (batching.max_queued / partition_count.max(1) as usize).max(1);
        Self {
            limits: InboxLimits {
                batch_samples,
                batch_bytes,
                max_samples: queued_batches.saturating_mul(batch_samples),
            },
            max_age: batching.max_age,
            is_configured: configured.is_some(),
            only_summarizes: false,
            shares_rounds: false,
            stores_columns: false,
            max_rounds: batching.in_flight,
            retry: None,
        }
    }

    /// The bytes of all the batches of one round.
    pub(crate) fn round_bytes(&self) -> usize {
        self.limits.batch_bytes * BATCHES_A_ROUND
    }

    /// The time from the start of a round with several records, these bytes and this length, to that of the next.
    pub(crate) fn busy_interval(&self, bytes: usize, length: Duration) -> Duration {
        match bytes {
            _ if self.only_summarizes => (length * SUMMARIZING_LENGTHS).clamp(BUSY_INTERVAL, LONGEST_INTERVAL),
            LARGE_BYTES.. if self.shares_rounds && !self.stores_columns => BUSY_INTERVAL / 4,
            LARGE_BYTES.. => BUSY_INTERVAL / 2,
            _ => BUSY_INTERVAL,
        }
    }

    /// An outage that the channel's `retry` covers.
    pub(crate) fn stall(&self, outage: Outage) -> Stall {
        Stall { outage, retry: self.retry }
    }

    /// How much longer these records may wait. `rest` is what is left of a [busy interval](Self::busy_interval).
    fn time_left(&self, waiting: &Waiting, waited: Duration, rest: Duration) -> Duration {
        if waiting.samples == 0 || self.limits.is_full_batch(waiting) {
            return Duration::ZERO;
        }
        let rest = if self.is_configured || waiting.awaited { Duration::ZERO } else { rest };
        self.max_age.saturating_sub(waited).max(rest)
    }
}

impl Schedule {
    /// How long until a batch of this inbox is due. `None` while there is nothing to do.
    pub(crate) fn time_to_batch(&self, inbox: &Inbox) -> Result<Option<Duration>, Outage> {
        let waiting = inbox.waiting()?;
        let Some(since) = waiting.since else { return Ok(None) };
        if inbox.is_memory_short() || inbox.is_round_requested() {
            return Ok(Some(Duration::ZERO));
        }
        let rest = self.rests_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()));
        Ok(Some(self.pace.time_left(&waiting, since.elapsed(), rest)))
    }

    pub(crate) fn is_due(&self, inbox: &Inbox) -> bool {
        matches!(self.time_to_batch(inbox), Ok(Some(Duration::ZERO)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_due_by_samples_bytes_or_age() {
        let batching = Batching { target_samples: 10, max_age: Duration::from_secs(5), in_flight: 2, max_queued: 8 };
        let pace = Pace::new(Some(batching), 4, 1000);
        let left = |samples, bytes, waited| {
            pace.time_left(
                &Waiting { bytes, samples, ..Waiting::default() },
                Duration::from_secs(waited),
                Duration::ZERO,
            )
            .as_secs()
        };
        assert_eq!([left(9, 999, 1), left(10, 1, 1), left(1, 1000, 1), left(1, 1, 6)], [4, 0, 0, 0]);
        assert_eq!(pace.limits.max_samples, 20);
        assert_eq!(Pace::new(Some(batching), 64, 1000).limits.max_samples, 10);
    }

    #[test]
    fn a_busy_channel_rests_between_batches_unless_a_client_waits() {
        let (pace, ms) = (Pace::new(None, 4, 1000), Duration::from_millis);
        let left = |awaited, rest| pace.time_left(&Waiting { bytes: 1, samples: 1, since: None, awaited }, ms(5), rest);
        assert_eq!([left(false, ms(0)), left(false, ms(70)), left(true, ms(70))], [ms(0), ms(70), ms(0)]);
    }

    #[test]
    fn a_large_batch_rests_less_and_a_summarized_one_by_its_length() {
        let raw = Pace::new(None, 4, 1000);
        let batches = [(1000, 10), (LARGE_BYTES, 40), (1000, 900)];
        let intervals =
            |pace: Pace| batches.map(|(bytes, ms)| pace.busy_interval(bytes, Duration::from_millis(ms)).as_millis());
        assert_eq!(intervals(raw), [100, 50, 100]);
        assert_eq!(intervals(Pace { shares_rounds: true, ..raw }), [100, 25, 100]);
        assert_eq!(intervals(Pace { only_summarizes: true, ..raw }), [100, 160, 250]);
    }
}
