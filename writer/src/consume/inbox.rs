//! The records of one partition that are fetched and not yet in a batch. A partition gets a new inbox each time that it
//! starts, so one never holds a record from before a seek. Dropping it acknowledges nothing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hvdf_common::Outage;
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use super::record::Record;

/// The bytes in some inboxes.
pub(crate) type QueuedBytes = AtomicUsize;

/// The memory of all inboxes. A channel may take half of it, and a partition a twelfth, or else one batch.
pub(super) struct InboxMemory {
    limit_bytes: usize,
    used_bytes: QueuedBytes,
    lock: Mutex<()>,
    freed: Condvar,
}

impl InboxMemory {
    pub(super) fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, used_bytes: QueuedBytes::new(0), lock: Mutex::new(()), freed: Condvar::new() }
    }

    pub(super) fn is_half_empty(&self) -> bool {
        self.used_bytes.load(Relaxed) <= self.limit_bytes / 2
    }
}

pub(crate) struct Inbox {
    state: Mutex<State>,
    changed: Notify,
    memory: Arc<InboxMemory>,
    channel_bytes: Arc<QueuedBytes>,
}

struct State {
    records: VecDeque<Record>,
    waiting: Waiting,
    /// The offset after the last that was fetched or passed.
    next: i64,
    limits: InboxLimits,
    /// Its last batch was much shortened, to end with those of its siblings.
    is_ahead: bool,
    is_round_requested: bool,
    failure: Option<Outage>,
    /// The lowest timestamp since [`Inbox::take_oldest_fetched_ms`] was last called.
    oldest_fetched_ms: Option<i64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct InboxLimits {
    /// A full batch. The partition's task is woken when either is reached.
    pub(crate) batch_samples: usize,
    pub(crate) batch_bytes: usize,
    /// Fetching stops at this many samples.
    pub(crate) max_samples: usize,
}

impl InboxLimits {
    pub(crate) fn is_full_batch(&self, waiting: &Waiting) -> bool {
        waiting.samples >= self.batch_samples || waiting.bytes >= self.batch_bytes
    }
}

/// Where a batch ends. It has at least one record, if there is any.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TakeLimits {
    pub(crate) samples: usize,
    pub(crate) bytes: usize,
    /// The latest timestamp. Timestamps are the producers' word, so this leaves a batch at least an eighth of `bytes`.
    pub(crate) until_ms: i64,
}

/// What an inbox holds.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Waiting {
    pub(crate) bytes: usize,
    pub(crate) samples: usize,
    /// Since when there has been something to do: records, or offsets to pass. `None` while there is nothing.
    pub(crate) since: Option<Instant>,
    /// A client waits for one of the records.
    pub(crate) awaited: bool,
}

impl Inbox {
    pub(super) fn new(from: i64, memory: Arc<InboxMemory>, channel_bytes: Arc<QueuedBytes>) -> Self {
        let state = State {
            records: VecDeque::new(),
            waiting: Waiting::default(),
            next: from,
            limits: InboxLimits { batch_samples: 0, batch_bytes: 0, max_samples: usize::MAX },
            is_ahead: false,
            is_round_requested: false,
            failure: None,
            oldest_fetched_ms: None,
        };
        Self { state: Mutex::new(state), changed: Notify::new(), memory, channel_bytes }
    }

    pub(crate) fn next_offset(&self) -> i64 {
        self.state.lock().next
    }

    /// Whether it takes another record, of any size: a limit is passed by one record at most.
    pub(crate) fn has_space(&self) -> bool {
        self.memory.used_bytes.load(Relaxed) < self.memory.limit_bytes
            && self.channel_bytes.load(Relaxed) < self.memory.limit_bytes / 2
            && self.is_below_limits(1)
    }

    pub(super) fn is_half_empty(&self) -> bool {
        self.is_below_limits(2)
    }

    /// Whether what it holds, multiplied by `factor`, stays below its own limits.
    fn is_below_limits(&self, factor: usize) -> bool {
        let State { waiting, limits, .. } = &*self.state.lock();
        let max_bytes = (self.memory.limit_bytes / 12).max(limits.batch_bytes);
        waiting.bytes * factor < max_bytes && waiting.samples * factor < limits.max_samples
    }

    /// Blocks until it has space, or the time has passed.
    pub(crate) fn wait_for_space(&self, time: Duration) {
        self.memory.freed.wait_while_for(&mut self.memory.lock.lock(), |()| !self.has_space(), time);
    }

    /// Whether memory is so short that no batch should wait for its age.
    pub(crate) fn is_memory_short(&self) -> bool {
        !self.has_space() || !self.memory.is_half_empty()
    }

