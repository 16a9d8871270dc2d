//! The packer: when a slice is packed, and by whom.
//!
//! A writer that has written to a slice packs it, as soon as a run's worth has gathered or the first write has waited
//! long enough. The storage's upkeep visits the slices in turn, for what a writer left behind when it died.
//!
//! A lease keeps two writers from doing the same work. Nothing but speed rests on it: a pass takes effect by one
//! compare-and-set on the manifest.

mod commit;
mod deletes;
mod lease;
mod pass;
mod range;
mod run;
mod sweep;

use std::collections::HashMap;
use std::ops::AddAssign;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::{Task, TaskContext};
use hvdf_common::{Outage, Period, SliceId};
use hvdf_runtime::settings::Settings;
use parking_lot::Mutex;
use tokio::sync::watch;

use self::pass::Outcome;
use super::error::Error;

pub(super) const UPKEEP_PERIOD: Period = Period::from_millis(30_000).expect("a valid period");
/// One upkeep visits the newest slice, and this many others.
const SLICES_AN_UPKEEP: usize = 32;
/// One upkeep leaves a slice after this many passes, so that a busy one cannot keep it from the others.
const PASSES_AN_UPKEEP: usize = 16;
/// How long a write stays unpacked at most. A trickle is packed this often, so a shorter time costs more rewriting.
const PACKING_DELAY: Duration = Duration::from_secs(20);
/// Every read lists the fresh blocks and recent deletes, so this many are packed without delay, however small.
const MAX_UNPACKED_DOCUMENTS: usize = 256;
/// How long a round waits for a packer that has fallen behind. That slows the channel, and never stops it.
const MAX_WRITE_DELAY: Duration = Duration::from_secs(2);
const LEASE_RETRY: Duration = Duration::from_millis(200);
/// A larger run would make the first page of a read slower, and gain little.
const MAX_RUN_WEIGHT: usize = 32 << 20;

/// What waits for the packer in one slice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Unpacked {
    /// About how much memory the packer needs for the fresh samples.
    pub(super) weight: usize,
    /// Fresh blocks and deletes.
    pub(super) documents: usize,
}

impl AddAssign for Unpacked {
    fn add_assign(&mut self, more: Self) {
        self.weight += more.weight;
        self.documents += more.documents;
    }
}

pub(super) struct Packer {
    /// About how much memory a full run's samples take. A pass needs about half as much again.
    run_weight: usize,
    /// By the name of the slice. Each has a task, which removes it once nothing is left.
    backlogs: Mutex<HashMap<String, Backlog>>,
    /// How many slices the upkeep has visited in turn.
    visited: AtomicUsize,
}

struct Backlog {
    /// The handle of the latest round.
    slice: Slice,
    unpacked: watch::Sender<Unpacked>,
}

impl Packer {
    pub(super) fn new(settings: &Settings) -> Self {
        let run_weight = ((settings.writer.memory_budget_mib << 20) / 8).min(MAX_RUN_WEIGHT);
        // Each process starts somewhere else, so that restarts cannot keep the upkeep from a slice.
        Self { run_weight, backlogs: Mutex::default(), visited: AtomicUsize::new(rand::random::<u16>().into()) }
    }

    /// Takes note of a write, which this process then sees packed.
    pub(super) fn note(self: &Arc<Self>, slice: &Slice, written: Unpacked) {
        let mut backlogs = self.backlogs.lock();
        if let Some(backlog) = backlogs.get_mut(slice.name()) {
            backlog.slice = slice.clone();
            backlog.unpacked.send_modify(|unpacked| *unpacked += written);
            return;
        }
        let (unpacked, watcher) = watch::channel(written);
        backlogs.insert(slice.name().to_owned(), Backlog { slice: slice.clone(), unpacked });
        tokio::spawn(self.clone().keep_packing(slice.name().to_owned(), watcher));
    }

