//! The connection to MongoDB, and what it keeps true for every command.
//!
//! - A write waits for the journal, and for a majority where there are replicas.
//! - A read goes to the primary, so it sees every write that was acknowledged.
//! - A [fenced](MongoDb::fenced) handle reads only what a majority has, and stops working after a lost connection.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::Context as _;
use bson::oid::ObjectId;
use bson::{Document, RawDocumentBuf, doc, rawdoc};
use futures_util::TryStreamExt;
use hvdf_runtime::settings::MongoAddress;
use mongodb::error::Error;
use mongodb::event::EventHandler;
use mongodb::event::sdam::SdamEvent;
use mongodb::options::{
    ClientOptions, CollectionOptions, ReadConcern, ReadPreference, SelectionCriteria, WriteConcern,
};
use mongodb::{Client, Collection, Database, ServerInfo, ServerType};
use serde::de::DeserializeOwned;

use super::errors::write_errors;
use super::time_limit::{REPLY_TIMEOUT, in_time};
use crate::channel::Channel;
use crate::{FeedName, Outage, SliceId};

/// How long an operation waits for a server, unless the URI says: an outage has to show well within a request's time.
const SELECTION_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a write waits for a majority, unless the URI says. A primary can stay in office without one for ever.
const MAJORITY_TIMEOUT: Duration = Duration::from_secs(10);
/// Below [`REPLY_TIMEOUT`]: once a silent connection is given up, the idle ones that died with it have been closed.
const MAX_IDLE_TIME: Duration = REPLY_TIMEOUT.saturating_sub(Duration::from_secs(5));
/// An id of metadata has under 2 KiB, so this many stay far below the size of a command.
pub(super) const IDS_A_COMMAND: usize = 2000;

#[derive(Clone)]
pub struct MongoDb {
    client: Client,
    metadata: Database,
    majority_timeout: Duration,
    /// Counts the times that a server stopped being one we can write to.
    disconnections: Arc<AtomicU64>,
    /// The count when this handle was fenced.
    fence: Option<u64>,
}

