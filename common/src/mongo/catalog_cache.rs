//! The whole catalog, in memory, so that ingest needs no MongoDB to accept a sample. While MongoDB is up, it is at
//! most a second behind on our entries, and it never goes back to an older one.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bson::doc;
use bson::oid::ObjectId;
use futures_util::TryStreamExt;
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, watch};

use super::catalog::{COLLECTION, CatalogEntry};
use super::client::MongoDb;
use super::defaults::{self, Defaults};
use super::time_limit::in_time;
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
    /// By feed.
    defaults: BTreeMap<String, Defaults>,
    databases: Vec<String>,
}

#[derive(serde::Deserialize)]
struct Version<Key> {
    #[serde(rename = "_id")]
    key: Key,
    revision: Option<ObjectId>,
}

impl CatalogCache {
    /// Within this time, every process that can reach MongoDB has seen a change.
    pub const SETTLE_TIME: Duration = Duration::from_secs(1);

    pub(crate) fn start(mongo: MongoDb) -> Self {
        let shared = Arc::new(Shared {
            mongo,
            known: RwLock::default(),
            loaded: watch::Sender::new(false),
            reading: Mutex::default(),
        });
        tokio::spawn(keep_fresh(Arc::downgrade(&shared)));
        tokio::spawn(keep_listing_databases(Arc::downgrade(&shared)));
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

    /// A channel's entry: ours, or else one made of the original's configuration.
    pub fn get(&self, key: &ChannelKey) -> Option<Arc<CatalogEntry>> {
        let known = self.0.known.read();
        known.own.get(key).or_else(|| known.original.get(key)).cloned()
    }

    /// The same, or else the entry that a new channel of this name starts with.
    pub fn get_or_new(&self, key: &ChannelKey) -> Arc<CatalogEntry> {
        self.get(key).unwrap_or_else(|| {
            let defaults = self.0.known.read().defaults.get(key.feed.as_str()).map(|defaults| defaults.config.clone());
            Arc::new(CatalogEntry::new(key.clone(), defaults))
        })
    }

    pub fn all(&self) -> Vec<Arc<CatalogEntry>> {
        let known = self.0.known.read();
        let only_original = known.original.values().filter(|entry| !known.own.contains_key(&entry.key));
        known.own.values().chain(only_original).cloned().collect()
    }

    /// Those of our entries that pass a test.
    pub fn matching(&self, test: impl Fn(&CatalogEntry) -> bool) -> Vec<Arc<CatalogEntry>> {
        self.0.known.read().own.values().filter(|entry| test(entry)).cloned().collect()
    }

    /// The database whose name is `name` in any letter case, as of a few seconds ago.
    pub fn database_like(&self, name: &str) -> Option<String> {
        self.0.known.read().databases.iter().find(|database| database.eq_ignore_ascii_case(name)).cloned()
    }

    /// Reads one channel's entry now, as after this process changed it.
    pub async fn reload(&self, key: &ChannelKey) -> Result<Arc<CatalogEntry>, Outage> {
        let _reading = self.0.reading.lock().await;
        let entry = Arc::new(self.0.mongo.catalog_entry(key).await?);
        let known = &mut *self.0.known.write();
        known.own.remove(key);
        known.original.remove(key);
        if entry.revision.is_some() {
            known.own.insert(key.clone(), entry.clone());
        } else if entry.from_original {
            known.original.insert(key.clone(), entry.clone());
        }
        Ok(entry)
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

/// Apart from the catalog: with one shard down the listing fails or hangs, and the other shards' feeds must be served.
async fn keep_listing_databases(shared: Weak<Shared>) {
    while let Some(shared) = shared.upgrade() {
        match in_time(shared.mongo.client().list_database_names()).await {
            Ok(databases) => shared.known.write().databases = databases,
            Err(error) => tracing::debug!("cannot list the databases: {}", Outage::from(error)),
        }
        drop(shared);
        tokio::time::sleep(SLOW_INTERVAL).await;
    }
}

impl Shared {
    async fn refresh(&self) -> Result<(), Outage> {
        let mut last_slow = self.reading.lock().await;
        // Read before the entries and applied after them, since channels get their entries before their feed's defaults
        // change.
        let (feeds, changed_defaults) = self.changed_defaults().await?;
        let removed = self.refresh_own().await?;
        {
            let known = &mut self.known.write().defaults;
            known.retain(|feed, _| feeds.contains(feed));
            known.extend(changed_defaults.into_iter().map(|defaults| (defaults.feed.clone(), defaults)));
        }
        if removed || last_slow.is_none_or(|last| last.elapsed() >= SLOW_INTERVAL) {
            let original = self.mongo.original_channels().await?;
            let mut known = self.known.write();
            known.original = original.into_iter().map(|entry| (entry.key.clone(), Arc::new(entry))).collect();
            *last_slow = Some(Instant::now());
        }
        self.loaded.send_if_modified(|loaded| !std::mem::replace(loaded, true));
        Ok(())
    }

    async fn versions<Key: DeserializeOwned + Send + Sync>(&self, name: &str) -> Result<Vec<Version<Key>>, Outage> {
        let versions = self.mongo.metadata::<Version<Key>>(name);
        let find = versions.find(doc! {}).projection(doc! { "revision": 1 });
        Ok(in_time(async { find.await?.try_collect().await }).await?)
    }

    /// The feeds that have defaults, and those defaults that are new.
    async fn changed_defaults(&self) -> Result<(HashSet<String>, Vec<Defaults>), Outage> {
        let versions = self.versions::<String>(defaults::COLLECTION).await?;
        let is_known = |seen: &&Version<String>| {
            self.known.read().defaults.get(&seen.key).map(|defaults| defaults.revision) == seen.revision
        };
        let changed: Vec<_> = versions.iter().filter(|seen| !is_known(seen)).map(|seen| seen.key.clone()).collect();
        let changed = self.mongo.find_by_ids(defaults::COLLECTION, &changed).await?;
        Ok((versions.into_iter().map(|seen| seen.key).collect(), changed))
    }

    /// Reads whole only the entries that changed, and answers whether any is gone.
    async fn refresh_own(&self) -> Result<bool, Outage> {
        let versions = self.versions::<ChannelKey>(COLLECTION).await?;
        let changed: Vec<String> = {
            let known = self.known.read();
            let revision = |key| known.own.get(key).and_then(|entry| entry.revision);
            versions
                .iter()
                .filter(|seen| revision(&seen.key) != seen.revision)
                .map(|seen| seen.key.to_string())
                .collect()
        };
        let entries: Vec<CatalogEntry> = self.mongo.find_by_ids(COLLECTION, &changed).await?;
        let present: HashSet<_> = versions.iter().map(|seen| &seen.key).collect();
        let mut known = self.known.write();
        let before = known.own.len();
        known.own.retain(|key, _| present.contains(key));
        let removed = known.own.len() < before;
        known.own.extend(entries.into_iter().map(|entry| (entry.key.clone(), Arc::new(entry))));
        Ok(removed)
    }
}
