//! How many records of a topic wait for its writers. The pool's commits tell, so this works with MongoDB down.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use hvdf_common::kafka::{Inspector, KafkaFailure};
use hvdf_common::{Context, Outage, PoolName};
use parking_lot::Mutex;

use super::Topic;

/// Each inspector is a client with threads of its own, and pools come and go with configurations.
const MAX_INSPECTORS: usize = 32;

pub(crate) struct Backlogs {
    context: Context,
    inspectors: Mutex<HashMap<PoolName, Inspector>>,
    /// The pools whose missing ACL has been logged.
    denied: Mutex<HashSet<PoolName>>,
}

impl Backlogs {
    pub(super) fn new(context: &Context, of_default_pool: &Inspector) -> Self {
        let inspectors = HashMap::from([(PoolName::default(), of_default_pool.clone())]);
        Self { context: context.clone(), inspectors: Mutex::new(inspectors), denied: Mutex::default() }
    }

    /// Measures those of the topics that have a `max_backlog`. Where Kafka does not answer, the last figure stands.
    pub(super) async fn measure(&self, topics: &[Arc<Topic>]) {
        let mut by_pool: HashMap<&PoolName, Vec<&Topic>> = HashMap::new();
        for topic in topics.iter().filter(|topic| topic.channel.max_backlog.is_some()) {
            by_pool.entry(&topic.channel.pool).or_default().push(topic);
        }
        for (pool, topics) in by_pool {
            match self.measure_pool(pool, &topics).await {
                Ok(()) => _ = self.denied.lock().remove(pool),
                Err(refusal @ KafkaFailure::Refused(_)) if self.denied.lock().insert(pool.clone()) => {
                    tracing::warn!(%pool, "max_backlog has no effect: {refusal}");
                }
                Err(failure) => tracing::debug!(%pool, "cannot measure backlogs: {failure}"),
            }
        }
    }

    /// Refuses a `max_backlog` that the ACLs would leave without effect.
    pub(crate) async fn check_may_measure(&self, topic: &Topic) -> Result<(), KafkaFailure> {
        if topic.channel.max_backlog.is_none() {
            return Ok(());
        }
        match self.measure_pool(&topic.channel.pool, &[topic]).await {
            Err(KafkaFailure::Refused(cause)) => Err(KafkaFailure::Refused(format!("max_backlog: {cause}"))),
            Ok(()) | Err(KafkaFailure::Outage(_)) => Ok(()),
        }
    }

    async fn measure_pool(&self, pool: &PoolName, topics: &[&Topic]) -> Result<(), KafkaFailure> {
        let inspector = self.inspector(pool)?;
        let partitions: Vec<_> = topics.iter().flat_map(|topic| topic.partitions()).collect();
        let (commits, starts) =
            tokio::join!(inspector.committed_unless_denied(partitions.clone()), inspector.starts(partitions.clone()));
        let (commits, starts) = (commits?, starts?);
        let ends = inspector.ends(partitions).await?;
        let mut waiting = commits.into_iter().zip(starts).zip(ends).map(|((commit, start), end)| {
            // A commit outside the log is one for records that have expired, or for an earlier topic.
            let next = commit.map(|commit| commit.offset).filter(|next| (start..=end).contains(next));
            (end - next.unwrap_or(start)).max(0) as u64
        });
        for topic in topics {
            let records = waiting.by_ref().take(topic.info.partitions as usize).sum();
            topic.backlog_records.store(records, Ordering::Relaxed);
        }
        Ok(())
    }

    fn inspector(&self, pool: &PoolName) -> Result<Inspector, Outage> {
        let mut inspectors = self.inspectors.lock();
        if inspectors.len() >= MAX_INSPECTORS && !inspectors.contains_key(pool) {
            let retired = std::mem::take(&mut *inspectors);
            tokio::task::spawn_blocking(move || drop(retired));
        }
        Ok(match inspectors.entry(pool.clone()) {
            Entry::Occupied(entry) => entry.get().clone(),
            Entry::Vacant(entry) => entry.insert(Inspector::new(self.context.settings(), pool)?).clone(),
        })
    }
}
