//! Decides by which rules a batch's direct records are read. One that any writer may have read before keeps the rules of
//! that time, and the others get those of the present configuration.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use hvdf_common::mongo::{ReadRules, RuleHistory};
use hvdf_common::{Outage, PartitionId, failpoint};

use super::batch::Batch;
use super::destination::Destination;
use crate::partition::StateGuard;

/// The rules of those of a round's batches that have direct records.
pub(super) struct RoundRules(HashMap<PartitionId, Change>);

struct Change {
    old: RuleHistory,
    new: RuleHistory,
}

impl RoundRules {
    pub(super) fn new(destination: &Destination, partitions: &[StateGuard<'_>], batches: &[Batch]) -> Self {
        let mut changes = HashMap::new();
        for (state, batch) in partitions.iter().zip(batches) {
            if let Some(last) = batch.records.iter().rfind(|record| record.format().is_none()) {
                let old = state.progress.history.clone();
                let mut new = old.extended(ReadRules::of(&destination.channel), last.offset + 1);
                new.forget_before(state.progress.first_at_start);
                changes.insert(batch.partition, Change { old, new });
            }
        }
        Self(changes)
    }

    pub(super) fn history(&self, partition: PartitionId) -> Option<&RuleHistory> {
        self.0.get(&partition).map(|change| &change.new)
    }

    /// Must succeed before anything of these partitions' records is stored or refused. It fails where another writer has
    /// decided first, and is also made where nothing changes, which shows that MongoDB still has these rules.
    pub(super) async fn journal(&self, destination: &Destination, partitions: &[PartitionId]) -> Result<(), Outage> {
        let Destination { mongo, channel, .. } = destination;
        let changes = partitions.iter().filter_map(|partition| Some((*partition, self.0.get(partition)?)));
        failpoint::crash_at("before-read-rules");
        let saves = changes
            .map(|(partition, change)| mongo.save_rule_history(&channel.key, partition, &change.old, &change.new));
        try_join_all(saves).await.map(drop)
    }

    /// To be called once they are journaled.
    pub(super) fn keep(&self, partitions: &mut [StateGuard<'_>]) {
        for state in partitions {
            if let Some(history) = self.history(state.progress.partition) {
                state.progress.history = history.clone();
            }
        }
    }
}
