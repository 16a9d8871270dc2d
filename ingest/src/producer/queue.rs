//! One partition's queue in front of librdkafka. A quiet partition's record goes in at once, and a busy one's are
//! gathered until Kafka has answered for those before, since Kafka's time goes on requests rather than on bytes.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// An idempotent producer sends nothing more to a partition while this many records are unanswered, and librdkafka's
/// thread spins for as long as it has others ready. It is `RD_KAFKA_IDEMP_MAX_INFLIGHT`.
const MAX_UNANSWERED: usize = 5;
/// How long items gather behind an unanswered record, so that a distant Kafka still gets several requests at a time.
const GATHER_TIME: Duration = Duration::from_millis(10);
/// The longest that they wait for an answer, so that a slow Kafka does not put off the start of their time limit.
const HOLD_TIME: Duration = Duration::from_millis(100);

/// Items are handed over in their order, by a `send` that tells how many answers will come.
pub(super) struct PartitionQueue<T> {
    state: Mutex<State<T>>,
    /// The last answer has come, and items are held.
    all_answered: Notify,
}

struct State<T> {
    unanswered: usize,
    /// The memory that requests may take is their bound.
    held: Vec<T>,
    /// Several items went in together last time, so the next is unlikely to stay alone.
    is_busy: bool,
}

impl<T> PartitionQueue<T> {
    pub(super) fn new() -> Self {
        Self {
            state: Mutex::new(State { unanswered: 0, held: Vec::new(), is_busy: false }),
            all_answered: Notify::new(),
        }
    }

    /// Sends the item or holds it. On `true` it is the first that is held, and the caller is to run
    /// [`gather`](Self::gather).
    #[must_use]
    pub(super) fn offer(&self, item: T, send: impl FnOnce(Vec<T>) -> usize) -> bool {
        let mut state = self.state.lock();
        if state.unanswered == 0 && state.held.is_empty() && !state.is_busy {
            state.unanswered = send(vec![item]);
            return false;
        }
        state.held.push(item);
        state.held.len() == 1
    }

    /// Sends all that is held, once that is due.
    pub(super) async fn gather(&self, send: impl Fn(Vec<T>) -> usize) {
        let began = Instant::now();
        // Requests that have arrived already go first, and so get their items in.
        tokio::task::yield_now().await;
        while !self.release(began.elapsed(), &send) {
            tokio::time::timeout(GATHER_TIME, self.all_answered.notified()).await.ok();
        }
    }

    /// Takes note that one record was answered, for better or worse.
    pub(super) fn answered(&self) {
        let mut state = self.state.lock();
        state.unanswered -= 1;
        if state.unanswered == 0 && !state.held.is_empty() {
            self.all_answered.notify_one();
        }
    }

    /// Sends all that is held, if the first has `waited` long enough. Answers whether it did.
    fn release(&self, waited: Duration, send: impl FnOnce(Vec<T>) -> usize) -> bool {
        let mut state = self.state.lock();
        let is_due = match state.unanswered {
            0 => true,
            1..MAX_UNANSWERED => waited >= GATHER_TIME,
            _ => waited >= HOLD_TIME,
        };
        if is_due {
            state.is_busy = state.held.len() > 1;
            state.unanswered += send(std::mem::take(&mut state.held));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_lone_item_goes_at_once_and_others_are_gathered_in_order() {
        let (queue, sent) = (PartitionQueue::new(), RefCell::new(Vec::new()));
        let send = |items: Vec<u8>| {
            sent.borrow_mut().push(items.clone());
            items.len()
        };
        let answer = |count| (0..count).for_each(|_| queue.answered());
        assert_eq!([1, 2, 3, 4, 5].map(|item| queue.offer(item, send)), [false, true, false, false, false]);
        assert!(!queue.release(Duration::ZERO, send) && queue.release(GATHER_TIME, send));
        assert_eq!([6, 7].map(|item| queue.offer(item, send)), [true, false]);
        assert!(!queue.release(GATHER_TIME, send) && queue.release(HOLD_TIME, send));
        answer(7);

        assert!(queue.offer(8, send) && queue.release(Duration::ZERO, send));
        answer(1);
        assert!(!queue.offer(9, send));
        assert_eq!(sent.take(), [vec![1], vec![2, 3, 4, 5], vec![6, 7], vec![8], vec![9]]);
    }

    #[tokio::test]
    async fn the_last_answer_ends_a_gathering_without_a_timer() {
        let (queue, sent) = (PartitionQueue::new(), RefCell::new(Vec::new()));
        let send = |items: Vec<u8>| {
            sent.borrow_mut().push(items);
            1
        };
        assert_eq!([1, 2, 3].map(|item| queue.offer(item, send)), [false, true, false]);
        // Nothing here awaits, so the runtime's timers never fire.
        let mut gathering = pin!(queue.gather(send).fuse());
        (0..2).for_each(|_| _ = gathering.as_mut().now_or_never());
        queue.answered();
        gathering.now_or_never();
        assert_eq!(sent.take(), [vec![1], vec![2, 3]]);
    }
}
