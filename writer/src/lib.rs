//! The writer: takes its pool's records from Kafka and stores each sample in MongoDB exactly once.
//!
//! Start with `round/mod.rs`, whose one function has every step from a batch to its recorded progress. Whatever fails
//! there, the answer is the same: drop what is in memory, and start again from the recorded progress.
//!
//! A module imports only from the rows below its own.
//!
//! | modules | job |
//! | --- | --- |
//! | `assignment`, `watch`, `health`, `report` | follow the group's rebalances; look after idle partitions; say how it goes |
//! | `topic_watch` | checks the topics' settings and the ACLs, and trims topics |
//! | `maintenance` | applies range deletes, and converts channels |
//! | `partition_task` | one task for each partition: waits until a batch is due, and starts a round |
//! | `round` | stores batches, and records their progress |
//! | `writer`, `channel_state` | what all partitions share, and what those of one channel do |
//! | `partition` | one partition's state: its progress, its pace, its status |
//! | `consume`, `avro`, `notify`, `tasks` | Kafka into inboxes; Avro into JSON; listeners' calls; channels' periodic tasks |
//! | `pool`, `lease`, `findings`, `memory`, `stall`, `panic`, `metrics` | what everything stands on |

mod assignment;
mod avro;
mod channel_state;
mod consume;
mod findings;
mod health;
mod lease;
mod maintenance;
mod memory;
mod metrics;
mod notify;
mod panic;
mod partition;
mod partition_task;
mod pool;
mod report;
mod round;
mod stall;
mod tasks;
mod topic_watch;
mod watch;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::Context;
use hvdf_runtime::Service;

use crate::writer::Writer;

/// How long a stop may spend on storing what has been fetched. The rest stays in Kafka.
const FLUSH_TIME: Duration = Duration::from_secs(5);
/// How long it may then spend on saying goodbye to Kafka and MongoDB.
const LEAVE_TIME: Duration = Duration::from_secs(2);

/// Starts a writer. It returns at once, also while Kafka or MongoDB is down.
pub async fn start(context: Context) -> anyhow::Result<Service> {
    metrics::describe();
    let (writer, rebalances) = Writer::new(context).await?;
    let pool = writer.pool.clone();
    let partitions = tokio::spawn(assignment::follow_rebalances(writer.clone(), rebalances));
    tokio::spawn(consume::keep_subscribed(pool.clone(), writer.consumer.clone()));
    tokio::spawn(watch::keep_watching(writer.clone()));
    tokio::spawn(topic_watch::keep_watching_topics(writer.clone()));
    writer.consumer.inspector.check_brokers_in_background();
    let maintenance = tokio::spawn(maintenance::keep_maintaining(writer.clone()));
    let reports = tokio::spawn(report::keep_reporting(writer.clone()));
    let calls = tokio::spawn(notify::keep_calling(writer.calls.clone()));

    let mut tasks = notify::admin_tasks(&pool.context);
    tasks.push(tasks::Scheduler::start(pool.clone()));
    let health = vec![
        pool.context.database_check(),
        Arc::new(writer.consumer.inspector.clone()) as _,
        Arc::new(health::Channels(writer.clone())) as _,
        Arc::new(health::Retention(writer.clone())) as _,
    ];
    let stop = Box::pin(async move {
        pool.stopping.cancel();
        let (flushed, _) =
            tokio::join!(tokio::time::timeout(FLUSH_TIME, partitions), tokio::time::timeout(FLUSH_TIME, maintenance));
        if flushed.is_err() {
            tracing::warn!("stops before all that it has fetched is stored; the rest stays in Kafka");
        }
        pool.flushed.cancel();
        let leave = async { tokio::join!(writer.consumer.group.leave(), reports, calls) };
        let _ = tokio::time::timeout(LEAVE_TIME, leave).await;
    });
    Ok(Service { health, tasks, stop, ..Service::default() })
}
