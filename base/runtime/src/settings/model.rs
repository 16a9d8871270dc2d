//! The settings and their defaults. A field is nested and named as its path is.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::logging::Logging;

const MIB: usize = 1024 * 1024;

/// All settings of a process.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Where the process listens.
    pub http: Http,
    /// Where MongoDB is.
    pub mongodb: Mongodb,
    /// Where Kafka is, and how topics are made.
    pub kafka: Kafka,
    /// The writer service.
    pub writer: Writer,
    /// The ingest service.
    pub ingest: Ingest,
    /// The query service.
    pub query: Query,
    /// Bounds on what clients send and ask for.
    pub limits: Limits,
    /// What listeners may reach.
    pub listeners: Listeners,
    /// The original's two services.
    pub services: Services,
    /// Who may do what.
    pub auth: Auth,
    /// What is logged, and where to.
    pub logging: Logging,
}

/// `http`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Http {
    /// The address or name to listen on.
    pub host: String,
    /// The API's port; 0 takes a free one.
    pub port: u16,
    /// The admin port's address, where it differs from `host`.
    pub admin_host: Option<String>,
    /// The admin port; 0 takes a free one.
    pub admin_port: u16,
    /// What comes before every path of the API: `/`, or a path such as `/api` with no slash at its end.
    pub root_path: String,
    /// With this, the API speaks HTTPS.
    pub tls: Option<Tls>,
    /// With this, the admin port speaks HTTPS.
    pub admin_tls: Option<Tls>,
    /// Names beside `localhost` by which clients may call a service that has no tokens and listens on loopback.
    pub allowed_hosts: Vec<String>,
}

impl Default for Http {
    fn default() -> Self {
        Self {
            host: "127.0.0.1".into(),
            port: 8080,
            admin_host: None,
            admin_port: 8081,
            root_path: "/".into(),
            tls: None,
            admin_tls: None,
            allowed_hosts: Vec::new(),
        }
    }
}

/// `http.tls`
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Tls {
    /// A PEM file with the certificate, then its chain.
    pub cert: PathBuf,
    /// A PEM file with the private key.
    pub key: PathBuf,
}

/// `mongodb`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Mongodb {
    /// The connection string of every service that has none of its own.
    pub default_database_uri: String,
}

impl Default for Mongodb {
    fn default() -> Self {
        Self { default_database_uri: "mongodb://127.0.0.1:27017/hvdf".into() }
    }
}

/// `kafka`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Kafka {
    /// `host:port`, with commas between.
    pub brokers: String,
    /// What our topics and consumer groups start with.
    pub topic_prefix: String,
    /// The partitions of a new topic.
    pub partitions: u32,
    /// The replicas of a new topic; `None` is 3, or as many brokers as there are.
    pub replication: Option<u16>,
    /// How long a new topic keeps a record.
    pub retention: Duration,
    /// Passed to librdkafka. None of them weakens the delivery guarantee.
    pub properties: BTreeMap<String, String>,
    /// A file with a JSON Web Token for SASL OAUTHBEARER, which is read again before the token expires.
    pub oauth_token_file: Option<PathBuf>,
}

impl Default for Kafka {
    fn default() -> Self {
        Self {
            brokers: "127.0.0.1:9092".into(),
            topic_prefix: "hvdf".into(),
            partitions: 4,
            replication: None,
            retention: Duration::from_secs(7 * 24 * 3600),
            properties: BTreeMap::new(),
            oauth_token_file: None,
        }
    }
}

/// `writer`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Writer {
    /// The pool whose channels this writer serves.
    pub pool: String,
    /// How much it may hold of records that are not stored yet.
    pub memory_budget_mib: usize,
}

impl Default for Writer {
    fn default() -> Self {
        Self { pool: "default".into(), memory_budget_mib: 256 }
    }
}

/// When a POST without `wait` is answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ack {
    /// Once Kafka has it.
    Queued,
    /// Once it is readable, unless the channel has `batching`.
    Stored,
}

/// `ingest`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Ingest {
    /// When a POST without `wait` is answered.
    pub ack: Ack,
    /// How long `wait=true` waits before it answers 202.
    pub wait_timeout: Duration,
    /// How much of requests may be in memory at once.
    pub in_flight_mib: usize,
}

impl Default for Ingest {
    fn default() -> Self {
        Self { ack: Ack::Queued, wait_timeout: Duration::from_secs(30), in_flight_mib: 64 }
    }
}

