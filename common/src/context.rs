//! What the services of one process share: the settings, the plugins, the connection to MongoDB, and built channels.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use bson::oid::ObjectId;
use hvdf_runtime::HealthCheck;
use hvdf_runtime::settings::Settings;
use parking_lot::RwLock;
use serde_json::Value;

use crate::channel::{Channel, ConfigError, Origin, build};
use crate::health::DatabaseCheck;
use crate::mongo::{Calls, CatalogCache, CatalogEntry, MongoDb};
use crate::plugin::{Findings, Registry, Setup, Slot};
use crate::{ChannelKey, FeedName, Generation, NameError, Noticed, TopicName, TopicNames};

#[derive(Clone)]
pub struct Context(Arc<Shared>);

struct Shared {
    settings: Arc<Settings>,
    registry: Arc<Registry>,
    mongo: MongoDb,
    calls: Calls,
    metadata_databases: [String; 2],
    catalog: OnceLock<CatalogCache>,
    built: RwLock<HashMap<ChannelKey, Built>>,
    noticed: Noticed,
}

struct Built {
    inputs: BuildInputs,
    has_own_config: bool,
    channel: Result<Arc<Channel>, ConfigError>,
}

/// What of a catalog entry a channel is built from.
#[derive(PartialEq)]
struct BuildInputs {
    config: Option<Arc<str>>,
    origin: Origin,
    finds_time: bool,
    generation: Generation,
    conversion: Option<ObjectId>,
}

impl Context {
    /// Succeeds also while MongoDB is down: connections are made on first use.
    pub async fn new(settings: Arc<Settings>, registry: Arc<Registry>) -> anyhow::Result<Self> {
        let (feeds, recovery) = (settings.feeds_address(), settings.recovery_address());
        let mongo = MongoDb::connect(&feeds).await?;
        let shared = (&feeds.uri, &feeds.database) == (&recovery.uri, &recovery.database);
        let recovery = if shared { mongo.clone() } else { MongoDb::connect(&recovery).await? };
        let calls = Calls::new(&recovery, &settings.services.async_service.recovery_collection_name);
        let (catalog, built) = (OnceLock::new(), RwLock::default());
        let noticed = Noticed::new(mongo.clone());
        let metadata_databases = [feeds.database, recovery.metadata_name().to_owned()];
        Ok(Self(Arc::new(Shared { settings, registry, mongo, calls, metadata_databases, catalog, built, noticed })))
    }

    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub fn mongo(&self) -> &MongoDb {
        &self.0.mongo
    }

    /// The recovery collection.
    pub fn calls(&self) -> &Calls {
        &self.0.calls
    }

    pub fn noticed(&self) -> &Noticed {
        &self.0.noticed
    }

    /// Every channel's catalog entry, in memory. The first call starts the task that keeps it fresh.
    pub fn catalog(&self) -> &CatalogCache {
        self.0.catalog.get_or_init(|| CatalogCache::start(self.0.mongo.clone()))
    }

    /// The health check named `database`.
    pub fn database_check(&self) -> Arc<dyn HealthCheck> {
        Arc::new(DatabaseCheck(self.0.mongo.clone()))
    }

    /// Checks the names in a request.
    pub fn key(&self, feed: &str, channel: &str) -> Result<ChannelKey, NameError> {
        self.usable(ChannelKey::new(feed, channel)?)
    }

    /// Checks the name of a feed in a request.
    pub fn feed(&self, feed: &str) -> Result<FeedName, NameError> {
        // Any channel will do: the feed is what is checked.
        Ok(self.key(feed, "any")?.feed)
    }

    /// The usual name of a channel's topic, which need not be the one in use: see [`topic_names`](Self::topic_names).
    pub fn topic_of(&self, key: &ChannelKey) -> Result<TopicName, NameError> {
        TopicName::of(&self.settings().kafka.topic_prefix, key)
    }

    pub fn topic_names(&self, key: &ChannelKey) -> Result<TopicNames, NameError> {
        let fallback = TopicName::fallback_of(&self.settings().kafka.topic_prefix, key);
        Ok(TopicNames { usual: self.topic_of(key)?, fallback })
    }

    /// The name of a channel's topic as its catalog entry has it, for those who cannot ask Kafka.
    pub fn topic_in_catalog(&self, entry: &CatalogEntry) -> Option<TopicName> {
        let TopicNames { usual, fallback } = self.topic_names(&entry.key).ok()?;
        Some(fallback.filter(|_| entry.fallback_topic).unwrap_or(usual))
    }

