//! Bounds the bytes of requests that are in memory at once. Room is taken before anything is published, and given back
//! on drop.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hvdf_runtime::{ApiError, ErrorKind};

#[derive(Clone)]
pub(crate) struct Budget(Arc<Shared>);

struct Shared {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
}

/// One request's share of the budget.
pub(crate) struct Room {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limit_bytes: usize) -> Self {
        Self(Arc::new(Shared { limit_bytes, used_bytes: AtomicUsize::new(0) }))
    }

    pub(crate) fn reserve(&self, bytes: usize) -> Result<Room, ApiError> {
        let mut room = Room { budget: self.clone(), bytes: 0 };
        room.resize(bytes)?;
        Ok(room)
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.0.used_bytes.load(Ordering::Relaxed)
    }
}

impl Room {
    /// A request that is alone always fits: one that is larger than the budget would otherwise be retried forever.
    pub(crate) fn resize(&mut self, bytes: usize) -> Result<(), ApiError> {
        let Shared { limit_bytes, used_bytes } = &*self.budget.0;
        let resized = |used: usize| {
            let others = used - self.bytes;
            (bytes <= self.bytes || others == 0 || others + bytes <= *limit_bytes).then_some(others + bytes)
        };
        if used_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, resized).is_err() {
            let message = format!("requests fill ingest.in_flight_mib, {} MiB; try again shortly", limit_bytes >> 20);
            return Err(ApiError::new(ErrorKind::Overloaded, message));
        }
        self.bytes = bytes;
        Ok(())
    }

    /// Moves some of the bytes to a room that can be given back at another time.
    pub(crate) fn split_off(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { budget: self.budget.clone(), bytes }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.budget.0.used_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_refused_past_the_limit_and_comes_back() {
        let budget = Budget::new(100);
        let (mut first, second) = (budget.reserve(60).unwrap(), budget.reserve(40).unwrap());
        assert_eq!(first.resize(61).unwrap_err().kind(), ErrorKind::Overloaded);
        drop(first.split_off(10));
        assert_eq!(budget.used_bytes(), 90);
        drop((first, second));
        assert_eq!(budget.used_bytes(), 0);
    }

    #[test]
    fn a_lone_request_may_pass_the_limit() {
        let budget = Budget::new(100);
        let mut large = budget.reserve(500).unwrap();
        assert!(budget.reserve(1).is_err());
        assert!(large.resize(400).is_ok());
    }
}
