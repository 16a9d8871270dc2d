//! A test's own corner of the services, so that tests run side by side and see nothing of each other.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use tempfile::TempDir;

use super::{Hvdf, Launch, Proxy, Services, scratch_dir};

/// A feed, a topic prefix and a metadata database that no other test has. On drop it removes every database and
/// topic whose name contains [`id`](Self::id), so build further names from that, or from the feed.
pub(crate) struct Bed {
    pub(crate) id: String,
    pub(crate) feed: String,
    /// `kafka.topic_prefix`.
    pub(crate) prefix: String,
    /// The database of hvdf's metadata.
    pub(crate) metadata: String,
    pub(super) mongo: OnceLock<mongodb::Client>,
    pub(crate) services: Arc<Services>,
    pub(super) dir: TempDir,
}

impl Bed {
    /// A bed on the shared services.
    pub(crate) fn new() -> Self {
        Self::on(Services::shared())
    }

    /// A bed on a Kafka and a MongoDB of its own, which cost some seconds: see [`Services::new`] for just one.
    pub(crate) fn private() -> Self {
        Self::on(Services::at("", "").with_kafka(|_| ()).with_mongo(&[]))
    }

    pub(crate) fn on(services: impl Into<Arc<Services>>) -> Self {
        let id = format!("{:08x}", rand::random::<u32>());
        let (feed, prefix, metadata) = (format!("feed{id}"), format!("e2e{id}"), format!("metadata{id}"));
        Self { id, feed, prefix, metadata, mongo: OnceLock::new(), services: services.into(), dir: scratch_dir() }
    }

    /// `/feed/{feed}/{rest}`.
    pub(crate) fn path(&self, rest: &str) -> String {
        format!("/feed/{}/{rest}", self.feed)
    }

    /// The topic of a channel with an ordinary name.
    pub(crate) fn topic(&self, channel: &str) -> String {
        format!("{}.{}.{channel}", self.prefix, self.feed)
    }

    /// `mongodb.default_database_uri`.
    pub(crate) fn metadata_uri(&self) -> String {
        if let Some(proxy) = &self.services.mongo_proxy {
            return format!("mongodb://{}/{}", proxy.address(), self.metadata);
        }
        match self.services.mongo_uri.split_once('?') {
            Some((hosts, options)) => format!("{}/{}?{options}", hosts.trim_end_matches('/'), self.metadata),
            None => format!("{}/{}", self.services.mongo_uri.trim_end_matches('/'), self.metadata),
        }
    }

    /// Writes a file that lasts as long as the bed.
    pub(crate) fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.dir.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// `hvdf {command}` on this bed and on free ports, to be given more settings and then started.
    pub(crate) fn command(&self, command: &str) -> Launch {
        let brokers = self.services.kafka_proxy.as_ref().map_or_else(|| self.services.brokers.clone(), Proxy::address);
        let launch = Launch::new(&[command])
            .set("http.port=0")
            .set("http.admin_port=0")
            .set(format!("kafka.brokers={brokers}"))
            .set(format!("kafka.topic_prefix={}", self.prefix))
            .set(format!("mongodb.default_database_uri={}", self.metadata_uri()));
        // The partitions of a killed writer stay put until its session ends.
        if matches!(command, "writer" | "server") {
            launch.set("kafka.properties.session.timeout.ms=4000")
        } else {
            launch
        }
    }

    /// Starts `hvdf {command}` with settings in the form `path=value`, and waits until it listens.
    pub(crate) fn start(&self, command: &str, settings: &[&str]) -> Hvdf {
        settings.iter().fold(self.command(command), Launch::set).start()
    }

    /// Starts `hvdf server`, whose POSTs answer once the samples are readable.
    pub(crate) fn server(&self) -> Hvdf {
        self.start("server", &[])
    }
}

impl Drop for Bed {
    fn drop(&mut self) {
        let private = Arc::strong_count(&self.services) == 1;
        let (owns_kafka, owns_mongo) = self.services.owns();
        if !(private && owns_kafka) {
            self.delete_own_topics();
        }
        if !(private && owns_mongo) {
            self.drop_own_databases();
        }
    }
}
