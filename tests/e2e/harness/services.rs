//! The Kafka and the MongoDB that tests run against: one pair for the run, and private ones on request.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use bson::doc;
use hvdf_local::{Kafka, KafkaOptions, Mongo, MongoOptions, Server};
use tempfile::TempDir;

use super::wire::Protocol;
use super::{Proxy, block_on, eventually, free_port};

/// A Kafka and a MongoDB. Hand them to [`Bed::on`](super::Bed::on).
pub(crate) struct Services {
    /// `host:port`, separated by commas.
    pub(crate) brokers: String,
    /// A connection string without a database.
    pub(crate) mongo_uri: String,
    /// Where there is one, hvdf reaches Kafka through it. The test's own clients go to `brokers`.
    pub(crate) kafka_proxy: Option<Proxy>,
    /// The same for MongoDB and `mongo_uri`.
    pub(crate) mongo_proxy: Option<Proxy>,
    kafka: Option<Kafka>,
    mongos: Vec<Mongo>,
    dir: TempDir,
}

impl Services {
    /// The pair of this run: those that `E2E_KAFKA` and `E2E_MONGODB` name, or else started on first use.
    pub(crate) fn shared() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Services>> = LazyLock::new(|| {
            let (brokers, mongo_uri) = (std::env::var("E2E_KAFKA").ok(), std::env::var("E2E_MONGODB").ok());
            let services = Services::at(brokers.as_deref().unwrap_or(""), mongo_uri.as_deref().unwrap_or(""));
            let services = if brokers.is_some() { services } else { services.with_kafka(|o| o.properties.clear()) };
            Arc::new(if mongo_uri.is_some() { services } else { services.with_mongo(&[]) })
        });
        SHARED.clone()
    }

    /// The shared pair, of which a test then replaces what it breaks or configures:
    /// `Bed::on(Services::new().with_mongo(&[]))`.
    pub(crate) fn new() -> Self {
        let shared = Self::shared();
        Self::at(&shared.brokers, &shared.mongo_uri)
    }

    /// Services that run elsewhere, or nowhere.
    pub(crate) fn at(brokers: &str, mongo_uri: &str) -> Self {
        Self {
            brokers: brokers.into(),
            mongo_uri: mongo_uri.into(),
            kafka_proxy: None,
            mongo_proxy: None,
            kafka: None,
            mongos: vec![],
            dir: scratch_dir(),
        }
    }

    /// Starts a private Kafka.
    pub(crate) fn with_kafka(mut self, configure: impl FnOnce(&mut KafkaOptions)) -> Self {
        let mut options = KafkaOptions::default();
        options.light = true;
        // A broker that was killed cannot register again before its session ends.
        options.properties.insert("broker.session.timeout.ms".into(), "4000".into());
        configure(&mut options);
        let kafka = Kafka::start(&self.dir.path().join("kafka"), &options).unwrap();
        self.brokers = kafka.bootstrap();
        self.kafka = Some(kafka);
        self
    }

    /// Starts a private broker with a second listener, which advertises the address of a proxy in front of it.
    pub(crate) fn with_proxied_kafka(self) -> Self {
        let [direct_port, proxied_port] = [(); 2].map(|()| free_port().unwrap());
        let proxy = Proxy::start(Protocol::Kafka, proxied_port);
        let advertised = format!("PLAINTEXT://127.0.0.1:{direct_port},PROXIED://{}", proxy.address());
        let protocols = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,PROXIED:PLAINTEXT";
        let services = self.with_kafka(|options| {
            options.port = Some(direct_port);
            options.listeners.push(format!("PROXIED://127.0.0.1:{proxied_port}"));
            options.properties.insert("advertised.listeners".into(), advertised);
            options.properties.insert("listener.security.protocol.map".into(), protocols.into());
        });
        Self { kafka_proxy: Some(proxy), ..services }
    }

    /// Starts a private `mongod`, and a proxy in front of it.
    pub(crate) fn with_proxied_mongo(self) -> Self {
        let services = self.with_mongo(&[]);
        Self { mongo_proxy: Some(Proxy::start(Protocol::MongoDb, services.mongo().port())), ..services }
    }

    /// Starts a private `mongod` with more arguments.
    pub(crate) fn with_mongo(mut self, args: &[&str]) -> Self {
        let mut options = MongoOptions::default();
        options.args = args.iter().map(ToString::to_string).collect();
        let mongo = Mongo::start(&self.mongo_dir(self.mongos.len()), &options).unwrap();
        self.mongo_uri = mongo.uri();
        self.mongos.push(mongo);
        self
    }

    /// Starts a private replica set of three members, and waits for its primary.
    pub(crate) fn with_replica_set(mut self) -> Self {
        for _ in 0..3 {
            self = self.with_mongo(&["--replSet", "e2e", "--oplogSize", "1024"]);
        }
        let hosts: Vec<_> = self.mongos.iter().map(|mongo| format!("127.0.0.1:{}", mongo.server().port())).collect();
        let members: Vec<_> = hosts.iter().zip(0..).map(|(host, id)| doc! {"_id": id, "host": host}).collect();
        let config = doc! {"_id": "e2e", "members": members, "settings": {"electionTimeoutMillis": 3000}};
        ask_member(&self.mongos[0], doc! {"replSetInitiate": config}).unwrap();
        self.mongo_uri = format!("mongodb://{}/?replicaSet=e2e", hosts.join(","));
        self.mongo();
        self
    }

    /// The private brokers, to kill and start again.
    pub(crate) fn kafka_brokers(&self) -> &[Server] {
        self.kafka.as_ref().expect("a test may touch only a private Kafka").brokers()
    }

    /// The first private broker.
    pub(crate) fn kafka(&self) -> &Server {
        &self.kafka_brokers()[0]
    }

    /// The private `mongod`, to kill and start again. Of a replica set, today's primary.
    pub(crate) fn mongo(&self) -> &Server {
        let is_primary = |mongo: &&Mongo| {
            mongo.server().pid().is_some()
                && ask_member(mongo, doc! {"hello": 1}).is_ok_and(|hello| hello["isWritablePrimary"] == true.into())
        };
        match self.mongos.as_slice() {
            [] => panic!("a test may touch only a private MongoDB"),
            [standalone] => standalone.server(),
            members => eventually("a primary", || members.iter().find(is_primary)).server(),
        }
    }

    /// The private `mongod`'s data, to copy or replace while it is stopped.
    pub(crate) fn mongo_data_dir(&self) -> PathBuf {
        self.mongo_dir(0).join("data")
    }

    /// Whether the data goes away with these services, so that nobody needs to clean up.
    pub(super) fn owns(&self) -> (bool, bool) {
        (self.kafka.is_some(), !self.mongos.is_empty())
    }

    fn mongo_dir(&self, member: usize) -> PathBuf {
        self.dir.path().join(format!("mongodb-{member}"))
    }
}

