//! What every route starts from: a turn to read, and the channel as it is stored right now.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{ChannelKey, Context};
use hvdf_runtime::{ApiError, ErrorKind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::budget::Budget;
use crate::request::Criteria;
use crate::select::Selection;

/// How many reads of each [`Size`] run at once. A long one holds a few MiB, and these bound the sum.
const SHORT_READS: usize = 64;
const LONG_READS: usize = 16;
const TURN_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the driver looks for a server, so that an outage is told as one however short `query.timeout` is.
const MIN_RECORDS_TIME: Duration = Duration::from_secs(10);

/// Reads wait in two lines, so that slow exports cannot keep a dashboard waiting.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Size {
    Short,
    Long,
}

#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) context: Context,
    short: Arc<Semaphore>,
    long: Arc<Semaphore>,
}

impl Reader {
    pub(crate) fn new(context: Context) -> Self {
        Self { context, short: Arc::new(Semaphore::new(SHORT_READS)), long: Arc::new(Semaphore::new(LONG_READS)) }
    }

    pub(crate) fn mongo(&self) -> MongoDb {
        self.context.mongo().clone()
    }

    /// The time for reading samples.
    pub(crate) fn budget(&self) -> Budget {
        Budget::new(self.context.settings().query.timeout)
    }

    /// The time for reading hvdf's own records and MongoDB's catalogue.
    pub(crate) fn records_budget(&self) -> Budget {
        Budget::new(self.context.settings().query.timeout.max(MIN_RECORDS_TIME))
    }

    pub(crate) async fn turn(&self, size: Size) -> Result<OwnedSemaphorePermit, ApiError> {
        let (line, most, what) = match size {
            Size::Short => (&self.short, SHORT_READS, "reads"),
            Size::Long => (&self.long, LONG_READS, "long reads"),
        };
        let turn = tokio::time::timeout(TURN_TIMEOUT, line.clone().acquire_owned()).await;
        let busy = || ApiError::new(ErrorKind::Overloaded, format!("{most} {what} are running already"));
        turn.ok().and_then(Result::ok).ok_or_else(busy)
    }

    pub(crate) async fn record(&self, key: &ChannelKey) -> Result<CatalogEntry, ApiError> {
        let (mongo, key) = (self.mongo(), key.clone());
        Ok(self.records_budget().run(async move { mongo.catalog_entry(&key).await }).await?)
    }

    pub(crate) fn channel(&self, record: &CatalogEntry) -> Result<Arc<Channel>, ApiError> {
        if record.config.is_none() && !self.context.settings().services.channel_service.allow_unconfigured_channels {
            let message =
                format!("channel {}: it has no configuration, and allow_unconfigured_channels is off", record.key);
            return Err(ApiError::new(ErrorKind::NotFound, message));
        }
        Ok(self.context.channel(record)?)
    }

    /// The samples of a channel that meet the criteria. A channel that is being deleted has none.
    pub(crate) async fn select(&self, key: &ChannelKey, criteria: Criteria) -> Result<Selection, ApiError> {
        let (mongo, own_key) = (self.mongo(), key.clone());
        let look_up = async move {
            let (record, slices) = tokio::join!(mongo.catalog_entry(&own_key), mongo.slices(&own_key));
            record.and_then(|record| Ok((record, slices?)))
        };
        let (record, slices) = self.records_budget().run(look_up).await?;
        let slices = if record.deleting { Vec::new() } else { slices };
        Ok(Selection::new(self.context.mongo(), self.channel(&record)?, slices, criteria))
    }
}
