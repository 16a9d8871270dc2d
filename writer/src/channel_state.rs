//! What a channel's partitions share within one writer.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};

use bson::oid::ObjectId;
use hvdf_common::mongo::{CatalogEntry, Slice};
use hvdf_common::{ChannelKey, SliceId};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::member::Member;

const SLICES_KEPT: usize = 256;
const ALL_TURNS: usize = 1 << 28;

#[derive(Default)]
pub(crate) struct ChannelStates(Mutex<HashMap<ChannelKey, Arc<ChannelState>>>);

impl ChannelStates {
    pub(crate) fn of(&self, key: &ChannelKey) -> Arc<ChannelState> {
        self.0.lock().entry(key.clone()).or_default().clone()
    }

    /// Forgets the channels of which this writer has no partition.
    pub(crate) fn prune(&self) {
        self.0.lock().retain(|_, state| Arc::strong_count(state) > 1);
    }
}

pub(crate) struct ChannelState {
    /// The bytes in the channel's inboxes.
    pub(crate) queued_bytes: AtomicUsize,
    /// Held through a round that several partitions may share.
    pub(crate) joint_round: tokio::sync::Mutex<()>,
    joining: Mutex<Vec<Weak<Member>>>,
    turns: Semaphore,
    slices: Mutex<KnownSlices>,
}

impl Default for ChannelState {
    fn default() -> Self {
        Self {
            queued_bytes: AtomicUsize::new(0),
            joint_round: tokio::sync::Mutex::default(),
            joining: Mutex::default(),
            turns: Semaphore::new(ALL_TURNS),
            slices: Mutex::default(),
        }
    }
}

#[derive(Default)]
struct KnownSlices {
    /// The revision of the channel's record under which they were opened.
    revision: Option<ObjectId>,
    by_id: HashMap<SliceId, Slice>,
}

impl ChannelState {
    /// Waits until fewer than `in_flight` of the channel's batches are being stored. A batch takes that share of one
    /// semaphore, so the bound also holds while partitions learn of a new number one by one.
    pub(crate) async fn turn(&self, in_flight: usize) -> SemaphorePermit<'_> {
        let share = ALL_TURNS / in_flight.clamp(1, ALL_TURNS);
        self.turns.acquire_many(share as u32).await.expect("the semaphore is never closed")
    }

    /// Lets the channel's other partitions take this one into their rounds.
    pub(crate) fn join(&self, member: &Arc<Member>) {
        let mut joining = self.joining.lock();
        joining.retain(|member| member.strong_count() > 0);
        joining.push(Arc::downgrade(member));
    }

    pub(crate) fn joining_members(&self) -> Vec<Arc<Member>> {
        self.joining.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn slice(&self, record: &CatalogEntry, id: SliceId) -> Option<Slice> {
        let known = self.slices.lock();
        known.by_id.get(&id).filter(|_| known.revision == record.revision).cloned()
    }

    pub(crate) fn keep_slice(&self, record: &CatalogEntry, id: SliceId, slice: Slice) {
        let mut known = self.slices.lock();
        if known.revision != record.revision || known.by_id.len() >= SLICES_KEPT {
            *known = KnownSlices { revision: record.revision, by_id: HashMap::new() };
        }
        known.by_id.insert(id, slice);
    }

    pub(crate) fn forget_slices(&self) {
        self.slices.lock().by_id.clear();
    }
}
