//! One partition, from a start at its recorded progress until it stalls or is revoked. After a stall, its task makes a
//! new [`Partition`].

mod pace;
mod progress;
mod status;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use hvdf_common::Outage;
use tokio::sync::{Mutex, MutexGuard};

pub(crate) use self::pace::{Pace, Schedule};
pub(crate) use self::progress::{LastLoss, Progress};
pub(crate) use self::status::PartitionStatus;
use crate::consume::Inbox;
use crate::stall::Stall;

pub(crate) struct Partition {
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) status: Arc<PartitionStatus>,
    /// Locked for the length of a round, which its own task or a sibling's may run.
    state: Mutex<PartitionState>,
}

pub(crate) struct PartitionState {
    pub(crate) progress: Progress,
    pub(crate) schedule: Schedule,
    /// A partition stores its first batch alone, so that one that cannot store fails its siblings once at most.
    pub(crate) has_stored: bool,
    /// Once it is set, the partition takes part in no more rounds.
    stall: Option<Stall>,
}

/// A partition's state in the hands of a round.
///
/// Records leave the inbox during a round. So the partition counts as stalled until [`finish`](Self::finish) says
/// otherwise, and a round that panics or is dropped cannot let it go on past records that were never stored.
pub(crate) struct StateGuard<'a> {
    pub(crate) partition: &'a Partition,
    state: MutexGuard<'a, PartitionState>,
}

impl Partition {
    pub(crate) fn new(inbox: Arc<Inbox>, status: Arc<PartitionStatus>, progress: Progress, pace: Pace) -> Self {
        let schedule = Schedule { pace, rests_until: None };
        Self { inbox, status, state: Mutex::new(PartitionState { progress, schedule, has_stored: false, stall: None }) }
    }

    /// The state between two rounds, or why the partition has stalled.
    pub(crate) async fn state(&self) -> Result<MutexGuard<'_, PartitionState>, Stall> {
        let state = self.state.lock().await;
        match &state.stall {
            Some(stall) => Err(stall.clone()),
            None => Ok(state),
        }
    }

    /// Locks the state for a round, unless the partition has stalled or `is_wanted` says no.
    pub(crate) async fn lock_if(&self, is_wanted: impl FnOnce(&PartitionState) -> bool) -> Option<StateGuard<'_>> {
        let mut state = self.state().await.ok()?;
        if !is_wanted(&state) {
            return None;
        }
        state.stall = Some(Outage::stale("its round was cut short").into());
        Some(StateGuard { partition: self, state })
    }

    /// Waits for a running round, and keeps the partition out of all later ones.
    pub(crate) async fn close(&self) {
        self.state.lock().await.stall = Some(Outage::stale("the partition was given up").into());
    }
}

impl PartitionState {
    /// Whether its next batch may share a round with those of its siblings.
    pub(crate) fn shares_rounds(&self) -> bool {
        self.schedule.pace.shares_rounds && self.has_stored
    }
}

impl StateGuard<'_> {
    pub(crate) fn finish(mut self, outcome: Result<(), Stall>) {
        self.state.stall = outcome.err();
    }
}

impl Deref for StateGuard<'_> {
    type Target = PartitionState;

    fn deref(&self) -> &PartitionState {
        &self.state
    }
}

impl DerefMut for StateGuard<'_> {
    fn deref_mut(&mut self) -> &mut PartitionState {
        &mut self.state
    }
}

impl Drop for StateGuard<'_> {
    fn drop(&mut self) {
        if self.state.stall.is_some() {
            // The partition's own task may be waiting for records.
            self.partition.inbox.request_round();
        }
    }
}