impl MongoDb {
    pub async fn connect(address: &MongoAddress) -> anyhow::Result<Self> {
        let mut options = ClientOptions::parse(&address.uri).await.context("cannot use the MongoDB URI")?;
        options.app_name.get_or_insert_with(|| "hvdf".into());
        options.server_selection_timeout.get_or_insert(SELECTION_TIMEOUT);
        options.max_pool_size.get_or_insert(64);
        options.max_idle_time.get_or_insert(MAX_IDLE_TIME);

        let asked_timeout = options.write_concern.as_ref().and_then(|concern| concern.w_timeout);
        let majority_timeout = asked_timeout.unwrap_or(MAJORITY_TIMEOUT);
        let mut durable = WriteConcern::majority();
        durable.journal = Some(true);
        durable.w_timeout = Some(majority_timeout);
        options.write_concern = Some(durable);

        let primary = SelectionCriteria::ReadPreference(ReadPreference::Primary);
        if options.selection_criteria.take().is_some_and(|asked| asked != primary) {
            // A service connects once for each of its pools.
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    "reads from the primary, whatever readPreference the MongoDB URI has: a secondary may lack a \
                     sample that wait=true has reported as readable"
                );
            });
        }

        let disconnections = Arc::new(AtomicU64::new(0));
        options.sdam_event_handler = Some(count_disconnections(disconnections.clone()));
        let client = Client::with_options(options).context("cannot use the MongoDB URI")?;
        let metadata = client.database(&address.database);
        Ok(Self { client, metadata, majority_timeout, disconnections, fence: None })
    }

    /// A handle for one round of a writer, whose reads decide which writes it skips.
    ///
    /// - It fails every command once the connection has been lost, even if that is back at once. The server may have
    ///   been restored to an earlier state, so the round has to start again and read its progress anew.
    /// - It reads with read concern `majority`. Behind `mongos`, the progress may be on another shard than a document
    ///   that says "stored already", and would outlive that document's rollback.
    pub fn fenced(&self) -> Self {
        Self { fence: Some(self.disconnections.load(Ordering::SeqCst)), ..self.clone() }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn feed(&self, feed: &FeedName) -> Database {
        self.client.database(feed.as_str())
    }

    /// The name of the metadata database.
    pub fn metadata_name(&self) -> &str {
        self.metadata.name()
    }

    /// A collection of the metadata database.
    pub fn metadata<T: Send + Sync>(&self, name: &str) -> Collection<T> {
        self.collection(&self.metadata, name)
    }

    /// The names of a database's collections that match a filter on `name`.
    pub async fn collection_names(&self, database: &Database, filter: Document) -> Result<Vec<String>, Outage> {
        let found = self.list_collections(database, doc! { "filter": filter, "nameOnly": true }).await?;
        Ok(found.iter().filter_map(|entry| entry.get_str("name").ok()).map(str::to_owned).collect())
    }

    pub(super) fn metadata_database(&self) -> &Database {
        &self.metadata
    }

    /// A collection whose reads heed the fence.
    pub(super) fn collection<T: Send + Sync>(&self, database: &Database, name: &str) -> Collection<T> {
        let read_concern = self.fence.map(|_| ReadConcern::majority());
        let options = CollectionOptions::builder().selection_criteria(self.primary()).read_concern(read_concern);
        database.collection_with_options(name, options.build())
    }

    /// A slice for a storage's reader.
    pub fn slice_to_read(&self, channel: &Channel, slice: SliceId) -> Collection<RawDocumentBuf> {
        self.collection(&self.feed(&channel.key.feed), &channel.collection(slice))
    }

    pub(crate) fn is_fenced(&self) -> bool {
        self.fence.is_some()
    }

    pub(super) async fn list_collections(
        &self,
        database: &Database,
        options: Document,
    ) -> Result<Vec<Document>, Error> {
        let mut command = doc! { "listCollections": 1 };
        command.extend(options);
        let listing = database.run_cursor_command(command).selection_criteria(self.primary());
        in_time(async { listing.await?.try_collect().await }).await
    }

    /// Runs a write command behind the fence, which the driver's own write methods would not heed.
    pub(super) async fn write(&self, database: &Database, mut command: RawDocumentBuf) -> Result<Document, Error> {
        let timeout_ms = i32::try_from(self.majority_timeout.as_millis()).unwrap_or(i32::MAX);
        command
            .append(bson::raw::cstr!("writeConcern"), rawdoc! { "w": "majority", "j": true, "wtimeout": timeout_ms });
        in_time(database.run_raw_command(command).selection_criteria(self.primary())).await
    }

    /// Waits until a majority has all that a collection holds now, so that a fenced read misses none of it. A write
    /// that changes nothing does that: it waits for the writes before it.
    pub(super) async fn await_majority(&self, database: &Database, collection: &str) -> Result<(), Outage> {
        let matches_nothing = rawdoc! { "q": { "_id": ObjectId::new() }, "u": { "$unset": { "nothing": true } } };
        let reply = self.write(database, rawdoc! { "update": collection, "updates": [matches_nothing] }).await?;
        write_errors(&reply).map(drop)
    }

    /// The metadata that matches, in the order of its ids.
    pub(super) async fn find_all<T>(&self, collection: &str, filter: Document) -> Result<Vec<T>, Outage>
    where
        T: DeserializeOwned + Send + Sync,
    {
        let collection = self.metadata::<T>(collection);
        Ok(in_time(async { collection.find(filter).sort(doc! { "_id": 1 }).await?.try_collect().await }).await?)
    }

    /// The metadata that has these ids, however many they are.
    pub(super) async fn find_by_ids<T>(&self, collection: &str, ids: &[String]) -> Result<Vec<T>, Outage>
    where
        T: DeserializeOwned + Send + Sync,
    {
        let mut found = Vec::new();
        for chunk in ids.chunks(IDS_A_COMMAND) {
            found.extend(self.find_all(collection, doc! { "_id": { "$in": chunk } }).await?);
        }
        Ok(found)
    }

    fn primary(&self) -> SelectionCriteria {
        let Some(fence) = self.fence else { return SelectionCriteria::ReadPreference(ReadPreference::Primary) };
        let disconnections = self.disconnections.clone();
        SelectionCriteria::Predicate(Arc::new(move |server| {
            disconnections.load(Ordering::SeqCst) == fence && is_writable(server)
        }))
    }
}

fn count_disconnections(counter: Arc<AtomicU64>) -> EventHandler<SdamEvent> {
    EventHandler::callback(move |event| {
        if let SdamEvent::ServerDescriptionChanged(change) = event
            && is_writable(&change.previous_description)
            && !is_writable(&change.new_description)
        {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    })
}

fn is_writable(server: &ServerInfo<'_>) -> bool {
    use ServerType::{LoadBalancer, Mongos, RsPrimary, Standalone};
    matches!(server.server_type(), Standalone | RsPrimary | Mongos | LoadBalancer)
}

/// Matches the texts that start with `prefix`.
pub(super) fn prefix_range(prefix: &str) -> Document {
    doc! { "$gte": prefix, "$lt": format!("{prefix}{}", char::MAX) }
}

/// An expression for the moment that lies `wait` from now, by the server's clock.
pub(super) fn from_now(wait: Duration) -> Document {
    doc! { "$add": ["$$NOW", wait.as_millis() as i64] }
}

/// The moment that lies `wait` from now.
pub(super) fn after(wait: Duration) -> bson::DateTime {
    let millis = i64::try_from(wait.as_millis()).unwrap_or(i64::MAX);
    bson::DateTime::from_millis(bson::DateTime::now().timestamp_millis().saturating_add(millis))
}
