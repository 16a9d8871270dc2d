//! What every route starts from: a permit to read, and the channel as it is stored right now.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{ChannelKey, Context, SliceMap};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::admission::{Admission, ReadKind, ReadPermit};
use crate::deadline::Deadline;
use crate::request::Criteria;
use crate::select::{Look, Selection};

/// Longer than the driver looks for a server, so that an outage is reported as one however short `query.timeout` is.
const MIN_METADATA_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) context: Context,
    admission: Arc<Admission>,
}

impl Reader {
    pub(crate) async fn new(context: Context) -> anyhow::Result<Self> {
        let admission = Arc::new(Admission::new(context.settings()).await?);
        Ok(Self { context, admission })
    }

    /// The handle for metadata. Samples are read through a [`ReadPermit`].
    pub(crate) fn mongo(&self) -> MongoDb {
        self.context.mongo().clone()
    }

    /// The time for reading samples.
    pub(crate) fn deadline(&self) -> Deadline {
        Deadline::new(self.context.settings().query.timeout)
    }

    /// The time for reading hvdf's metadata and MongoDB's lists of databases and collections.
    pub(crate) fn metadata_deadline(&self) -> Deadline {
        Deadline::new(self.context.settings().query.timeout.max(MIN_METADATA_TIME))
    }

    pub(crate) async fn admit(&self, kind: ReadKind) -> Result<ReadPermit, ApiError> {
        self.admission.admit(kind).await
    }

    pub(crate) async fn catalog_entry(&self, key: &ChannelKey) -> Result<CatalogEntry, ApiError> {
        let (mongo, key) = (self.mongo(), key.clone());
        Ok(self.metadata_deadline().run(async move { mongo.catalog_entry(&key).await }).await?)
    }

    pub(crate) fn channel(&self, entry: &CatalogEntry) -> Result<Arc<Channel>, ApiError> {
        if entry.config.is_none() && !self.context.settings().services.channel_service.allow_unconfigured_channels {
            let message =
                format!("channel {}: it has no configuration, and allow_unconfigured_channels is off", entry.key);
            return Err(ApiError::new(ErrorKind::NotFound, message));
        }
        Ok(self.context.channel(entry)?)
    }

    /// The samples of a channel that meet the criteria. A channel that is being deleted has none.
    pub(crate) async fn select(
        &self,
        permit: &ReadPermit,
        key: &ChannelKey,
        criteria: Criteria,
    ) -> Result<Selection, ApiError> {
        let (mongo, key) = (self.mongo(), key.clone());
        let began = Instant::now();
        let (entry, names) = self.metadata_deadline().run(async move { SliceMap::look_up(&mongo, &key).await }).await?;
        let look = Look::new(self.channel(&entry)?, entry, &names, began);
        Ok(Selection::new(&self.context, &permit.mongo, look, criteria))
    }
}
