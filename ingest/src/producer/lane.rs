//! One partition's way into librdkafka.
//!
//! An idempotent producer sends nothing more to a partition while five of its records are unanswered, and librdkafka's
//! thread spins for as long as it has others ready. So those wait here, and go in together once there is room.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// librdkafka's `RD_KAFKA_IDEMP_MAX_INFLIGHT`, which it compares with records rather than requests.
const MAX_UNANSWERED: usize = 5;

/// Each method hands records over in their order, by a `send` that tells whether an answer will come.
pub(super) struct Lane<T>(Mutex<State<T>>);

struct State<T> {
    linger: Duration,
    /// Until then librdkafka is still gathering the latest records, and more may join them.
    lingers_until: Instant,
    unanswered: usize,
    /// The budget of requests is their bound.
    held: Vec<T>,
    has_timer: bool,
}

impl<T> Lane<T> {
    /// `linger` is the producer's `linger.ms`.
    pub(super) fn new(linger: Duration) -> Self {
        let state = State { linger, lingers_until: Instant::now(), unanswered: 0, held: Vec::new(), has_timer: false };
        Self(Mutex::new(state))
    }

    /// Sends the record or holds it. On `true`, the caller is to call [`time_out`](Self::time_out) before long.
    #[must_use]
    pub(super) fn offer(&self, record: T, send: impl FnMut(T) -> bool) -> bool {
        let mut state = self.0.lock();
        state.held.push(record);
        if state.unanswered < MAX_UNANSWERED || Instant::now() < state.lingers_until {
            state.release(send);
            return false;
        }
        !std::mem::replace(&mut state.has_timer, true)
    }

    /// Takes note that one record was answered, for better or worse.
    pub(super) fn answered(&self, send: impl FnMut(T) -> bool) {
        let mut state = self.0.lock();
        state.unanswered -= 1;
        if state.unanswered < MAX_UNANSWERED {
            state.release(send);
        }
    }

    /// Sends all that is held, so that a slow Kafka does not put off the start of their time limit.
    pub(super) fn time_out(&self, send: impl FnMut(T) -> bool) {
        let mut state = self.0.lock();
        state.has_timer = false;
        state.release(send);
    }
}

impl<T> State<T> {
    fn release(&mut self, send: impl FnMut(T) -> bool) {
        let now = Instant::now();
        if !self.held.is_empty() && self.lingers_until <= now {
            self.lingers_until = now + self.linger;
        }
        self.unanswered += std::mem::take(&mut self.held).into_iter().map(send).filter(|sent| *sent).count();
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn records_past_five_wait_in_order_for_an_answer_or_the_timer() {
        let (lane, sent) = (Lane::new(Duration::ZERO), RefCell::new(Vec::new()));
        let send = |record: u8| {
            sent.borrow_mut().push(record);
            true
        };
        let timers: Vec<_> = (1..=8).filter(|record| lane.offer(*record, send)).collect();
        assert_eq!((timers, sent.take()), (vec![6], vec![1, 2, 3, 4, 5]));
        lane.answered(send);
        assert_eq!(sent.take(), [6, 7, 8]);

        assert!(!lane.offer(9, send));
        lane.answered(send);
        assert!(sent.borrow().is_empty());
        lane.time_out(send);
        assert_eq!(sent.take(), [9]);
        assert!(lane.offer(10, send));
    }

    #[test]
    fn none_waits_behind_records_that_linger_or_were_refused() {
        for (linger, is_taken) in [(Duration::from_secs(3600), true), (Duration::ZERO, false)] {
            let (lane, mut tries) = (Lane::new(linger), 0);
            for _ in 0..20 {
                let send = |()| {
                    tries += 1;
                    is_taken
                };
                assert!(!lane.offer((), send));
            }
            assert_eq!(tries, 20);
        }
    }
}