    /// Holds a write back while a second run's worth waits, so that reads stay quick.
    pub(super) async fn await_catching_up(&self, slice: &Slice) {
        let watcher = self.backlogs.lock().get(slice.name()).map(|backlog| backlog.unpacked.subscribe());
        if let Some(mut watcher) = watcher {
            let _ = tokio::time::timeout(MAX_WRITE_DELAY, watcher.wait_for(|now| self.passes_due(now) < 2)).await;
        }
    }

    fn passes_due(&self, unpacked: &Unpacked) -> usize {
        (unpacked.weight / self.run_weight).max(unpacked.documents / MAX_UNPACKED_DOCUMENTS)
    }

    async fn keep_packing(self: Arc<Self>, name: String, mut watcher: watch::Receiver<Unpacked>) {
        let mut delay = PACKING_DELAY;
        loop {
            let _ = tokio::time::timeout(delay, watcher.wait_for(|now| self.passes_due(now) > 0)).await;
            let before = *watcher.borrow();
            let slice = self.backlogs.lock()[&name].slice.clone();
            // On a task of its own, so that a panic ends like any other failure.
            let outcome = tokio::spawn(pass::pack_once(slice, self.run_weight)).await;
            let Outcome { left, met_other_packer } = match outcome.map_err(Outage::from).map_err(Error::from).flatten()
            {
                Ok(outcome) => outcome,
                Err(error) => {
                    tracing::debug!(slice = ?name, "leaves packing to the upkeep: {}", error.into_outage());
                    Outcome::default()
                }
            };
            if self.settle(&name, before, left) {
                return;
            }
            delay = if met_other_packer { PACKING_DELAY / 4 } else { PACKING_DELAY };
            if met_other_packer {
                tokio::time::sleep(LEASE_RETRY).await;
            }
        }
    }

    /// Replaces what had been noted `before` a pass with what the pass has `left`. `true` once nothing waits.
    fn settle(&self, name: &str, before: Unpacked, left: Unpacked) -> bool {
        let mut backlogs = self.backlogs.lock();
        let unpacked = &backlogs[name].unpacked;
        unpacked.send_modify(|now| {
            now.weight = now.weight - before.weight + left.weight;
            now.documents = now.documents - before.documents + left.documents;
        });
        let is_done = unpacked.borrow().documents == 0;
        if is_done {
            backlogs.remove(name);
        }
        is_done
    }

    fn slices_to_visit(&self, slices: &[SliceId]) -> Vec<SliceId> {
        let Some((newest, others)) = slices.split_last() else { return Vec::new() };
        let count = others.len().min(SLICES_AN_UPKEEP);
        let start = self.visited.fetch_add(count, Ordering::Relaxed);
        [*newest].into_iter().chain((start..start + count).map(|turn| others[turn % others.len()])).collect()
    }

    /// Answers how many fresh blocks and deletes are left.
    async fn visit(&self, slice: Slice) -> Result<usize, Error> {
        let mut outcome = Outcome::default();
        for _ in 0..PASSES_AN_UPKEEP {
            outcome = pass::pack_once(slice.clone(), self.run_weight).await?;
            if outcome.left.documents == 0 || outcome.met_other_packer {
                break;
            }
        }
        sweep::sweep(&slice).await?;
        Ok(outcome.left.documents)
    }
}

#[async_trait]
impl Task for Packer {
    async fn run(&self, context: &TaskContext) -> Result<String, Outage> {
        let slices = self.slices_to_visit(&context.slices);
        let mut left = 0;
        let mut failure = None;
        for id in &slices {
            let Some(slice) = context.open_slice(*id).await? else { continue };
            match self.visit(slice).await.map_err(Error::into_outage) {
                Ok(documents) => left += documents,
                // Another packer was quicker, or the slice was dropped.
                Err(outage) if outage.is_stale() => left += 1,
                Err(outage) => failure = Some(outage),
            }
        }
        failure.map_or(Ok(format!("slices visited: {}; blocks and deletes left to pack: {left}", slices.len())), Err)
    }
}
