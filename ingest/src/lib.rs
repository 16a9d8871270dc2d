//! The ingest service: every write route, from HTTP to Kafka.
//!
//! It acknowledges only what Kafka has, and a request that it refuses has published nothing. The exceptions are a 503,
//! a partial write and a sample that became a dead letter. Accepting a sample needs no MongoDB.

mod channels;
mod detached;
mod health;
mod lifecycle;
mod memory;
mod payload;
mod producer;
mod publish;
mod range_delete;
mod replay;
mod routes;
mod samples;
mod telemetry;
mod topics;
mod wait;

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Context as _;
use hvdf_common::Context;
use hvdf_runtime::{ApiError, ErrorKind, Service};
use tokio::sync::Semaphore;
use tokio::task::JoinError;

use crate::detached::detached;
use crate::lifecycle::Resumer;
use crate::memory::RequestMemory;
use crate::producer::Producer;
pub use crate::routes::openapi;
use crate::samples::UniqueCounter;
use crate::telemetry::Telemetry;
use crate::topics::Topics;
use crate::wait::Poller;

const UPKEEP_INTERVAL: Duration = Duration::from_millis(500);
/// One tick of upkeep in this many also checks the topics that are not in use.
const TICKS_A_SWEEP: u64 = 120;
const RELOADS_AT_ONCE: usize = 16;
const RANGE_COUNTS_AT_ONCE: usize = 16;

struct Ingest {
    context: Context,
    memory: RequestMemory,
    producer: Arc<Producer>,
    topics: Topics,
    poller: Poller,
    uniques: UniqueCounter,
    /// Bounds the heavy steps that run at once, and with them the memory that decompressing and parsing take.
    cores: Arc<Semaphore>,
    /// Bounds the reads of MongoDB that refused requests cause.
    reloads: Arc<Semaphore>,
    /// Bounds the range deletes whose samples are being counted.
    range_counts: Semaphore,
    telemetry: Telemetry,
}

/// Starts the service. It returns at once, also while Kafka and MongoDB are down.
pub async fn start(context: Context) -> anyhow::Result<Service> {
    let settings = context.settings();
    let producer = Arc::new(Producer::new(settings).context("cannot make a Kafka producer")?);
    let ingest = Arc::new(Ingest {
        memory: RequestMemory::new(settings.ingest.in_flight_mib.saturating_mul(1 << 20)),
        topics: Topics::new(&context, producer.clone()).context("cannot make a Kafka client")?,
        producer: producer.clone(),
        poller: Poller::start(context.mongo().clone()),
        uniques: UniqueCounter::new(),
        cores: Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(2, usize::from).max(2))),
        reloads: Arc::new(Semaphore::new(RELOADS_AT_ONCE)),
        range_counts: Semaphore::new(RANGE_COUNTS_AT_ONCE),
        telemetry: Telemetry::new(),
        context: context.clone(),
    });
    let mut background = vec![tokio::spawn(keep_up(Arc::downgrade(&ingest)))];
    if settings.services.channel_service.preload_configured_channels {
        background.push(tokio::spawn(channels::preload(context.clone())));
    }
    Ok(Service {
        health: vec![Arc::new(ingest.topics.inspector.clone()), Arc::new(health::DatabaseCheck(context))],
        router: routes::router(ingest),
        stop: Box::pin(async move {
            background.iter().for_each(tokio::task::JoinHandle::abort);
            tokio::task::spawn_blocking(move || producer.flush()).await.ok();
        }),
        ..Service::default()
    })
}

async fn keep_up(ingest: Weak<Ingest>) {
    let mut resumer = Resumer::default();
    for tick in 1.. {
        let Some(ingest) = ingest.upgrade() else { return };
        telemetry::in_flight(ingest.memory.used_bytes());
        resumer.look(&ingest);
        if let Err(outage) = ingest.topics.refresh(tick % TICKS_A_SWEEP == 0).await {
            tracing::debug!("cannot check the topics: {outage}");
        }
        ingest.topics.admin.retire_client();
        drop(ingest);
        tokio::time::sleep(UPKEEP_INTERVAL).await;
    }
}

impl Ingest {
    /// Runs `work` here, or where it is heavy on a thread that serves no connections.
    async fn offload<T: Send + 'static>(
        &self,
        is_heavy: bool,
        work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        if !is_heavy {
            return work();
        }
        let core = self.cores.clone().acquire_owned().await;
        let run = move || {
            let _core = core;
            work()
        };
        tokio::task::spawn_blocking(run).await.map_err(internal)?
    }
}

fn internal(error: JoinError) -> ApiError {
    ApiError::new(if error.is_panic() { ErrorKind::Internal } else { ErrorKind::Unavailable }, error.to_string())
}