    pub(crate) fn push(&self, record: Record) {
        let mut state = self.state.lock();
        if record.offset < state.next {
            return;
        }
        state.next = record.offset + 1;
        // A record without a timestamp has -1.
        if record.timestamp_ms >= 0 && state.oldest_fetched_ms.is_none_or(|oldest| record.timestamp_ms < oldest) {
            state.oldest_fetched_ms = Some(record.timestamp_ms);
        }
        let before = state.waiting;
        self.count_in(&mut state, &record);
        state.records.push_back(record);
        let has_filled = state.limits.is_full_batch(&state.waiting) && !state.limits.is_full_batch(&before);
        if before.since.is_none() || state.waiting.awaited != before.awaited || has_filled {
            self.changed.notify_one();
        }
    }

    pub(crate) fn take_oldest_fetched_ms(&self) -> Option<i64> {
        self.state.lock().oldest_fetched_ms.take()
    }

    /// Notes that no record to store lies before `offset`.
    pub(crate) fn pass_to(&self, offset: i64) {
        let mut state = self.state.lock();
        if offset > state.next {
            state.next = offset;
            state.waiting.since.get_or_insert_with(Instant::now);
            self.changed.notify_one();
        }
    }

    /// Makes a round due even without records. That checks the channel, the topic and the progress.
    pub(crate) fn request_round(&self) {
        let mut state = self.state.lock();
        state.waiting.since.get_or_insert_with(Instant::now);
        state.is_round_requested = true;
        self.changed.notify_one();
    }

    pub(crate) fn is_round_requested(&self) -> bool {
        self.state.lock().is_round_requested
    }

    pub(crate) fn fail(&self, outage: Outage) {
        self.state.lock().failure.get_or_insert(outage);
        self.changed.notify_one();
    }

    pub(crate) fn set_limits(&self, limits: InboxLimits) {
        self.state.lock().limits = limits;
    }

    /// A failure comes after the records that were fetched before it.
    pub(crate) fn waiting(&self) -> Result<Waiting, Outage> {
        let state = self.state.lock();
        match &state.failure {
            Some(outage) if state.records.is_empty() => Err(outage.clone()),
            _ => Ok(state.waiting),
        }
    }

    pub(crate) async fn changed(&self) {
        self.changed.notified().await;
    }

    /// The timestamp of its first record.
    pub(crate) fn oldest_ms(&self) -> Option<i64> {
        self.state.lock().records.front().map(|record| record.timestamp_ms)
    }

    pub(crate) fn first_bytes(&self) -> usize {
        self.state.lock().records.front().map_or(0, Record::bytes)
    }

    /// The records whose samples nobody has counted.
    pub(crate) fn uncounted(&self) -> Vec<Record> {
        self.state.lock().records.iter().filter(|record| record.samples.is_none()).cloned().collect()
    }

    /// Takes note of how many samples the records at these offsets hold.
    pub(crate) fn set_counts(&self, counts: Vec<(i64, u32)>) {
        let State { records, waiting, .. } = &mut *self.state.lock();
        for (offset, count) in counts {
            if let Ok(index) = records.binary_search_by_key(&offset, |record| record.offset) {
                waiting.samples -= records[index].samples();
                records[index].samples = Some(count);
                waiting.samples += records[index].samples();
            }
        }
    }

    /// The timestamp of the last record that a batch of this size would have.
    pub(crate) fn time_within(&self, max_bytes: usize) -> Option<i64> {
        let state = self.state.lock();
        let mut last = state.records.front()?;
        let mut bytes = 0;
        for record in &state.records {
            bytes += record.bytes();
            if bytes > max_bytes {
                break;
            }
            last = record;
        }
        Some(last.timestamp_ms)
    }

    /// Whether it would get space only once its siblings have been fetched further.
    pub(crate) fn is_ahead(&self) -> bool {
        self.state.lock().is_ahead
    }

    /// Takes records until a limit is reached, and answers the offset that follows them.
    pub(crate) fn take(&self, limits: TakeLimits) -> (Vec<Record>, i64) {
        let mut state = self.state.lock();
        let mut count = 0;
        let mut samples = 0;
        let mut bytes = 0;
        let mut is_late = false;
        for record in &state.records {
            is_late = record.timestamp_ms > limits.until_ms && bytes > limits.bytes / 8;
            if count > 0 && (is_late || samples >= limits.samples || bytes + record.bytes() > limits.bytes) {
                break;
            }
            count += 1;
            samples += record.samples();
            bytes += record.bytes();
        }
        let taken: Vec<_> = state.records.drain(..count).collect();
        state.is_round_requested = false;
        state.is_ahead = is_late && bytes < limits.bytes / 4 * 3;
        state.waiting.samples -= samples;
        state.waiting.bytes -= bytes;
        if state.records.is_empty() {
            state.waiting = Waiting::default();
            state.records.shrink_to(16);
        }
        let end = state.records.front().map_or(state.next, |record| record.offset);
        drop(state);
        self.release(bytes);
        (taken, end)
    }