    /// Saves in the catalog which of its names a channel's topic has. Nothing but the state rests on that, and a
    /// failure is made up for by the next call.
    pub async fn note_topic_in_use(&self, key: &ChannelKey, topic: &TopicName) {
        let is_fallback = self.topic_of(key).is_ok_and(|usual| usual != *topic);
        if self.catalog().get(key).is_some_and(|entry| entry.fallback_topic) == is_fallback {
            return;
        }
        let save = async {
            let mut entry = self.mongo().catalog_entry(key).await?;
            // Saving a marked entry would take the mark from its holder.
            if entry.fallback_topic != is_fallback && !entry.deleting {
                entry.fallback_topic = is_fallback;
                self.mongo().save_channel(&entry).await?;
            }
            self.catalog().reload(key).await
        };
        if let Err(outage) = save.await {
            tracing::debug!(%topic, "cannot save the name of the channel's topic: {outage}");
        }
    }

    /// The channel of a topic that Kafka named. `None` where it is no usable channel's.
    pub fn channel_topic(&self, topic: &str) -> Option<(ChannelKey, TopicName)> {
        Some((self.key_of_topic(topic)?.ok()?, TopicName::assigned(topic)))
    }

    /// The channel whose topic this is. `None` where it lies outside our prefix.
    pub fn key_of_topic(&self, topic: &str) -> Option<Result<ChannelKey, NameError>> {
        Some(TopicName::channel_of(&self.settings().kafka.topic_prefix, topic)?.and_then(|key| self.usable(key)))
    }

    /// Whether a database of this name holds hvdf's metadata, and so cannot be a feed.
    pub fn is_own_database(&self, name: &str) -> bool {
        self.0.metadata_databases.iter().any(|own| own.eq_ignore_ascii_case(name))
    }

    fn usable(&self, key: ChannelKey) -> Result<ChannelKey, NameError> {
        if self.is_own_database(key.feed.as_str()) {
            return Err(NameError(format!("feed {:?}: this database holds hvdf's own records", key.feed.as_str())));
        }
        Ok(key)
    }

    /// Checks a new configuration whole.
    pub fn check_config(&self, key: &ChannelKey, config: &Value) -> Result<Channel, ConfigError> {
        build(&self.0.registry, self.settings(), key, config, Origin::Put)
    }

    /// The channel that a catalog entry describes, built once for each configuration. An `Err` means that not even its
    /// slicing and storage can be built here; see also [`Channel::unbuilt`].
    pub fn channel(&self, entry: &CatalogEntry) -> Result<Arc<Channel>, ConfigError> {
        let inputs = BuildInputs {
            config: entry.config.clone(),
            origin: if entry.from_original { Origin::Original } else { Origin::Stored },
            finds_time: entry.finds_time,
            generation: entry.generation,
            conversion: entry.conversion.as_ref().map(|conversion| conversion.id),
        };
        if let Some(built) = self.0.built.read().get(&entry.key).filter(|built| built.inputs == inputs) {
            return built.channel.clone();
        }
        let channel = self.build_stored(entry, inputs.origin).map(Arc::new);
        for warning in channel.iter().flat_map(|channel| &channel.warnings) {
            tracing::warn!(channel = ?entry.key.to_string(), "stored configuration: {warning}, passed over");
        }
        let mut built = self.0.built.write();
        // Readers can ask for any number of channels that do not exist.
        if built.len() >= 2 * self.settings().limits.channels {
            built.retain(|_, built| built.has_own_config);
        }
        let has_own_config = entry.config.is_some() && !entry.from_defaults;
        built.insert(entry.key.clone(), Built { inputs, has_own_config, channel: channel.clone() });
        channel
    }

    fn build_stored(&self, entry: &CatalogEntry, origin: Origin) -> Result<Channel, ConfigError> {
        let build = |config: &Value| build(&self.0.registry, self.settings(), &entry.key, config, origin);
        let text = entry.config.as_deref().unwrap_or("{}");
        let mut channel = build(&serde_json::from_str(text).unwrap_or_else(|_| Value::from(text)))?;
        channel.finds_time = entry.finds_time;
        channel.generation = entry.generation;
        if let Some(conversion) = &entry.conversion {
            let former = build(&conversion.former_config(&channel.config))?;
            channel.former = Some(Arc::new(Channel { generation: entry.generation - 1, ..former }));
        }
        Ok(channel)
    }

    /// Builds one plugin of a channel from its `{"type", "config"}`.
    pub fn plugin<S: Slot + ?Sized>(&self, key: &ChannelKey, spec: &Value) -> Result<Arc<S>, ConfigError> {
        let findings = std::cell::RefCell::new(Findings::default());
        let plugin = Setup::new(&self.0.registry, self.settings(), key, &findings).at(S::KEY).build(spec);
        let faults = findings.into_inner().faults;
        plugin.filter(|_| faults.is_empty()).ok_or(ConfigError(faults))
    }
}
