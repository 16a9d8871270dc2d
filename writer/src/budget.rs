//! How the memory budget is divided. Records wait in librdkafka, then in inboxes, then are worked on; each place has a
//! share that no number of channels and no backlog can raise. The rest is the process itself.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const KIB: usize = 1024;
/// A batch in work exists as records, as samples, as a command, and in the driver's two copies of that.
const COPIES_IN_WORK: usize = 5;
/// One that is only folded exists as records, and as samples of at most twice their size.
const COPIES_IN_FOLDING: usize = 3;

pub(crate) struct Budget {
    /// One fetch from one broker, which is all that librdkafka holds. With many partitions it costs several times that.
    pub(crate) fetch_bytes: usize,
    /// All inboxes together.
    pub(crate) queued_bytes: usize,
    /// The records of one batch.
    pub(crate) batch_bytes: usize,
    /// The same where they are only folded into rollups. A batch costs a write of each rollup that it touches, however
    /// many samples it has.
    pub(crate) folded_batch_bytes: usize,
    work_kib: usize,
    work: Arc<Semaphore>,
}

impl Budget {
    pub(crate) fn new(budget_mib: usize) -> Self {
        let bytes = budget_mib * KIB * KIB;
        let work_kib = bytes / 16 * 3 / KIB;
        Self {
            fetch_bytes: (bytes / 64).min(16 << 20),
            queued_bytes: bytes / 16 * 3,
            batch_bytes: (bytes / 128).min(4 << 20),
            folded_batch_bytes: (bytes / 32).min(16 << 20),
            work_kib,
            work: Arc::new(Semaphore::new(work_kib)),
        }
    }

    /// Waits, first come first served, for room to work on this many bytes of records.
    pub(crate) async fn room_for(&self, record_bytes: usize) -> OwnedSemaphorePermit {
        self.room(record_bytes * COPIES_IN_WORK).await
    }

    /// The same for records that are only folded into rollups.
    pub(crate) async fn room_to_fold(&self, record_bytes: usize) -> OwnedSemaphorePermit {
        self.room(record_bytes * COPIES_IN_FOLDING).await
    }

    async fn room(&self, bytes: usize) -> OwnedSemaphorePermit {
        /// Also keeps small batches from taking every connection to MongoDB at once.
        const LEAST_KIB: usize = 1024;
        let kib = (bytes / KIB).max(LEAST_KIB).min(self.work_kib);
        self.work.clone().acquire_many_owned(kib as u32).await.expect("the semaphore is never closed")
    }
}
