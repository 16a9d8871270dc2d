//! Bounds the bytes of requests that are in memory at once. A request gets its permit before anything is
//! published, and gives it back on drop.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hvdf_runtime::{ApiError, ErrorKind};

/// `ingest.in_flight_mib`, and how much of it is in use.
#[derive(Clone)]
pub(crate) struct RequestMemory(Arc<Shared>);

struct Shared {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
}

/// One request's share of the memory.
pub(crate) struct MemoryPermit {
    memory: RequestMemory,
    bytes: usize,
}

impl RequestMemory {
    pub(crate) fn new(limit_bytes: usize) -> Self {
        Self(Arc::new(Shared { limit_bytes, used_bytes: AtomicUsize::new(0) }))
    }

    pub(crate) fn reserve(&self, bytes: usize) -> Result<MemoryPermit, ApiError> {
        let mut permit = MemoryPermit { memory: self.clone(), bytes: 0 };
        permit.resize(bytes)?;
        Ok(permit)
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.0.used_bytes.load(Ordering::Relaxed)
    }
}

impl MemoryPermit {
    /// A request that is alone always fits: one that is larger than the limit would otherwise be retried forever.
    pub(crate) fn resize(&mut self, bytes: usize) -> Result<(), ApiError> {
        let Shared { limit_bytes, used_bytes } = &*self.memory.0;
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

    /// Moves some of the bytes to a permit that can be given back at another time.
    pub(crate) fn split_off(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { memory: self.memory.clone(), bytes }
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        self.memory.0.used_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_permit_is_refused_past_the_limit_and_comes_back() {
        let memory = RequestMemory::new(100);
        let (mut first, second) = (memory.reserve(60).unwrap(), memory.reserve(40).unwrap());
        assert_eq!(first.resize(61).unwrap_err().kind(), ErrorKind::Overloaded);
        drop(first.split_off(10));
        assert_eq!(memory.used_bytes(), 90);
        drop((first, second));
        assert_eq!(memory.used_bytes(), 0);
    }

    #[test]
    fn a_lone_request_may_pass_the_limit() {
        let memory = RequestMemory::new(100);
        let mut large = memory.reserve(500).unwrap();
        assert!(memory.reserve(1).is_err());
        assert!(large.resize(400).is_ok());
    }
}
