//! Every setting, with its default and the check of its value. A field is nested and named as its path is.
//!
//! To add a setting, add a field here and a row to `docs/settings.md`. Checks across settings are in `rules`.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};
use smart_default::SmartDefault;

use super::{SchemaRegistry, kafka, mongo, schema_registry, secrets};
use crate::http::MAX_URL_BYTES;
use crate::logging::Logging;
use crate::values::{self, Between, dotted_name, file, flag, host, name, time, time_or_never, variant};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// All settings of a process.
///
/// Get them from [`Settings::load`]. The serde implementations of these types are internal to it: alone they read only
/// some of the settings, and they write them with secrets hidden.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// Where the process listens.
    pub http: Http,
    /// Where MongoDB is.
    pub mongodb: Mongodb,
    /// Where Kafka is, and how topics are made.
    pub kafka: Kafka,
    /// The ingest service.
    pub ingest: Ingest,
    /// The writer service.
    pub writer: Writer,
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
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Http {
    /// The address or name to listen on.
    #[default("127.0.0.1")]
    #[serde(deserialize_with = "host")]
    pub host: String,
    /// The API's port; 0 takes a free one.
    #[default(8080)]
    #[serde(deserialize_with = "Between::<0, 65_535>::number")]
    pub port: u16,
    /// The admin port's address, where it differs from `host`.
    #[serde(deserialize_with = "host")]
    pub admin_host: Option<String>,
    /// The admin port; 0 takes a free one.
    #[default(8081)]
    #[serde(deserialize_with = "Between::<0, 65_535>::number")]
    pub admin_port: u16,
    /// What comes before every path of the API: `/`, or a path such as `/api` with no slash at its end.
    #[default("/")]
    #[serde(deserialize_with = "root_path")]
    pub root_path: String,
    /// With this, the API speaks HTTPS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// With this, the admin port speaks HTTPS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_tls: Option<Tls>,
    /// Names beside `localhost` by which clients may call a service that has no tokens and listens on loopback.
    #[serde(deserialize_with = "hosts")]
    pub allowed_hosts: Vec<String>,
}

fn hosts<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    values::list(value, values::parse_host)
}

fn root_path<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    values::parsed(value, parse_root_path)
}

/// `/api`, from that or from `api`, `/api/` or Dropwizard's `/api/*`.
pub(super) fn parse_root_path(text: &str) -> Result<String, String> {
    let segments: Vec<&str> = text.trim().trim_end_matches('*').split('/').filter(|it| !it.is_empty()).collect();
    let is_plain = |segment: &str| values::parse_name(segment, "._~-", 255).as_deref() == Ok(segment);
    if segments.iter().any(|segment| matches!(*segment, "." | "..") || !is_plain(segment)) {
        return Err(format!("must be a path such as /api, of letters, digits and any of \"._~-\", not {text:?}"));
    }
    Ok(format!("/{}", segments.join("/")))
}

/// `http.tls`
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Tls {
    /// A PEM file with the certificate, then its chain.
    pub cert: PathBuf,
    /// A PEM file with the private key.
    pub key: PathBuf,
}

/// `mongodb`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Mongodb {
    /// The connection string of every service that has none of its own.
    #[default("mongodb://127.0.0.1:27017/hvdf")]
    #[serde(deserialize_with = "mongo::uri", serialize_with = "secrets::uri")]
    pub default_database_uri: String,
}

/// `kafka`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Kafka {
    /// `host:port`, with commas between.
    #[default(kafka::DEFAULT_BROKERS.into())]
    #[serde(deserialize_with = "kafka::brokers")]
    pub brokers: String,
    /// What our topics and consumer groups start with.
    #[default("hvdf")]
    #[serde(deserialize_with = "dotted_name::<63, _>")]
    pub topic_prefix: String,
    /// The partitions of a new topic.
    #[default(4)]
    #[serde(deserialize_with = "Between::<1, 1024>::number")]
    pub partitions: u32,
    /// The replicas of a new topic; `None` is 3, or as many brokers as there are.
    #[serde(deserialize_with = "Between::<1, 32_767>::optional_number")]
    pub replication: Option<u16>,
    /// How long a new topic keeps a record.
    #[default(Duration::from_hours(7 * 24))]
    #[serde(with = "time")]
    pub retention: Duration,
    /// Passed to librdkafka. None of them weakens the delivery guarantee.
    #[serde(deserialize_with = "kafka::properties", serialize_with = "secrets::properties")]
    pub properties: BTreeMap<String, String>,
    /// A file with a JSON Web Token for SASL OAUTHBEARER, which is read again before the token expires.
    #[serde(deserialize_with = "file")]
    pub oauth_token_file: Option<PathBuf>,
    /// Where writers find the schemas of Avro records.
    #[serde(deserialize_with = "schema_registry::read")]
    pub schema_registry: Option<SchemaRegistry>,
}