fn ask_member(member: &Mongo, command: bson::Document) -> mongodb::error::Result<bson::Document> {
    block_on(async {
        let client = mongodb::Client::with_uri_str(format!("{}/?directConnection=true", member.uri())).await?;
        client.database("admin").run_command(command).await
    })
}

/// A new folder under the build's own temporary folder, removed on drop.
pub(crate) fn scratch_dir() -> TempDir {
    static RUN: LazyLock<(PathBuf, File)> = LazyLock::new(|| claim_run_dir(Path::new(env!("CARGO_TARGET_TMPDIR"))));
    TempDir::new_in(&RUN.0).unwrap()
}

/// A folder that is locked while this process lives. Statics are never dropped, so each run removes the folders
/// of those that have ended.
fn claim_run_dir(tmp: &Path) -> (PathBuf, File) {
    let runs = tmp.join("runs");
    fs::create_dir_all(&runs).unwrap();
    let sweeping = File::open(&runs).unwrap();
    sweeping.lock().unwrap();
    for run in fs::read_dir(&runs).unwrap().map(|entry| entry.unwrap().path()) {
        if File::open(&run).is_ok_and(|dir| dir.try_lock().is_ok()) {
            fs::remove_dir_all(run).ok();
        }
    }
    let dir = TempDir::new_in(&runs).unwrap().keep();
    let lock = File::open(&dir).unwrap();
    lock.lock().unwrap();
    (dir, lock)
}
