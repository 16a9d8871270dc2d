//! Starts and ends a task for each partition, as the group assigns and revokes it.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use hvdf_common::kafka::TopicPartition;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::consume::Rebalance;
use crate::partition_task::PartitionTask;
use crate::writer::Writer;

struct RunningTask {
    revoked: CancellationToken,
    handle: JoinHandle<()>,
}

/// Returns when the writer is stopping and every partition has stored what it had fetched.
pub(crate) async fn follow_rebalances(writer: Arc<Writer>, mut rebalances: mpsc::Receiver<Rebalance>) {
    let mut running = HashMap::new();
    let tasks = TaskTracker::new();
    while let Some(Some(rebalance)) = writer.pool.stopping.run_until_cancelled(rebalances.recv()).await {
        match rebalance {
            Rebalance::Assigned(partitions) => {
                log("takes", &partitions);
                for partition in partitions {
                    if !running.contains_key(&partition)
                        && let Some(task) = start(&writer, &tasks, &partition)
                    {
                        running.insert(partition, task);
                    }
                }
            }
            Rebalance::Revoked(partitions, done) => {
                log("gives up", &partitions);
                let ending: Vec<RunningTask> =
                    partitions.iter().filter_map(|partition| running.remove(partition)).collect();
                ending.iter().for_each(|task| task.revoked.cancel());
                tokio::spawn(async move {
                    join_all(ending.into_iter().map(|task| task.handle)).await;
                    drop(done);
                });
            }
        }
    }
    drop(rebalances);
    tasks.close();
    tasks.wait().await;
}

fn start(writer: &Arc<Writer>, tasks: &TaskTracker, partition: &TopicPartition) -> Option<RunningTask> {
    let (topic, _) = partition;
    let revoked = writer.pool.stopping.child_token();
    let handle = match writer.pool.context.key_of_topic(topic.as_str()) {
        Some(key) => tasks
            .spawn(PartitionTask::new(writer.clone(), key.ok()?, partition.clone(), revoked.clone()).keep_storing()),
        None => tasks.spawn(keep_storing_input(writer.clone(), partition.clone(), revoked.clone())),
    };
    Some(RunningTask { revoked, handle })
}

/// An input topic can pass from one channel to another while its partition stays assigned.
async fn keep_storing_input(writer: Arc<Writer>, partition: TopicPartition, revoked: CancellationToken) {
    let (topic, _) = &partition;
    let mut readers = writer.pool.input_topics.subscribe();
    while !revoked.is_cancelled() {
        let reader = readers.borrow_and_update().get(topic).cloned();
        let ended = revoked.child_token();
        let store = async {
            if let Some(key) = reader.clone() {
                PartitionTask::new(writer.clone(), key, partition.clone(), ended.clone()).keep_storing().await;
            }
        };
        let watch = async {
            while readers.borrow_and_update().get(topic) == reader.as_ref() && !ended.is_cancelled() {
                ended.run_until_cancelled(readers.changed()).await;
            }
            ended.cancel();
        };
        tokio::join!(store, watch);
    }
}

fn log(verb: &str, partitions: &[TopicPartition]) {
    if let Some((topic, _)) = partitions.first() {
        let others = if partitions.iter().all(|(other, _)| other == topic) { "" } else { " and other topics" };
        tracing::info!("{verb} {} partitions of {topic}{others}", partitions.len());
    }
}