/// When a POST without `wait` is answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Ack {
    /// Once Kafka has it.
    Queued,
    /// Once it is readable, unless the channel has `batching`.
    Stored,
}

/// `ingest`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Ingest {
    /// When a POST without `wait` is answered.
    #[default(Ack::Queued)]
    #[serde(deserialize_with = "variant")]
    pub ack: Ack,
    /// How long `wait=true` waits before it answers 202.
    #[default(Duration::from_secs(30))]
    #[serde(with = "time")]
    pub wait_timeout: Duration,
    /// How much of requests may be in memory at once.
    #[default(64)]
    #[serde(deserialize_with = "Between::<1, 2047>::number")]
    pub in_flight_mib: usize,
}

/// `writer`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Writer {
    /// The pool whose channels this writer serves.
    #[default("default")]
    #[serde(deserialize_with = "name")]
    pub pool: String,
    /// How much it may hold of records that are not stored yet.
    #[default(256)]
    #[serde(deserialize_with = "Between::<16, { 1 << 20 }>::number")]
    pub memory_budget_mib: usize,
}

/// `query`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Query {
    /// How long MongoDB may work on one read.
    #[default(Duration::from_secs(60))]
    #[serde(with = "time")]
    pub timeout: Duration,
}

/// `limits`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Limits {
    /// A request's body, after decompression.
    #[default(32 * MIB)]
    #[serde(deserialize_with = "Between::<KIB, { 1024 * MIB }>::size")]
    pub body_bytes: usize,
    /// One sample, as BSON. It stays below MongoDB's 16 MiB, since a dead letter or a rollup wraps the sample.
    #[default(4 * MIB)]
    #[serde(deserialize_with = "Between::<64, { 15 * MIB }>::size")]
    pub sample_bytes: usize,
    /// The nesting of a sample. It stays below MongoDB's 100 levels, for the same reason.
    #[default(64)]
    #[serde(deserialize_with = "Between::<2, 96>::number")]
    pub depth: usize,
    /// A request's path and query string.
    #[default(60 * KIB)]
    #[serde(deserialize_with = "Between::<256, MAX_URL_BYTES>::size")]
    pub url_bytes: usize,
    /// The samples in one request.
    #[default(1_000_000)]
    #[serde(deserialize_with = "Between::<1, { 1 << 20 }>::number")]
    pub samples_per_request: usize,
    /// The channels of all feeds.
    #[default(10_000)]
    #[serde(deserialize_with = "Between::<1, 10_000_000>::number")]
    pub channels: usize,
    /// The slices that one request may write to.
    #[default(10_000)]
    #[serde(deserialize_with = "Between::<1, { 1 << 20 }>::number")]
    pub slices_per_request: usize,
    /// The connections that a port serves at once.
    #[default(10_000)]
    #[serde(deserialize_with = "Between::<1, 1_000_000>::number")]
    pub connections: usize,
    /// How long a client may pause while it sends a request. One that takes an answer can earn ten times as long.
    #[default(Duration::from_secs(30))]
    #[serde(with = "time")]
    pub client_timeout: Duration,
}

/// `listeners`
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Listeners {
    /// The only places that a webhook may call, each `host:port` in lower case.
    #[serde(deserialize_with = "hosts_with_ports")]
    pub webhook_hosts: Vec<String>,
}

fn hosts_with_ports<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    values::list(value, values::parse_host_and_port)
}

/// `services`
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Services {
    /// Feeds and channels.
    pub channel_service: ChannelService,
    /// Durable background work.
    pub async_service: AsyncService,
}

