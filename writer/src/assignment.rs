//! Starts and ends a task for each partition, as the group assigns and revokes it.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::consume::Change;
use crate::partition::Partition;
use crate::writer::Writer;

struct Running {
    revoked: CancellationToken,
    task: JoinHandle<()>,
}

/// Returns when the writer is stopping and every partition has stored what it had fetched.
pub(crate) async fn follow(writer: Arc<Writer>, mut changes: mpsc::Receiver<Change>) {
    let (mut running, tasks) = (HashMap::new(), TaskTracker::new());
    while let Some(Some(change)) = writer.stopping.run_until_cancelled(changes.recv()).await {
        match change {
            Change::Assigned(places) => {
                log("takes", &places);
                for place in places {
                    if !running.contains_key(&place) {
                        running.extend(start(&writer, &tasks, &place).map(|started| (place, started)));
                    }
                }
            }
            Change::Revoked(places, done) => {
                log("gives up", &places);
                let ending: Vec<Running> = places.iter().filter_map(|place| running.remove(place)).collect();
                ending.iter().for_each(|partition| partition.revoked.cancel());
                tokio::spawn(async move {
                    futures_util::future::join_all(ending.into_iter().map(|partition| partition.task)).await;
                    drop(done);
                });
            }
        }
    }
    drop(changes);
    tasks.close();
    tasks.wait().await;
}

fn start(writer: &Arc<Writer>, tasks: &TaskTracker, (topic, number): &(String, i32)) -> Option<Running> {
    let key = writer.context.key_of_topic(topic)?.ok()?;
    let place = (writer.context.topic_of(&key).ok()?, *number);
    let revoked = writer.stopping.child_token();
    let task = tasks.spawn(Partition::new(writer.clone(), key, place, revoked.clone()).keep_running());
    Some(Running { revoked, task })
}

fn log(verb: &str, places: &[(String, i32)]) {
    if let Some((topic, _)) = places.first() {
        let others = if places.iter().all(|(other, _)| other == topic) { "" } else { " and other topics" };
        tracing::info!("{verb} {} partitions of {topic}{others}", places.len());
    }
}
