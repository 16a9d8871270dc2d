//! The records of one partition that are fetched and not yet in a batch. An inbox lasts for one run of the partition,
//! so it never holds a record from before a seek. Dropping it acknowledges nothing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hvdf_common::Outage;
use hvdf_common::record::Headers;
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::channel_state::ChannelState;

#[derive(Debug, Clone)]
pub(crate) struct Record {
    pub(crate) offset: i64,
    pub(crate) timestamp_ms: i64,
    pub(crate) value: Bytes,
    pub(crate) headers: Option<Box<Headers>>,
    /// How many samples it holds. A direct producer's record counts as one until somebody has read it.
    pub(crate) samples: Option<u32>,
}

impl Record {
    /// What it takes of memory.
    pub(crate) fn bytes(&self) -> usize {
        self.value.len() + size_of::<Self>() + self.headers.as_ref().map_or(0, |_| 2 * size_of::<Headers>())
    }

    pub(crate) fn samples(&self) -> usize {
        self.samples.map_or(1, |count| count.max(1) as usize)
    }
}

/// The bytes in all inboxes. A channel may take half of the limit, and a partition a twelfth, or else one batch.
pub(crate) struct Room {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
    lock: Mutex<()>,
    freed: Condvar,
}

impl Room {
    pub(crate) fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, used_bytes: AtomicUsize::new(0), lock: Mutex::new(()), freed: Condvar::new() }
    }

    pub(crate) fn is_half_empty(&self) -> bool {
        self.used_bytes.load(Relaxed) <= self.limit_bytes / 2
    }
}

pub(crate) struct Inbox {
    state: Mutex<State>,
    changed: Notify,
    room: Arc<Room>,
    channel: Arc<ChannelState>,
}

struct State {
    records: VecDeque<Record>,
    waiting: Waiting,
    /// The offset after the last that was fetched or passed.
    next: i64,
    /// Fetching stops at this many samples.
    most_samples: usize,
    /// A full batch. The partition is woken when either is reached.
    batch_samples: usize,
    batch_bytes: usize,
    /// Its last batch was much shortened, to end with those of its siblings.
    is_ahead: bool,
    nudged: bool,
    failure: Option<Outage>,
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
    pub(crate) fn new(from: i64, room: Arc<Room>, channel: Arc<ChannelState>) -> Self {
        let (records, waiting) = (VecDeque::new(), Waiting::default());
        let state = State {
            records,
            waiting,
            next: from,
            most_samples: usize::MAX,
            batch_samples: 0,
            batch_bytes: 0,
            is_ahead: false,
            nudged: false,
            failure: None,
        };
        Self { state: Mutex::new(state), changed: Notify::new(), room, channel }
    }

    pub(crate) fn next_offset(&self) -> i64 {
        self.state.lock().next
    }

    /// Whether it takes another record, of any size: a limit is passed by one record at most.
    pub(crate) fn has_room(&self) -> bool {
        self.room.used_bytes.load(Relaxed) < self.room.limit_bytes
            && self.channel.queued_bytes.load(Relaxed) < self.room.limit_bytes / 2
            && self.is_below(1)
    }

    /// Whether it holds less than one part in `parts` of its own limits.
    pub(crate) fn is_below(&self, parts: usize) -> bool {
        let state = self.state.lock();
        let most_bytes = (self.room.limit_bytes / 12).max(state.batch_bytes);
        state.waiting.bytes * parts < most_bytes && state.waiting.samples * parts < state.most_samples
    }

    /// Blocks until it has room, or the time has passed.
    pub(crate) fn wait_for_room(&self, time: Duration) {
        self.room.freed.wait_while_for(&mut self.room.lock.lock(), |()| !self.has_room(), time);
    }

    /// Whether memory is so short that no batch should wait for its age.
    pub(crate) fn is_pressed(&self) -> bool {
        !self.has_room() || !self.room.is_half_empty()
    }

