//! Runs the tasks of the pool's channels, busy or idle. A lease in MongoDB keeps each to one writer at a time and
//! carries its schedule, so the pool as a whole runs it once a period.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use hvdf_common::channel::{Channel, ScheduledTask};
use hvdf_common::mongo::TaskResult;
use hvdf_common::plugin::TaskContext;
use hvdf_common::{ChannelKey, Outage};
use hvdf_runtime::{AdminTask, ApiError, ErrorKind, Params};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use crate::lease::Lease;
use crate::metrics;
use crate::pool::Pool;

const TICK: Duration = Duration::from_millis(250);
const LEASE: Duration = Duration::from_secs(15);
/// A task with a longer period is looked at this often: it may have failed, or its writer died.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct Scheduler {
    pool: Arc<Pool>,
    threads: Arc<Semaphore>,
}

/// When this writer next asks for a task's lease.
struct Planned {
    version: String,
    due: Instant,
    run: Option<tokio::task::JoinHandle<()>>,
}

/// Changes whenever the task's configuration does.
fn version(task: &ScheduledTask) -> String {
    format!("{:016x}-{}", xxhash_rust::xxh3::xxh3_64(task.spec.to_string().as_bytes()), task.period.millis())
}

impl Scheduler {
    pub(crate) fn start(pool: Arc<Pool>) -> Arc<Self> {
        let size = pool.context.settings().services.channel_service.channel_task_thread_pool_size;
        let scheduler = Arc::new(Self { pool, threads: Arc::new(Semaphore::new(size)) });
        if size > 0 {
            tokio::spawn(scheduler.clone().keep_scheduling());
        }
        scheduler
    }

    async fn keep_scheduling(self: Arc<Self>) {
        let mut plans = HashMap::new();
        while self.pool.pause(TICK).await {
            let mut earlier = std::mem::take(&mut plans);
            for channel in self.channels() {
                for task in &channel.tasks {
                    let name = (channel.key.clone(), task.name.clone());
                    let plan = self.advance(earlier.remove(&name), &channel.key, task);
                    plans.insert(name, plan);
                }
            }
        }
    }

    fn channels(&self) -> Vec<Arc<Channel>> {
        let pool = &self.pool;
        let preload = pool.context.settings().services.channel_service.preload_configured_channels;
        let mut entries = pool.context.catalog().all();
        entries.retain(|entry| {
            entry.config.is_some() && (preload || pool.channels_with_topic.lock().contains(&entry.key))
        });
        entries
            .iter()
            .filter(|entry| pool.serves(entry))
            .filter_map(|entry| pool.writable_channel(entry).ok())
            .collect()
    }

    fn advance(self: &Arc<Self>, plan: Option<Planned>, key: &ChannelKey, task: &ScheduledTask) -> Planned {
        let version = version(task);
        let now = Instant::now();
        let mut plan = plan.unwrap_or_else(|| Planned { version: version.clone(), due: now, run: None });
        if plan.run.take_if(|run| run.is_finished()).is_some() {
            plan.due = now + task.period.duration().min(LONGEST_WAIT).saturating_sub(TICK);
        }
        if plan.run.is_none() && (now >= plan.due || plan.version != version) {
            let (scheduler, key, name) = (self.clone(), key.clone(), task.name.clone());
            plan.version = version;
            plan.run = Some(tokio::spawn(async move {
                if let Err(outage) = scheduler.run_task(&key, &name, false).await {
                    tracing::debug!(channel = ?key.to_string(), task = ?name, "cannot schedule a task: {outage}");
                }
            }));
        }
        plan
    }

    /// `None` where the task is gone, is not due, or runs elsewhere.
    async fn run_task(&self, key: &ChannelKey, name: &str, at_once: bool) -> Result<Option<TaskResult>, Outage> {
        let _thread = self.threads.acquire().await;
        let mongo = self.pool.context.mongo();
        // Read anew, since a task can drop data and must not do so by a configuration that has been replaced.
        let channel = self.pool.writable_channel(&mongo.catalog_entry(key).await?)?;
        let Some(task) = channel.tasks.iter().find(|task| task.name == name) else { return Ok(None) };
        let lease = Lease { pool: &self.pool, key, name, length: LEASE };
        if !lease.take(&version(task), at_once).await? {
            return Ok(None);
        }
        let context = TaskContext::for_run(channel.clone(), mongo).await?;
        let result = lease.run(task.task.run(&context)).await;
        metrics::task_run(result.ok);
        if !result.ok {
            tracing::warn!(channel = ?key.to_string(), task = ?name, reason = ?result.message, "a task failed, and is tried again");
        }
        let wait = if result.ok { task.period.duration() } else { task.period.duration().min(LONGEST_WAIT) };
        lease.release(&result, wait).await?;
        Ok(Some(result))
    }
}

/// `POST /tasks/run-task?feed=…&channel=…[&task=…]`: runs one of a channel's tasks now, or all of them.
#[async_trait]
impl AdminTask for Scheduler {
    fn name(&self) -> &str {
        "run-task"
    }

    async fn run(&self, params: &Params) -> Result<Value, ApiError> {
        params.expect_only(&["feed", "channel", "task"])?;
        let context = &self.pool.context;
        let key = context.key(params.require("feed")?, params.require("channel")?)?;
        if context.settings().services.channel_service.channel_task_thread_pool_size == 0 {
            let message = "this process runs no tasks: its channel_task_thread_pool_size is 0";
            return Err(ApiError::new(ErrorKind::Conflict, message));
        }
        let channel = self.pool.writable_channel(&context.mongo().catalog_entry(&key).await?)?;
        let names: Vec<_> = channel.tasks.iter().map(|task| task.name.as_str()).collect();
        let chosen: Vec<_> = names.iter().filter(|name| params.get("task").is_none_or(|task| task == **name)).collect();
        if chosen.is_empty() {
            return Err(ApiError::new(ErrorKind::NotFound, format!("no such task: those of {key} are {names:?}")));
        }
        let mut results = Vec::new();
        for name in chosen {
            let busy = || ApiError::new(ErrorKind::Conflict, format!("the task {name} is running already"));
            let result = self.run_task(&key, name, true).await?.ok_or_else(busy)?;
            results.push(json!({"task": name, "ok": result.ok, "message": result.message}));
        }
        Ok(results.into())
    }
}
