//! What all partitions of one writer share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context as _;
use hvdf_common::Context;
use hvdf_common::kafka::{Inspector, TopicPartition};
use hvdf_common::mongo::MongoDb;
use hvdf_runtime::settings::Settings;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::avro::Schemas;
use crate::channel_state::ChannelStates;
use crate::consume::{Consumer, FetchThread, Group, Lookups, Rebalance};
use crate::findings::Findings;
use crate::memory::MemoryBudget;
use crate::notify::CallQueue;
use crate::partition::{LastLoss, PartitionStatus};
use crate::pool::Pool;

pub(crate) struct Writer {
    pub(crate) pool: Arc<Pool>,
    pub(crate) memory: MemoryBudget,
    pub(crate) cores: usize,
    pub(crate) consumer: Arc<Consumer>,
    pub(crate) calls: Arc<CallQueue>,
    pub(crate) channels: ChannelStates,
    pub(crate) schemas: Schemas,
    /// The partitions that it has now.
    pub(crate) partitions: Mutex<BTreeMap<TopicPartition, Arc<PartitionStatus>>>,
    pub(crate) last_loss: LastLoss,
    pub(crate) findings: Mutex<Findings>,
    /// When the latest round with records began.
    pub(crate) last_round: Mutex<Option<Instant>>,
}

impl Writer {
    pub(crate) async fn new(context: Context) -> anyhow::Result<(Arc<Self>, mpsc::Receiver<Rebalance>)> {
        let pool = Arc::new(Pool::new(context)?);
        let settings = pool.context.settings();
        let memory = MemoryBudget::new(settings.writer.memory_budget_mib);
        let inspector = Inspector::new(settings, &pool.name).context("kafka.properties")?;
        let (group, rebalances) = Group::start(settings, &pool.name).context("kafka.properties")?;
        let fetch_thread = FetchThread::start(settings, &pool.name, &memory).await.context("kafka.properties")?;
        let consumer = Consumer { group, fetch_thread, lookups: Lookups::start(&inspector), inspector };
        let schemas = Schemas::new(settings).context("kafka.schema_registry")?;
        let writer = Self {
            schemas,
            calls: Arc::new(CallQueue::new(pool.clone())),
            pool,
            memory,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            consumer: Arc::new(consumer),
            channels: ChannelStates::default(),
            partitions: Mutex::default(),
            last_loss: LastLoss::default(),
            findings: Mutex::default(),
            last_round: Mutex::default(),
        };
        Ok((Arc::new(writer), rebalances))
    }

    /// What keeps it from storing for any channel.
    pub(crate) fn problem(&self) -> Option<String> {
        self.findings.lock().problem.clone().or_else(|| self.consumer.group.problem())
    }

    pub(crate) fn settings(&self) -> &Settings {
        self.pool.context.settings()
    }

    pub(crate) fn mongo(&self) -> &MongoDb {
        self.pool.context.mongo()
    }
}