    pub(crate) fn push(&self, record: Record) {
        let mut state = self.state.lock();
        if record.offset < state.next {
            return;
        }
        state.next = record.offset + 1;
        let before = state.waiting;
        self.count_in(&mut state, &record);
        state.records.push_back(record);
        let due = |waiting: &Waiting| waiting.samples >= state.batch_samples || waiting.bytes >= state.batch_bytes;
        if before.since.is_none() || state.waiting.awaited != before.awaited || (due(&state.waiting) && !due(&before)) {
            self.changed.notify_one();
        }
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

    /// Has the partition check its channel, topic and progress, as it does before any batch.
    pub(crate) fn nudge(&self) {
        let mut state = self.state.lock();
        state.waiting.since.get_or_insert_with(Instant::now);
        state.nudged = true;
        self.changed.notify_one();
    }

    pub(crate) fn is_nudged(&self) -> bool {
        self.state.lock().nudged
    }

    pub(crate) fn fail(&self, outage: Outage) {
        self.state.lock().failure.get_or_insert(outage);
        self.changed.notify_one();
    }

    pub(crate) fn set_limits(&self, batch_samples: usize, batch_bytes: usize, most_samples: usize) {
        let mut state = self.state.lock();
        (state.batch_samples, state.batch_bytes, state.most_samples) = (batch_samples, batch_bytes, most_samples);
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
    pub(crate) fn time_within(&self, most_bytes: usize) -> Option<i64> {
        let (state, mut bytes) = (self.state.lock(), 0);
        let fitting = state.records.iter().take_while(|record| {
            bytes += record.bytes();
            bytes <= most_bytes
        });
        fitting.last().or(state.records.front()).map(|record| record.timestamp_ms)
    }

    /// Whether it would get room only once its siblings have been fetched further.
    pub(crate) fn is_ahead(&self) -> bool {
        self.state.lock().is_ahead
    }

    /// Takes records until a limit is reached, and answers the offset that follows them.
    ///
    /// Timestamps are the producers' word, so `until_ms` leaves a batch at least an eighth of `most_bytes`.
    pub(crate) fn take(&self, most_samples: usize, most_bytes: usize, until_ms: i64) -> (Vec<Record>, i64) {
        let mut state = self.state.lock();
        let (mut samples, mut bytes, mut is_late) = (0, 0, false);
        let count = state.records.iter().take_while(|record| {
            is_late = record.timestamp_ms > until_ms && bytes > most_bytes / 8;
            let fits = samples == 0 || (samples < most_samples && bytes + record.bytes() <= most_bytes && !is_late);
            if fits {
                (samples, bytes) = (samples + record.samples(), bytes + record.bytes());
            }
            fits
        });
        let count = count.count();
        let taken: Vec<_> = state.records.drain(..count).collect();
        (state.nudged, state.is_ahead) = (false, is_late && bytes < most_bytes / 4 * 3);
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
        self.room.used_bytes.fetch_add(bytes, Relaxed);
        self.channel.queued_bytes.fetch_add(bytes, Relaxed);
    }

    fn release(&self, bytes: usize) {
        self.room.used_bytes.fetch_sub(bytes, Relaxed);
        self.channel.queued_bytes.fetch_sub(bytes, Relaxed);
        let _lock = self.room.lock.lock();
        self.room.freed.notify_one();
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
        Record { offset, timestamp_ms: offset, value: vec![0; 1000].into(), headers: None, samples: Some(10) }
    }

    #[test]
    fn a_batch_ends_where_the_next_record_or_the_passed_offsets_do() {
        let inbox = Inbox::new(5, Arc::new(Room::new(1 << 20)), Arc::default());
        [4, 5, 7, 9].into_iter().for_each(|offset| inbox.push(record(offset)));
        inbox.pass_to(12);
        let offsets = |(records, end): (Vec<Record>, i64)| (records.iter().map(|r| r.offset).collect::<Vec<_>>(), end);
        assert_eq!(offsets(inbox.take(15, usize::MAX, i64::MAX)), (vec![5, 7], 9));
        assert_eq!(offsets(inbox.take(15, 1, i64::MAX)), (vec![9], 12));
        assert!(inbox.waiting().unwrap().since.is_none());
    }

    #[test]
    fn a_batch_ends_at_its_siblings_time_but_is_never_starved() {
        let (inbox, bytes) = (Inbox::new(0, Arc::new(Room::new(1 << 20)), Arc::default()), 16 * record(0).bytes());
        (0..100).for_each(|offset| inbox.push(record(offset)));
        assert_eq!([inbox.time_within(bytes), inbox.time_within(1)], [Some(15), Some(0)]);
        let take = |until_ms| (inbox.take(usize::MAX, bytes, until_ms).0.len(), inbox.is_ahead());
        assert_eq!([take(13), take(19), take(-1), take(i64::MAX)], [(14, false), (6, true), (3, true), (16, false)]);
    }

    #[test]
    fn a_full_channel_leaves_room_for_others_and_a_dropped_inbox_frees_its_own() {
        let (room, channel) = (Arc::new(Room::new(80_000)), Arc::<ChannelState>::default());
        let stuck: Vec<_> = (0..32).map(|_| Inbox::new(0, room.clone(), channel.clone())).collect();
        for inbox in &stuck {
            (0..).take_while(|_| inbox.has_room()).for_each(|offset| inbox.push(record(offset)));
        }
        assert!(Inbox::new(0, room.clone(), Arc::default()).has_room());
        drop(stuck);
        assert_eq!(room.used_bytes.load(Relaxed), 0);
    }

    #[test]
    fn fetching_stops_at_the_channels_queued_samples() {
        let inbox = Inbox::new(0, Arc::new(Room::new(1 << 20)), Arc::default());
        inbox.set_limits(10, 1 << 20, 30);
        assert_eq!((0..).take_while(|_| inbox.has_room()).map(|offset| inbox.push(record(offset))).count(), 3);
    }
}