/// `services.channel_service`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ChannelService {
    /// Where the feeds live, if not at the default URI.
    #[serde(deserialize_with = "mongo::uri", serialize_with = "secrets::optional_uri")]
    pub database_uri: Option<String>,
    /// The metadata database, if the URI names none.
    #[serde(deserialize_with = "name")]
    pub database_name: Option<String>,
    /// Whether a channel works before it has a configuration.
    #[default(true)]
    #[serde(deserialize_with = "flag")]
    pub allow_unconfigured_channels: bool,
    /// Whether a writer starts the tasks of all configured channels, and not only of those that it has seen in use.
    #[default(true)]
    #[serde(deserialize_with = "flag")]
    pub preload_configured_channels: bool,
    /// How many channel tasks run at once; with 0 this process runs none.
    #[default(2)]
    #[serde(deserialize_with = "Between::<0, 1024>::number")]
    pub channel_task_thread_pool_size: usize,
}

/// `services.async_service`
#[derive(Debug, Clone, SmartDefault, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AsyncService {
    /// Where stored work lives, if not at the default URI.
    #[serde(deserialize_with = "mongo::uri", serialize_with = "secrets::optional_uri")]
    pub database_uri: Option<String>,
    /// The database of stored work, if the URI names none.
    #[serde(deserialize_with = "name")]
    pub database_name: Option<String>,
    /// Names this instance as the owner of a piece of work; `None` asks for a generated name.
    #[serde(deserialize_with = "signature")]
    pub service_signature: Option<String>,
    /// The collection of stored work.
    #[default("async_recovery")]
    #[serde(deserialize_with = "dotted_name::<120, _>")]
    pub recovery_collection_name: String,
    /// Whether work that cannot be queued or done now is stored for later.
    #[default(true)]
    #[serde(deserialize_with = "flag")]
    pub persist_rejected_tasks: bool,
    /// How many pieces of work run at once.
    #[default(4)]
    #[serde(deserialize_with = "Between::<0, 1024>::number")]
    pub processing_thread_pool_size: usize,
    /// How many pieces of work may wait in memory.
    #[default(1000)]
    #[serde(deserialize_with = "Between::<0, 1_000_000>::number")]
    pub async_tasks_max_queue_size: usize,
    /// How often stored work is looked for; `None` is never.
    #[default(Some(Duration::from_secs(3)))]
    #[serde(with = "time_or_never")]
    pub recovery_poll_time: Option<Duration>,
    /// After how long running work counts as hung and is run again; `None` is never.
    #[serde(with = "time_or_never")]
    pub failure_recovery_timeout: Option<Duration>,
    /// After how many failures a piece of work waits for an operator.
    #[default(3)]
    #[serde(deserialize_with = "Between::<1, { u32::MAX as usize }>::number")]
    pub max_task_failures: u32,
}

/// The original's manual shows the default as `<generated>`, and people copy it.
fn signature<'de, D: Deserializer<'de>>(value: D) -> Result<Option<String>, D::Error> {
    Ok(Some(String::deserialize(value)?).filter(|text| text != "<generated>"))
}

/// `auth`
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Auth {
    /// With none, everybody may do everything.
    #[serde(skip_deserializing)]
    pub tokens: Vec<Token>,
    /// Lets a service without tokens listen beyond loopback.
    #[serde(deserialize_with = "flag")]
    pub open: bool,
}

/// What a token allows. Each level includes those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    /// Reading samples, configurations and the list of feeds and channels.
    #[default]
    Read,
    /// Posting and deleting samples.
    Write,
    /// Configuration, purges, replays and deleting channels.
    Admin,
}

/// An entry of `auth.tokens`.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Token {
    /// The secret.
    #[serde(deserialize_with = "token", serialize_with = "secrets::token")]
    pub token: String,
    /// What it allows.
    #[serde(deserialize_with = "variant")]
    pub access: Access,
    /// The feeds that it is for; `*` is all.
    #[serde(deserialize_with = "feeds")]
    pub feeds: Vec<String>,
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("access", &self.access).field("feeds", &self.feeds).finish_non_exhaustive()
    }
}

fn token<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    values::parsed(value, |text| match text.trim() {
        token if !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(token.to_owned()),
        _ => Err("must be ASCII without spaces, as it travels in a header".into()),
    })
}

fn feeds<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    values::list(value, |text| match text.trim() {
        "*" => Ok("*".into()),
        name => values::parse_name(name, "_-", 63).map_err(|fault| format!("is \"*\" for all feeds, or else {fault}")),
    })
}