/// `query`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Query {
    /// How long MongoDB may work on one read.
    pub timeout: Duration,
}

impl Default for Query {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(60) }
    }
}

/// `limits`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// A request's body, after decompression.
    pub body_bytes: usize,
    /// One sample, as BSON.
    pub sample_bytes: usize,
    /// The nesting of a sample.
    pub depth: usize,
    /// A request's path and query string.
    pub url_bytes: usize,
    /// The samples in one request.
    pub samples_per_request: usize,
    /// The channels of all feeds.
    pub channels: usize,
    /// The slices that one request may write to.
    pub slices_per_request: usize,
    /// The connections that a port serves at once.
    pub connections: usize,
    /// How long a client may stall while it sends a request or takes an answer.
    pub client_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 32 * MIB,
            sample_bytes: 4 * MIB,
            depth: 64,
            url_bytes: 60 * 1024,
            samples_per_request: 1_000_000,
            channels: 10_000,
            slices_per_request: 10_000,
            connections: 10_000,
            client_timeout: Duration::from_secs(30),
        }
    }
}

/// `listeners`
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Listeners {
    /// The only places that a webhook may call, each `host:port` in lower case.
    pub webhook_hosts: Vec<String>,
}

/// `services`
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Services {
    /// Feeds and channels.
    pub channel_service: ChannelService,
    /// Durable background work.
    pub async_service: AsyncService,
}

/// `services.channel_service`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ChannelService {
    /// Where the feeds live, if not at the default URI.
    pub database_uri: Option<String>,
    /// The database of our own records, if the URI names none.
    pub database_name: Option<String>,
    /// Whether a channel works before it has a configuration.
    pub allow_unconfigured_channels: bool,
    /// Whether a writer starts the tasks of all configured channels, and not only of those that it has seen in use.
    pub preload_configured_channels: bool,
    /// How many channel tasks run at once; with 0 this process runs none.
    pub channel_task_thread_pool_size: usize,
}

impl Default for ChannelService {
    fn default() -> Self {
        Self {
            database_uri: None,
            database_name: None,
            allow_unconfigured_channels: true,
            preload_configured_channels: true,
            channel_task_thread_pool_size: 2,
        }
    }
}

/// `services.async_service`
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AsyncService {
    /// Where stored work lives, if not at the default URI.
    pub database_uri: Option<String>,
    /// The database of stored work, if the URI names none.
    pub database_name: Option<String>,
    /// Names this instance as the owner of a piece of work; `None` asks for a generated name.
    pub service_signature: Option<String>,
    /// The collection of stored work.
    pub recovery_collection_name: String,
    /// Whether work that cannot be queued or done now is stored for later.
    pub persist_rejected_tasks: bool,
    /// How many pieces of work run at once.
    pub processing_thread_pool_size: usize,
    /// How many pieces of work may wait in memory.
    pub async_tasks_max_queue_size: usize,
    /// How often stored work is looked for; `None` is never.
    pub recovery_poll_time: Option<Duration>,
    /// After how long running work counts as hung and is run again; `None` is never.
    pub failure_recovery_timeout: Option<Duration>,
    /// After how many failures a piece of work waits for an operator.
    pub max_task_failures: u32,
}

impl Default for AsyncService {
    fn default() -> Self {
        Self {
            database_uri: None,
            database_name: None,
            service_signature: None,
            recovery_collection_name: "async_recovery".into(),
            persist_rejected_tasks: true,
            processing_thread_pool_size: 4,
            async_tasks_max_queue_size: 1000,
            recovery_poll_time: Some(Duration::from_secs(3)),
            failure_recovery_timeout: None,
            max_task_failures: 3,
        }
    }
}

/// `auth`
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Auth {
    /// With none, everybody may do everything.
    pub tokens: Vec<Token>,
    /// Lets a service without tokens listen beyond loopback.
    pub open: bool,
}

/// What a token allows. Each level includes those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Reading samples, configurations and the catalogue.
    #[default]
    Read,
    /// Posting and deleting samples.
    Write,
    /// Configuration, purges, replays and deleting channels.
    Admin,
}

/// An entry of `auth.tokens`.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Token {
    /// The secret.
    pub token: String,
    /// What it allows.
    pub access: Access,
    /// The feeds that it is for; `*` is all.
    pub feeds: Vec<String>,
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("access", &self.access).field("feeds", &self.feeds).finish_non_exhaustive()
    }
}
