//! Bounds how many reads run at once, and keeps slow ones from holding up the others.
//!
//! Each kind of read has its own queue and its own pool of connections to MongoDB. None of them uses the process's main
//! pool, so that stays free for the health check and for metadata, and under `hvdf server` for the writer.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::mongo::MongoDb;
use hvdf_runtime::settings::Settings;
use hvdf_runtime::{ApiError, ErrorKind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy)]
pub(crate) enum ReadKind {
    /// A small page, the latest samples of a few sources, or a listing.
    Short,
    /// A large page or an export.
    Long,
    /// An aggregate, or the latest samples of all sources: a scan with several commands at once.
    Aggregate,
}

impl ReadKind {
    /// How many run at once. Each figure times the commands of one such read fits a pool of the default size, 64. A
    /// long read also holds a few MiB.
    fn limit(self) -> usize {
        match self {
            Self::Short => 64,
            Self::Long | Self::Aggregate => 16,
        }
    }

    fn plural(self) -> &'static str {
        match self {
            Self::Short => "reads",
            Self::Long => "long reads",
            Self::Aggregate => "aggregates",
        }
    }
}

pub(crate) struct Admission {
    short: ReadQueue,
    long: ReadQueue,
    aggregate: ReadQueue,
}

struct ReadQueue {
    permits: Arc<Semaphore>,
    mongo: MongoDb,
}

/// Lets one read run until it is dropped.
pub(crate) struct ReadPermit {
    /// The pool for reading samples.
    pub(crate) mongo: MongoDb,
    _permit: OwnedSemaphorePermit,
}

impl Admission {
    /// Succeeds also while MongoDB is down: connections are made on first use.
    pub(crate) async fn new(settings: &Settings) -> anyhow::Result<Self> {
        Ok(Self {
            short: ReadQueue::new(settings, ReadKind::Short).await?,
            long: ReadQueue::new(settings, ReadKind::Long).await?,
            aggregate: ReadQueue::new(settings, ReadKind::Aggregate).await?,
        })
    }

    pub(crate) async fn admit(&self, kind: ReadKind) -> Result<ReadPermit, ApiError> {
        let queue = match kind {
            ReadKind::Short => &self.short,
            ReadKind::Long => &self.long,
            ReadKind::Aggregate => &self.aggregate,
        };
        match tokio::time::timeout(QUEUE_TIMEOUT, queue.permits.clone().acquire_owned()).await {
            Ok(Ok(permit)) => Ok(ReadPermit { mongo: queue.mongo.clone(), _permit: permit }),
            _ => {
                let message = format!("{} {} are running already", kind.limit(), kind.plural());
                Err(ApiError::new(ErrorKind::Overloaded, message))
            }
        }
    }
}

impl ReadQueue {
    async fn new(settings: &Settings, kind: ReadKind) -> anyhow::Result<Self> {
        let mongo = MongoDb::connect(&settings.feeds_address()).await?;
        Ok(Self { permits: Arc::new(Semaphore::new(kind.limit())), mongo })
    }
}
