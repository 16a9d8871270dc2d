//! MongoDB: the feeds' slices, and hvdf's own records beside them.
//!
//! Every write waits for the journal, and for a majority where there are replicas. Own records are found by `_id` or
//! by a range of it, so that correctness never rests on an index having been made.

mod calls;
mod catalog;
mod catalog_cache;
mod claims;
mod dead_letters;
mod errors;
mod progress;
mod reports;
mod slice;
mod task_runs;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Context as _;
use bson::{Document, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use hvdf_runtime::settings::StoreAddress;
use mongodb::event::EventHandler;
use mongodb::event::sdam::SdamEvent;
use mongodb::options::{
    ClientOptions, CollectionOptions, IndexOptions, ReadPreference, SelectionCriteria, WriteConcern,
};
use mongodb::{Client, Collection, Database, IndexModel, ServerInfo, ServerType};
use serde::de::DeserializeOwned;

pub use calls::{Call, CallCounts, Calls, Claim, FailedCall};
pub use catalog::{CatalogEntry, Loss};
pub use catalog_cache::CatalogCache;
pub use dead_letters::DeadLetter;
pub use errors::{WriteError, error_code};
pub use reports::{ChannelReport, WriterReport};
pub use slice::{Slice, Written};
pub use task_runs::{TaskResult, TaskRun};

use crate::{ChannelKey, FeedName, Outage, SliceId};

/// How long an operation waits for a server, unless the URI says: an outage has to show well within a request's time.
const SELECTION_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub struct MongoDb {
    client: Client,
    metadata: Database,
    /// Counts the times that a server stopped being one we can write to.
    breaks: Arc<AtomicU64>,
    /// The count when this handle was fenced.
    fence: Option<u64>,
}

impl MongoDb {
    pub async fn connect(address: &StoreAddress) -> anyhow::Result<Self> {
        let mut options = ClientOptions::parse(&address.uri).await.context("cannot use the MongoDB URI")?;
        options.app_name.get_or_insert_with(|| "hvdf".into());
        options.server_selection_timeout.get_or_insert(SELECTION_TIMEOUT);
        options.max_pool_size.get_or_insert(64);
        options.write_concern = Some(durable());
        let breaks = Arc::new(AtomicU64::new(0));
        let counter = breaks.clone();
        options.sdam_event_handler = Some(EventHandler::callback(move |event| {
            if let SdamEvent::ServerDescriptionChanged(change) = event
                && is_writable(&change.previous_description)
                && !is_writable(&change.new_description)
            {
                counter.fetch_add(1, Ordering::SeqCst);
            }
        }));
        let client = Client::with_options(options).context("cannot use the MongoDB URI")?;
        Ok(Self { metadata: client.database(&address.database), client, breaks, fence: None })
    }

    /// A handle that reaches no server once the connection has broken, even if it is back at once.
    ///
    /// A server that comes back may have been restored to an earlier state. What a writer read before the break must
    /// not decide what it writes after it, so each batch works through a handle of its own.
    pub fn fenced(&self) -> Self {
        Self { fence: Some(self.breaks.load(Ordering::SeqCst)), ..self.clone() }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn feed(&self, feed: &FeedName) -> Database {
        self.client.database(feed.as_str())
    }

    /// The name of the database of hvdf's own records.
    pub fn metadata_name(&self) -> &str {
        self.metadata.name()
    }

    /// One of hvdf's own collections, read from the primary.
    pub fn metadata<T: Send + Sync>(&self, name: &str) -> Collection<T> {
        let options = CollectionOptions::builder().selection_criteria(self.primary()).build();
        self.metadata.collection_with_options(name, options)
    }

    /// The slices of a channel that exist, oldest first.
    pub async fn slices(&self, key: &ChannelKey) -> Result<Vec<SliceId>, Outage> {
        let filter = doc! { "name": prefix_range(&SliceId::Whole.collection(&key.channel)) };
        let names = self.collection_names(&self.feed(&key.feed), filter).await?;
        let own = names.iter().filter_map(|name| SliceId::parse(name)).filter(|(channel, _)| *channel == key.channel);
        let mut slices: Vec<_> = own.map(|(_, slice)| slice).collect();
        slices.sort_unstable();
        Ok(slices)
    }

    /// The names of a database's collections that match a filter on `name`.
    pub async fn collection_names(&self, database: &Database, filter: Document) -> Result<Vec<String>, Outage> {
        let command = doc! { "listCollections": 1, "filter": filter, "nameOnly": true };
        let found = database.run_cursor_command(command).selection_criteria(self.primary()).await?;
        let found: Vec<Document> = found.try_collect().await?;
        Ok(found.iter().filter_map(|entry| entry.get_str("name").ok()).map(str::to_owned).collect())
    }

    /// Drops a channel's slices and every record of it but its [`CatalogEntry`].
    pub async fn drop_channel_data(&self, key: &ChannelKey) -> Result<(), Outage> {
        for slice in self.slices(key).await? {
            self.feed(&key.feed).collection::<Document>(&slice.collection(&key.channel)).drop().await?;
        }
        for name in [progress::COLLECTION, claims::COLLECTION, dead_letters::COLLECTION, task_runs::COLLECTION] {
            self.metadata::<Document>(name).delete_many(doc! { "_id": prefix_range(&key.id_prefix()) }).await?;
        }
        Ok(())
    }

    /// Makes the indexes by which MongoDB removes own records once their `expires` has passed.
    pub async fn ensure_expiry(&self) -> Result<(), Outage> {
        let options = IndexOptions::builder().expire_after(Duration::ZERO).sparse(true).build();
        let index = IndexModel::builder().keys(doc! { "expires": 1 }).options(options).build();
        for name in [claims::COLLECTION, dead_letters::COLLECTION, reports::COLLECTION] {
            self.metadata::<Document>(name).create_index(index.clone()).await?;
        }
        Ok(())
    }

    /// A read, since `ping` also succeeds for a user who may do nothing.
    pub(crate) async fn probe(&self) -> Result<(), Outage> {
        self.metadata::<Document>(catalog::COLLECTION).find_one(doc! { "_id": "" }).await?;
        Ok(())
    }

    fn primary(&self) -> SelectionCriteria {
        let Some(fence) = self.fence else { return SelectionCriteria::ReadPreference(ReadPreference::Primary) };
        let breaks = self.breaks.clone();
        SelectionCriteria::Predicate(Arc::new(move |server| {
            breaks.load(Ordering::SeqCst) == fence && is_writable(server)
        }))
    }

    /// Runs a write command behind the fence, which the driver's own write methods would not heed.
    async fn write(&self, database: &Database, mut command: RawDocumentBuf) -> Result<Document, mongodb::error::Error> {
        command.append(bson::raw::cstr!("writeConcern"), bson::rawdoc! { "w": "majority", "j": true });
        database.run_raw_command(command).selection_criteria(self.primary()).await
    }

    async fn find_all<T>(&self, collection: &str, filter: Document) -> Result<Vec<T>, Outage>
    where
        T: DeserializeOwned + Send + Sync,
    {
        Ok(self.metadata::<T>(collection).find(filter).sort(doc! { "_id": 1 }).await?.try_collect().await?)
    }
}

fn durable() -> WriteConcern {
    let mut concern = WriteConcern::majority();
    concern.journal = Some(true);
    concern
}

fn is_writable(server: &ServerInfo<'_>) -> bool {
    use ServerType::{LoadBalancer, Mongos, RsPrimary, Standalone};
    matches!(server.server_type(), Standalone | RsPrimary | Mongos | LoadBalancer)
}

/// Matches the texts that start with `prefix`.
fn prefix_range(prefix: &str) -> Document {
    doc! { "$gte": prefix, "$lt": format!("{prefix}{}", char::MAX) }
}

/// An expression for the moment that lies `wait` from now, by the server's clock.
fn from_now(wait: Duration) -> Document {
    doc! { "$add": ["$$NOW", wait.as_millis() as i64] }
}

/// The moment that lies `wait` from now.
pub fn after(wait: Duration) -> bson::DateTime {
    let millis = i64::try_from(wait.as_millis()).unwrap_or(i64::MAX);
    bson::DateTime::from_millis(bson::DateTime::now().timestamp_millis().saturating_add(millis))
}
