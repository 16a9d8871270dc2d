//! How `writer.memory_budget_mib` is divided. Records wait in librdkafka, then in inboxes, then are in a round. Each
//! of the three has a share that no number of channels and no backlog can raise. The rest is the process itself.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const KIB: usize = 1024;
/// A batch in a round exists as records, as samples, as a command, and in the driver's two copies of that.
const COPIES_TO_STORE: usize = 5;
/// One that is only summarized exists as records, and as samples of at most twice their size.
const COPIES_TO_SUMMARIZE: usize = 3;
/// The least that a round reserves. It keeps small batches from taking every connection to MongoDB at once.
const MIN_PERMIT_KIB: usize = 1024;

/// Memory for one round, until it is dropped.
pub(crate) type MemoryPermit = OwnedSemaphorePermit;

pub(crate) struct MemoryBudget {
    /// One fetch from one broker, which is all that librdkafka holds. With many partitions it costs several times that.
    pub(crate) fetch_bytes: usize,
    /// All inboxes together.
    pub(crate) inbox_bytes: usize,
    /// The records of one batch.
    pub(crate) batch_bytes: usize,
    /// The same where they are only summarized. Such a batch costs a write of each rollup that it touches, however
    /// many samples it has.
    pub(crate) summarized_batch_bytes: usize,
    rounds_kib: usize,
    rounds: Arc<Semaphore>,
}

impl MemoryBudget {
    pub(crate) fn new(budget_mib: usize) -> Self {
        let bytes = budget_mib * KIB * KIB;
        let rounds_kib = bytes / 16 * 3 / KIB;
        Self {
            fetch_bytes: (bytes / 64).min(16 << 20),
            inbox_bytes: bytes / 16 * 3,
            batch_bytes: (bytes / 128).min(4 << 20),
            summarized_batch_bytes: (bytes / 32).min(16 << 20),
            rounds_kib,
            rounds: Arc::new(Semaphore::new(rounds_kib)),
        }
    }

    /// Waits, first come first served, for the memory to store this many bytes of records.
    pub(crate) async fn reserve_to_store(&self, record_bytes: usize) -> MemoryPermit {
        self.reserve(record_bytes * COPIES_TO_STORE).await
    }

    /// The same for records that are only summarized.
    pub(crate) async fn reserve_to_summarize(&self, record_bytes: usize) -> MemoryPermit {
        self.reserve(record_bytes * COPIES_TO_SUMMARIZE).await
    }

    async fn reserve(&self, bytes: usize) -> MemoryPermit {
        let kib = (bytes / KIB).max(MIN_PERMIT_KIB).min(self.rounds_kib);
        self.rounds.clone().acquire_many_owned(kib as u32).await.expect("the semaphore is never closed")
    }
}
