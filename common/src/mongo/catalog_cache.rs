//! Every channel's record, in memory, so that ingest needs no MongoDB to accept a sample. While MongoDB is up, it is at
//! most a second behind on our records, and it never goes back to an older one.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bson::doc;
use bson::oid::ObjectId;
use futures_util::TryStreamExt;
use parking_lot::RwLock;
use tokio::sync::{Mutex, watch};

use super::catalog::COLLECTION;
use super::{CatalogEntry, MongoDb};
use crate::{ChannelKey, Outage};

const INTERVAL: Duration = Duration::from_millis(400);
/// The original's configurations and the list of databases seldom change, and cost more to read.
const SLOW_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct CatalogCache(Arc<Shared>);

struct Shared {
    mongo: MongoDb,
    known: RwLock<Known>,
    loaded: watch::Sender<bool>,
    /// Held from a read of MongoDB until it is applied. Holds the time of the last slow refresh.
    reading: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Known {
    own: BTreeMap<ChannelKey, Arc<CatalogEntry>>,
    original: BTreeMap<ChannelKey, Arc<CatalogEntry>>,
    databases: Vec<String>,
}

#[derive(serde::Deserialize)]
struct Version {
    #[serde(rename = "_id")]
    key: ChannelKey,
    revision: Option<ObjectId>,
}

impl CatalogCache {
    /// Within this time, every process that can reach MongoDB has seen a change.
    pub const SETTLE_TIME: Duration = Duration::from_secs(1);

    pub(crate) fn start(mongo: MongoDb) -> Self {
        let (known, reading) = (RwLock::default(), Mutex::default());
        let shared = Arc::new(Shared { mongo, known, loaded: watch::Sender::new(false), reading });
        tokio::spawn(keep_fresh(Arc::downgrade(&shared)));
        Self(shared)
    }

    /// Whether MongoDB has been read once. Until then a channel's absence means nothing.
    pub fn is_loaded(&self) -> bool {
        *self.0.loaded.borrow()
    }

    pub async fn loaded(&self) {
        // The sender lives as long as `self`.
        let _ = self.0.loaded.subscribe().wait_for(|loaded| *loaded).await;
    }

    /// A channel's record: ours, or else one made of the original's configuration.
    pub fn get(&self, key: &ChannelKey) -> Option<Arc<CatalogEntry>> {
        let known = self.0.known.read();
        known.own.get(key).or_else(|| known.original.get(key)).cloned()
    }

    pub fn all(&self) -> Vec<Arc<CatalogEntry>> {
        let known = self.0.known.read();
        let only_original = known.original.values().filter(|record| !known.own.contains_key(&record.key));
        known.own.values().chain(only_original).cloned().collect()
    }

    /// The database whose name is `name` in any letter case, as of a few seconds ago.
    pub fn database_like(&self, name: &str) -> Option<String> {
        self.0.known.read().databases.iter().find(|database| database.eq_ignore_ascii_case(name)).cloned()
    }

    /// Reads one channel's record now, as after this process changed it.
    pub async fn reload(&self, key: &ChannelKey) -> Result<Arc<CatalogEntry>, Outage> {
        let _reading = self.0.reading.lock().await;
        let record = Arc::new(self.0.mongo.catalog_entry(key).await?);
        let known = &mut *self.0.known.write();
        known.own.remove(key);
        known.original.remove(key);
        if record.revision.is_some() {
            known.own.insert(key.clone(), record.clone());
        } else if record.from_original {
            known.original.insert(key.clone(), record.clone());
        }
        Ok(record)
    }
}

async fn keep_fresh(shared: Weak<Shared>) {
    let mut failing = false;
    while let Some(shared) = shared.upgrade() {
        match (shared.refresh().await, failing) {
            (Err(outage), false) => {
                tracing::warn!("cannot read the channels' configurations, and goes on with those it has: {outage}");
                failing = true;
            }
            (Ok(()), true) => {
                tracing::info!("reads the channels' configurations again");
                failing = false;
            }
            _ => {}
        }
        drop(shared);
        tokio::time::sleep(INTERVAL).await;
    }
}

impl Shared {
    async fn refresh(&self) -> Result<(), Outage> {
        let mut last_slow = self.reading.lock().await;
        let removed = self.refresh_own().await?;
        if removed || last_slow.is_none_or(|last| last.elapsed() >= SLOW_INTERVAL) {
            let original = self.mongo.original_channels().await?;
            let databases = self.mongo.client.list_database_names().await?;
            let mut known = self.known.write();
            known.original = original.into_iter().map(|record| (record.key.clone(), Arc::new(record))).collect();
            known.databases = databases;
            *last_slow = Some(Instant::now());
        }
        self.loaded.send_if_modified(|loaded| !std::mem::replace(loaded, true));
        Ok(())
    }

    /// Reads whole only the records that changed, and answers whether any is gone.
    async fn refresh_own(&self) -> Result<bool, Outage> {
        let versions = self.mongo.metadata::<Version>(COLLECTION);
        let versions: Vec<_> = versions.find(doc! {}).projection(doc! { "revision": 1 }).await?.try_collect().await?;
        let changed: Vec<String> = {
            let known = self.known.read();
            let revision = |key| known.own.get(key).and_then(|record| record.revision);
            versions
                .iter()
                .filter(|seen| revision(&seen.key) != seen.revision)
                .map(|seen| seen.key.to_string())
                .collect()
        };
        let mut records = Vec::new();
        for keys in changed.chunks(1000) {
            records.extend(self.mongo.find_all::<CatalogEntry>(COLLECTION, doc! { "_id": { "$in": keys } }).await?);
        }
        let present: HashSet<_> = versions.iter().map(|seen| &seen.key).collect();
        let mut known = self.known.write();
        let before = known.own.len();
        known.own.retain(|key, _| present.contains(key));
        let removed = known.own.len() < before;
        known.own.extend(records.into_iter().map(|record| (record.key.clone(), Arc::new(record))));
        Ok(removed)
    }
}
