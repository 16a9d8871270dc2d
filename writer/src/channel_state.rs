//! What a channel's partitions share within one writer.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bson::oid::ObjectId;
use hvdf_common::mongo::{CatalogEntry, Slice};
use hvdf_common::{ChannelKey, SliceName};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::consume::QueuedBytes;
use crate::partition::Partition;

const MAX_OPEN_SLICES: usize = 256;
const ALL_PERMITS: usize = 1 << 28;

#[derive(Default)]
pub(crate) struct ChannelStates(Mutex<HashMap<ChannelKey, Arc<ChannelState>>>);

impl ChannelStates {
    pub(crate) fn of(&self, key: &ChannelKey) -> Arc<ChannelState> {
        self.0.lock().entry(key.clone()).or_insert_with(|| Arc::new(ChannelState::new(key.clone()))).clone()
    }

    /// Forgets the channels of which this writer has no partition.
    pub(crate) fn prune(&self) {
        self.0.lock().retain(|_, state| Arc::strong_count(state) > 1);
    }
}

pub(crate) struct ChannelState {
    pub(crate) key: ChannelKey,
    /// The bytes in the channel's inboxes.
    pub(crate) queued_bytes: Arc<QueuedBytes>,
    /// Held through a round that several partitions may share.
    pub(crate) shared_round: tokio::sync::Mutex<()>,
    /// Why the latest slice is not as the configuration asks.
    pub(crate) slice_warning: Mutex<Option<String>>,
    sharing: Mutex<Vec<Weak<Partition>>>,
    permits: Semaphore,
    slices: Mutex<OpenSlices>,
}

#[derive(Default)]
struct OpenSlices {
    /// The revision of the catalog entry under which they were opened.
    revision: Option<ObjectId>,
    by_name: HashMap<SliceName, Slice>,
}

impl ChannelState {
    fn new(key: ChannelKey) -> Self {
        Self {
            key,
            queued_bytes: Arc::default(),
            shared_round: tokio::sync::Mutex::default(),
            slice_warning: Mutex::default(),
            sharing: Mutex::default(),
            permits: Semaphore::new(ALL_PERMITS),
            slices: Mutex::default(),
        }
    }

    /// Waits until fewer than `max_rounds` of the channel's rounds are running. A round takes that fraction of one
    /// semaphore, so the bound also holds while partitions learn of a new number one by one.
    pub(crate) async fn round_permit(&self, max_rounds: usize) -> SemaphorePermit<'_> {
        let permits = ALL_PERMITS / max_rounds.clamp(1, ALL_PERMITS);
        self.permits.acquire_many(permits as u32).await.expect("the semaphore is never closed")
    }

    /// Lets the channel's other partitions take this one into their rounds.
    pub(crate) fn share_rounds_with(&self, partition: &Arc<Partition>) {
        let mut sharing = self.sharing.lock();
        sharing.retain(|partition| partition.strong_count() > 0);
        sharing.push(Arc::downgrade(partition));
    }

    pub(crate) fn sharing_partitions(&self) -> Vec<Arc<Partition>> {
        self.sharing.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn slice(&self, entry: &CatalogEntry, name: SliceName) -> Option<Slice> {
        let open = self.slices.lock();
        open.by_name.get(&name).filter(|_| open.revision == entry.revision).cloned()
    }

    pub(crate) fn keep_slice(&self, entry: &CatalogEntry, name: SliceName, slice: Slice) {
        let mut open = self.slices.lock();
        if open.revision != entry.revision || open.by_name.len() >= MAX_OPEN_SLICES {
            *open = OpenSlices { revision: entry.revision, by_name: HashMap::new() };
        }
        open.by_name.insert(name, slice);
    }

    pub(crate) fn forget_slices(&self) {
        self.slices.lock().by_name.clear();
    }
}
