//! MongoDB without hvdf in between. The driver is asynchronous: wrap its calls in [`block_on`].

use std::time::Duration;

use bson::{Bson, Document, doc};
use futures_util::TryStreamExt;
use mongodb::{Client, Collection, Database};

use super::{Bed, Services, block_on, eventually_eq};

impl Bed {
    /// A bed with a MongoDB of its own, which obeys [`Bed::set_mongo_failpoint`].
    pub(crate) fn with_mongo_failpoints() -> Self {
        Self::on(Services::new().with_mongo(&["--setParameter", "enableTestCommands=1"]))
    }

    pub(crate) fn set_mongo_failpoint(&self, name: &str, mode: impl Into<Bson>, data: Document) {
        let command = doc! {"configureFailPoint": name, "mode": mode.into(), "data": data};
        block_on(self.mongo().database("admin").run_command(command)).unwrap();
    }

    pub(crate) fn mongo(&self) -> &Client {
        self.mongo.get_or_init(|| block_on(Client::with_uri_str(&self.services.mongo_uri)).unwrap())
    }

    /// The feed's database.
    pub(crate) fn feed_db(&self) -> Database {
        self.mongo().database(&self.feed)
    }

    /// The database of hvdf's metadata.
    pub(crate) fn metadata_db(&self) -> Database {
        self.mongo().database(&self.metadata)
    }

    /// The names of a channel's collections, by generation and then oldest slice first.
    pub(crate) fn slices(&self, channel: &str) -> Vec<String> {
        let prefix = format!("{channel}_raw");
        let number = |text: &str| if text.is_empty() { Some(i64::MIN) } else { text.parse().ok() };
        let numbered = |name: String| {
            let (generation, slice) = name.strip_prefix(&prefix)?.split_once('_')?;
            Some((number(generation)?, number(slice)?, name))
        };
        let names = block_on(self.feed_db().list_collection_names()).unwrap();
        let mut slices: Vec<_> = names.into_iter().filter_map(numbered).collect();
        slices.sort();
        slices.into_iter().map(|(.., name)| name).collect()
    }

    /// A channel's documents as they are stored, by slice and then by `_id`.
    pub(crate) fn stored(&self, channel: &str) -> Vec<Document> {
        self.slices(channel).iter().flat_map(|slice| find_all(&self.feed_db().collection(slice))).collect()
    }

    /// How many documents a channel has.
    pub(crate) fn count(&self, channel: &str) -> u64 {
        let count = |slice: &String| block_on(self.feed_db().collection::<Document>(slice).count_documents(doc! {}));
        self.slices(channel).iter().map(|slice| count(slice).unwrap()).sum()
    }

    /// Waits until a channel has exactly `count` documents.
    #[track_caller]
    pub(crate) fn await_count(&self, channel: &str, count: u64) {
        eventually_eq(&format!("the documents of {channel}"), count, || self.count(channel));
    }

    /// Best effort, since it runs on drop.
    pub(super) fn drop_own_databases(&self) {
        let client = self.mongo();
        let own = doc! {"name": {"$regex": &self.id, "$options": "i"}};
        let list = async {
            tokio::time::timeout(Duration::from_secs(2), client.list_database_names().filter(own.clone())).await
        };
        let Ok(Ok(databases)) = block_on(list) else { return };
        for database in databases {
            block_on(client.database(&database).drop()).ok();
        }
        // The original HVDF kept its channel configurations here.
        let config = client.database("config");
        for collection in block_on(config.list_collection_names().filter(own)).unwrap_or_default() {
            block_on(config.collection::<Document>(&collection).drop()).ok();
        }
    }
}

/// A collection's documents, by `_id`.
pub(crate) fn find_all(collection: &Collection<Document>) -> Vec<Document> {
    block_on(async { collection.find(doc! {}).sort(doc! {"_id": 1}).await?.try_collect().await }).unwrap()
}
