//! `hvdf dev`: a local Kafka and MongoDB, and `server` on top of them.
//!
//! The server stops first, so that it can flush. A Kafka or a MongoDB that the settings name is used in place of a
//! local one.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use hvdf_local::{Kafka, KafkaOptions, Mongo, MongoOptions, Server, port_or_free};
use hvdf_runtime::settings::Role;
use hvdf_runtime::{Settings, StopSignal};
use tokio::task::block_in_place;

use crate::App;
use crate::cli::SettingsArgs;

const USUAL_KAFKA_PORT: u16 = 9092;
const USUAL_MONGODB_PORT: u16 = 27017;
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    settings: SettingsArgs,
    /// Where Kafka and MongoDB keep their data [default: hvdf/dev in the user's data folder]
    #[arg(long)]
    dir: Option<PathBuf>,
}

pub(crate) async fn run(app: App, args: Args) -> Result<()> {
    let (kafka_port, mongo_port) = (port_or_free(USUAL_KAFKA_PORT)?, port_or_free(USUAL_MONGODB_PORT)?);
    let defaults = [
        ("kafka.brokers", format!("127.0.0.1:{kafka_port}")),
        ("mongodb.default_database_uri", format!("mongodb://127.0.0.1:{mongo_port}/hvdf")),
    ];
    let settings = args.settings.load(Role::Server, &defaults)?;
    let _logging = hvdf_runtime::logging::init(&settings.logging)?;
    check_http_ports(&settings)?;

    let dir = args.dir.or_else(|| Some(dirs::data_local_dir()?.join("hvdf/dev")));
    let dir = dir.context("there is no home folder to keep the data in: name one with --dir")?;
    let kafka_port = Some(kafka_port).filter(|&port| names_local_port(&settings.kafka.brokers, port));
    let mongo_port = Some(mongo_port).filter(|&port| names_local_port(&settings.feeds_address().uri, port));
    let stack = block_in_place(|| Stack::start(&dir, kafka_port, mongo_port))?;

    let outcome = serve(app, settings, &stack, &dir).await;
    block_in_place(|| stack.stop());
    outcome
}

async fn serve(app: App, settings: Settings, stack: &Stack, dir: &Path) -> Result<()> {
    let stop = StopSignal::listen()?;
    let token = if settings.auth.tokens.is_empty() { "" } else { " -H 'Authorization: Bearer TOKEN'" };
    let running = app.launch(Role::Server, settings).await?;
    let url = running.api_url().unwrap_or_default();
    let elsewhere = || "as the settings say".to_owned();
    println!(
        "
  Console  {url}/
  Kafka    {kafka}
  MongoDB  {mongo}
  Data     {dir}

Store a sample, and read it back:

  curl{token} {url}/feed/demo/cpu/data -d '{{\"source\":\"web1\",\"data\":{{\"load\":0.7}}}}'
  curl{token} {url}/feed/demo/cpu/data

Ctrl-C stops all of it.",
        kafka = stack.kafka.as_ref().map_or_else(elsewhere, Kafka::bootstrap),
        mongo = stack.mongo.as_ref().map_or_else(elsewhere, Mongo::uri),
        dir = dir.display(),
    );
    if cfg!(debug_assertions) {
        println!(
            "This is a debug build, many times slower than hvdf can be. To judge its speed, build with --release."
        );
    }
    let outcome = tokio::select! {
        () = stop.received() => Ok(()),
        error = stack.failure() => Err(error),
    };
    running.stop().await;
    outcome
}

/// Fails at once where the server would fail only after Kafka and MongoDB have started.
fn check_http_ports(settings: &Settings) -> Result<()> {
    let http = &settings.http;
    let admin_host = http.admin_host.as_ref().unwrap_or(&http.host);
    for (setting, host, port) in
        [("http.port", &http.host, http.port), ("http.admin_port", admin_host, http.admin_port)]
    {
        if TcpListener::bind((host.as_str(), port)).is_err_and(|error| error.kind() == ErrorKind::AddrInUse) {
            bail!("port {port} is taken: stop what listens there, or add `--set {setting}=0` to take a free one");
        }
    }
    Ok(())
}

/// Whether a list of brokers or a connection string names this loopback port.
fn names_local_port(addresses: &str, port: u16) -> bool {
    let local = [format!("127.0.0.1:{port}"), format!("localhost:{port}")];
    addresses.split([',', '/', '@', '?']).any(|address| local.iter().any(|local| local == address.trim()))
}

struct Stack {
    kafka: Option<Kafka>,
    mongo: Option<Mongo>,
    _lock: File,
}

impl Stack {
    /// Starts those of the two that have a port, side by side.
    fn start(dir: &Path, kafka_port: Option<u16>, mongo_port: Option<u16>) -> Result<Self> {
        let lock = lock_data_dir(dir)?;
        eprintln!("Starting the local services in {}", dir.display());
        let (mut kafka_options, mut mongo_options) = (KafkaOptions::default(), MongoOptions::default());
        (kafka_options.port, mongo_options.port) = (kafka_port, mongo_port);
        let (kafka, mongo) = std::thread::scope(|scope| {
            let mongo = scope.spawn(|| mongo_port.map(|_| Mongo::start(&dir.join("mongodb"), &mongo_options)));
            let kafka = kafka_port.map(|_| Kafka::start(&dir.join("kafka"), &kafka_options));
            (kafka.transpose(), mongo.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).transpose())
        });
        match (kafka, mongo) {
            (Err(kafka), Err(mongo)) => bail!("{kafka:#}\n{mongo:#}"),
            (kafka, mongo) => Ok(Self { kafka: kafka?, mongo: mongo?, _lock: lock }),
        }
    }

    fn servers(&self) -> impl Iterator<Item = (&'static str, &Server)> {
        let brokers = self.kafka.iter().flat_map(Kafka::brokers).map(|broker| ("Kafka", broker));
        brokers.chain(self.mongo.iter().map(|mongo| ("MongoDB", mongo.server())))
    }

    /// Resolves once one of the servers has ended by itself.
    async fn failure(&self) -> anyhow::Error {
        loop {
            if let Some((name, server)) = self.servers().find(|(_, server)| server.pid().is_none()) {
                return anyhow!("{name} has ended; its log is {}", server.log_path().display());
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }

    fn stop(&self) {
        std::thread::scope(|scope| {
            for (_, server) in self.servers() {
                scope.spawn(|| server.stop());
            }
        });
    }
}

fn lock_data_dir(dir: &Path) -> Result<File> {
    let lock = fs::create_dir_all(dir).and_then(|()| File::create(dir.join("dev.lock")));
    let lock = lock.with_context(|| format!("cannot write to {}: name another folder with --dir", dir.display()))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => {
            bail!("another `hvdf dev` uses {}: stop it, or name another folder with --dir", dir.display())
        }
        locked => Ok(locked.map(|()| lock)?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_address_starts_a_local_service() {
        assert!(names_local_port("mongodb://localhost:27017/hvdf", 27017));
        assert!(names_local_port("127.0.0.1:9092", 9092));
        assert!(!names_local_port("127.0.0.1:19092", 9092));
        assert!(!names_local_port("mongodb://db.example:27017/hvdf", 27017));
    }
}