    /// Returns the last of the records that were taken, which have waited `since`.
    pub(crate) fn put_back(&self, records: Vec<Record>, since: Instant) {
        let mut state = self.state.lock();
        for record in records.into_iter().rev() {
            self.count_in(&mut state, &record);
            state.records.push_front(record);
        }
        state.waiting.since = Some(since);
    }

    fn count_in(&self, state: &mut State, record: &Record) {
        let bytes = record.bytes();
        state.waiting.bytes += bytes;
        state.waiting.samples += record.samples();
        state.waiting.awaited |= record.headers.as_ref().is_some_and(|headers| headers.awaited);
        state.waiting.since.get_or_insert_with(Instant::now);
        self.memory.used_bytes.fetch_add(bytes, Relaxed);
        self.channel_bytes.fetch_add(bytes, Relaxed);
    }

    fn release(&self, bytes: usize) {
        self.memory.used_bytes.fetch_sub(bytes, Relaxed);
        self.channel_bytes.fetch_sub(bytes, Relaxed);
        let _lock = self.memory.lock.lock();
        self.memory.freed.notify_one();
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let bytes = self.state.get_mut().waiting.bytes;
        self.release(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(offset: i64) -> Record {
        let value = vec![0; 1000].into();
        Record { offset, timestamp_ms: offset, value, key: None, headers: None, samples: Some(10), sample_bytes: 0 }
    }

    #[test]
    fn a_batch_ends_where_the_next_record_or_the_passed_offsets_do() {
        let inbox = Inbox::new(5, Arc::new(InboxMemory::new(1 << 20)), Arc::default());
        [4, 5, 7, 9].into_iter().for_each(|offset| inbox.push(record(offset)));
        inbox.pass_to(12);
        let offsets = |(records, end): (Vec<Record>, i64)| (records.iter().map(|r| r.offset).collect::<Vec<_>>(), end);
        assert_eq!(
            offsets(inbox.take(TakeLimits { samples: 15, bytes: usize::MAX, until_ms: i64::MAX })),
            (vec![5, 7], 9)
        );
        assert_eq!(offsets(inbox.take(TakeLimits { samples: 15, bytes: 1, until_ms: i64::MAX })), (vec![9], 12));
        assert!(inbox.waiting().unwrap().since.is_none());
    }

    #[test]
    fn a_batch_ends_at_its_siblings_time_but_is_never_starved() {
        let (inbox, bytes) =
            (Inbox::new(0, Arc::new(InboxMemory::new(1 << 20)), Arc::default()), 16 * record(0).bytes());
        (0..100).for_each(|offset| inbox.push(record(offset)));
        assert_eq!([inbox.time_within(bytes), inbox.time_within(1)], [Some(15), Some(0)]);
        let take =
            |until_ms| (inbox.take(TakeLimits { samples: usize::MAX, bytes, until_ms }).0.len(), inbox.is_ahead());
        assert_eq!([take(13), take(19), take(-1), take(i64::MAX)], [(14, false), (6, true), (3, true), (16, false)]);
    }

    #[test]
    fn a_full_channel_leaves_space_for_others_and_a_dropped_inbox_frees_its_own() {
        let (memory, channel) = (Arc::new(InboxMemory::new(80_000)), Arc::<QueuedBytes>::default());
        let stuck: Vec<_> = (0..32).map(|_| Inbox::new(0, memory.clone(), channel.clone())).collect();
        for inbox in &stuck {
            (0..).take_while(|_| inbox.has_space()).for_each(|offset| inbox.push(record(offset)));
        }
        assert!(Inbox::new(0, memory.clone(), Arc::default()).has_space());
        drop(stuck);
        assert_eq!(memory.used_bytes.load(Relaxed), 0);
    }

    #[test]
    fn fetching_stops_at_the_channels_queued_samples() {
        let inbox = Inbox::new(0, Arc::new(InboxMemory::new(1 << 20)), Arc::default());
        inbox.set_limits(InboxLimits { batch_samples: 10, batch_bytes: 1 << 20, max_samples: 30 });
        assert_eq!((0..).take_while(|_| inbox.has_space()).map(|offset| inbox.push(record(offset))).count(), 3);
    }
}
