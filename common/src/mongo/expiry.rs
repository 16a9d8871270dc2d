//! How metadata ends: by its `expires` field, or with its channel.
//!
//! Claims and stubs must outlast every record that could repeat theirs. Under `topic.keep_until_stored` such a record
//! can lie unread for any time, so they have `keep_until` in place of `expires`, and a writer removes them.

use std::time::Duration;

use bson::{DateTime, Document, doc};
use hvdf_runtime::settings::Settings;
use mongodb::IndexModel;
use mongodb::options::IndexOptions;

use super::client::{MongoDb, after, prefix_range};
use super::time_limit::in_time;
use super::{
    claims, dead_letters, deleted_ids, notes, progress, range_deletes, read_rules, reports, schemas, task_runs,
};
use crate::channel::Channel;
use crate::{ChannelKey, Outage};

const EXPIRES: &str = "expires";
const KEEP_UNTIL: &str = "keep_until";
const CLAIMS_AND_STUBS: [&str; 2] = [claims::COLLECTION, dead_letters::COLLECTION];

/// When a claim or a stub may be removed.
#[derive(Debug, Clone, Copy)]
pub struct Expiry {
    retention: Duration,
    waits_for_writers: bool,
}

impl Expiry {
    pub fn of(channel: &Channel, settings: &Settings) -> Self {
        Self { retention: channel.retention(settings), waits_for_writers: channel.topic.keep_until_stored }
    }

    /// The field that says so in a document that is written now.
    pub(super) fn field(self) -> Document {
        let name = if self.waits_for_writers { KEEP_UNTIL } else { EXPIRES };
        doc! { name: after(self.retention) }
    }
}

impl From<Duration> for Expiry {
    fn from(retention: Duration) -> Self {
        Self { retention, waits_for_writers: false }
    }
}

impl MongoDb {
    /// Makes the indexes by which MongoDB removes metadata once its `expires` has passed.
    pub async fn ensure_expiry(&self) -> Result<(), Outage> {
        let options = IndexOptions::builder().expire_after(Duration::ZERO).sparse(true).build();
        let index = IndexModel::builder().keys(doc! { EXPIRES: 1 }).options(options).build();
        for name in [claims::COLLECTION, dead_letters::COLLECTION, reports::COLLECTION] {
            in_time(self.metadata::<Document>(name).create_index(index.clone())).await?;
        }
        let options = IndexOptions::builder().sparse(true).build();
        let index = IndexModel::builder().keys(doc! { KEEP_UNTIL: 1 }).options(options).build();
        for name in CLAIMS_AND_STUBS {
            in_time(self.metadata::<Document>(name).create_index(index.clone())).await?;
        }
        Ok(())
    }

    /// Removes those of a channel's claims and stubs that wait for the writers and were to be kept until before
    /// `stored_through`. Every record that its topic had at that time must be stored.
    pub async fn expire_claims_and_stubs(&self, key: &ChannelKey, stored_through: DateTime) -> Result<(), Outage> {
        let filter = doc! { "_id": prefix_range(&key.id_prefix()), KEEP_UNTIL: { "$lt": stored_through } };
        for name in CLAIMS_AND_STUBS {
            in_time(self.metadata::<Document>(name).delete_many(filter.clone())).await?;
        }
        Ok(())
    }

    /// Lets a channel's claims and stubs wait for the writers, or no longer, as `expiry` says. Their dates stay. That
    /// takes as long as there are documents.
    pub async fn switch_expiry(&self, key: &ChannelKey, expiry: Expiry) -> Result<(), Outage> {
        let (from, to) = if expiry.waits_for_writers { (EXPIRES, KEEP_UNTIL) } else { (KEEP_UNTIL, EXPIRES) };
        let filter = doc! { "_id": prefix_range(&key.id_prefix()), from: { "$exists": true } };
        for name in CLAIMS_AND_STUBS {
            self.metadata::<Document>(name).update_many(filter.clone(), doc! { "$rename": { from: to } }).await?;
        }
        Ok(())
    }

    /// Drops a channel's slices and all its metadata but its catalog entry. That takes as long as there is data.
    pub async fn drop_channel_data(&self, key: &ChannelKey) -> Result<(), Outage> {
        for slice in self.slice_names(key).await? {
            self.feed(&key.feed).collection::<Document>(&slice.collection(&key.channel)).drop().await?;
        }
        for name in [
            progress::COLLECTION,
            claims::COLLECTION,
            dead_letters::COLLECTION,
            task_runs::COLLECTION,
            read_rules::COLLECTION,
            schemas::COLLECTION,
            notes::COLLECTION,
            deleted_ids::COLLECTION,
            range_deletes::COLLECTION,
        ] {
            self.metadata::<Document>(name).delete_many(doc! { "_id": prefix_range(&key.id_prefix()) }).await?;
        }
        Ok(())
    }
}
