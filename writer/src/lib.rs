//! The writer: takes its pool's records from Kafka and stores each sample in MongoDB exactly once.
//!
//! Each partition has a task of its own, which leads a `round` when its batch is due. Data flows one way:
//! `consume` → `batch` → `decode` → `claim` → `store` (interceptors, storage, listeners) → `progress`.
//! Whatever fails, the answer is the same: drop what is in memory, and start again from the recorded progress.

mod assignment;
mod batch;
mod budget;
mod channel_state;
mod claim;
mod consume;
mod decode;
mod health;
mod member;
mod metrics;
mod notify;
mod partition;
mod progress;
mod report;
mod round;
mod stall;
mod store;
mod tasks;
mod write;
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
    let (writer, changes) = Writer::new(context).await?;
    let partitions = tokio::spawn(assignment::follow(writer.clone(), changes));
    tokio::spawn(consume::discover(writer.clone()));
    tokio::spawn(report::watch_partitions(writer.clone()));
    let reports = tokio::spawn(report::keep_reporting(writer.clone()));
    let calls = notify::start(&writer);
    let scheduler = tasks::Scheduler::start(&writer);

    let mut tasks = notify::admin_tasks(&writer);
    tasks.push(scheduler);
    let health = vec![
        writer.context.database_check(),
        Arc::new(writer.inspector.clone()) as _,
        Arc::new(health::Channels(writer.clone())) as _,
        Arc::new(health::Retention(writer.clone())) as _,
    ];
    let stop = Box::pin(async move {
        writer.stopping.cancel();
        if tokio::time::timeout(FLUSH_TIME, partitions).await.is_err() {
            tracing::warn!("stops before all that it has fetched is stored; the rest stays in Kafka");
        }
        writer.flushed.cancel();
        let leave = async { tokio::join!(writer.group.leave(), reports, calls) };
        let _ = tokio::time::timeout(LEAVE_TIME, leave).await;
    });
    Ok(Service { health, tasks, stop, ..Service::default() })
}
