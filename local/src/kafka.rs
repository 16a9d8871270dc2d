//! Apache Kafka in KRaft mode, run from its Maven artifacts: one broker, or a cluster.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::install::{cached, major_version, run_tool};
use crate::{Server, free_port};

const KAFKA_VERSION: &str = "4.4.0";
/// Any 16 bytes in base64 serve, as long as a restart uses the same.
const CLUSTER_ID: &str = "aHZkZi1sb2NhbC1rYWZrYQ";
const JAVA_ADVICE: &str = "Kafka needs Java 17 or newer: `apt install default-jre-headless` or `brew install openjdk`.";
const MAVEN_ADVICE: &str = "Kafka is downloaded with Maven: `apt install maven` or `brew install maven`. \
                            A mirror or proxy goes in ~/.m2/settings.xml.";
/// Less compiling and no collector threads: a start takes half the CPU time, and top speed is lower.
const LIGHT_JVM_FLAGS: [&str; 3] = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-BytecodeVerificationRemote"];

/// How to run Kafka. The default is one broker on a free port, at full speed.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct KafkaOptions {
    /// The first broker's plaintext port.
    pub port: Option<u16>,
    /// Runs three brokers in place of one.
    pub cluster: bool,
    /// Trades top speed for a quick start and little CPU time.
    pub light: bool,
    /// More listeners for the first broker, such as `SASL_SSL://127.0.0.1:9094`.
    pub listeners: Vec<String>,
    /// Broker properties, which override ours.
    pub properties: BTreeMap<String, String>,
    /// More arguments for formatting the storage, such as `--add-scram` and its value.
    pub format_args: Vec<String>,
}

/// A running Kafka. Dropping it kills the brokers.
#[derive(Debug)]
pub struct Kafka {
    brokers: Vec<Server>,
}

impl Kafka {
    /// Installs Kafka if need be, starts it on the data in `dir`, and waits until it serves clients.
    pub fn start(dir: &Path, options: &KafkaOptions) -> Result<Self> {
        match major_version(Path::new("java"), "-version") {
            Some(17..) => {}
            Some(_) => bail!("the `java` on PATH is too old. {JAVA_ADVICE}"),
            None => bail!("`java` is not on PATH. {JAVA_ADVICE}"),
        }
        let jars = kafka_jars()?;
        let count = if options.cluster { 3 } else { 1 };
        let controller_ports = (0..count).map(|_| free_port()).collect::<Result<Vec<_>>>()?;
        let brokers = (0..count)
            .map(|index| {
                let dir = dir.join(format!("broker-{}", index + 1));
                prepare_broker(&dir, &jars, index, &controller_ports, options)
                    .with_context(|| format!("cannot set up Kafka in {}", dir.display()))
            })
            .collect::<Result<Vec<_>>>()?;
        // No broker of a cluster is ready before a majority runs.
        brokers.iter().try_for_each(Server::launch)?;
        brokers.iter().try_for_each(Server::wait_until_ready)?;
        Ok(Self { brokers })
    }

    /// The plaintext addresses, as `bootstrap.servers` takes them.
    pub fn bootstrap(&self) -> String {
        self.brokers.iter().map(|broker| format!("127.0.0.1:{}", broker.port())).collect::<Vec<_>>().join(",")
    }

    /// The brokers. The one at index `i` has the node id `i + 1`.
    pub fn brokers(&self) -> &[Server] {
        &self.brokers
    }
}

fn prepare_broker(
    dir: &Path,
    jars: &Path,
    index: usize,
    controllers: &[u16],
    options: &KafkaOptions,
) -> Result<Server> {
    let port = options.port.filter(|_| index == 0).map_or_else(free_port, Ok)?;
    fs::create_dir_all(dir)?;
    fs::write(dir.join("server.properties"), broker_properties(index, port, controllers, options))?;
    if !dir.join("data/meta.properties").exists() {
        let mut format = java_command(&[jars], true);
        format.args(["kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", "server.properties"]);
        run_tool(format.args(&options.format_args), dir, "")?;
    }
    let mut command = java_command(&[jars], options.light);
    command.args(["-Xmx1g", "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info"]);
    command.args(["kafka.Kafka", "server.properties"]).current_dir(dir);
    Ok(Server::new("Kafka", "Kafka Server started", port, dir, command))
}

fn broker_properties(index: usize, port: u16, controllers: &[u16], options: &KafkaOptions) -> String {
    let voters: Vec<_> = controllers.iter().zip(1..).map(|(port, id)| format!("{id}@127.0.0.1:{port}")).collect();
    let mut listeners =
        vec![format!("PLAINTEXT://127.0.0.1:{port}"), format!("CONTROLLER://127.0.0.1:{}", controllers[index])];
    if index == 0 {
        listeners.extend_from_slice(&options.listeners);
    }
    let (id, voters, listeners) = (index + 1, voters.join(","), listeners.join(","));
    let (replicas, in_sync) = (controllers.len(), controllers.len() / 2 + 1);
    // The data folder is relative, so that no path needs escaping. Of two lines with one key, the later holds.
    let ours = format!(
        "process.roles=broker,controller
node.id={id}
controller.quorum.voters={voters}
controller.listener.names=CONTROLLER
listeners={listeners}
log.dirs=data
num.partitions=4
default.replication.factor={replicas}
min.insync.replicas={in_sync}
offsets.topic.num.partitions=1
offsets.topic.replication.factor={replicas}
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor={replicas}
transaction.state.log.min.isr={in_sync}
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
broker.heartbeat.interval.ms=500
log.cleaner.dedupe.buffer.size=8388608
log.segment.delete.delay.ms=1000
"
    );
    options.properties.iter().fold(ours, |text, (key, value)| text + &format!("{key}={value}\n"))
}

/// `java` with the jars of these folders on its class path, logging warnings. Add JVM flags and the main class.
pub fn java_command(jar_dirs: &[&Path], light: bool) -> Command {
    let class_path: Vec<_> = jar_dirs.iter().map(|dir| dir.join("*").into_os_string()).collect();
    let mut command = Command::new("java");
    command.arg("-cp").arg(class_path.join(":".as_ref())).arg("-XX:-UsePerfData");
    command.args(["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-Dorg.slf4j.simpleLogger.showDateTime=true"]);
    command.arg("-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSSZ");
    if light {
        command.arg("-XX:+UnlockDiagnosticVMOptions").args(LIGHT_JVM_FLAGS);
    }
    command
}

/// The folder of Kafka's jars, installed if need be. They hold Kafka's tools and Kafka Connect too.
pub fn kafka_jars() -> Result<PathBuf> {
    let broker = format!("org.apache.kafka:kafka_2.13:{KAFKA_VERSION}");
    let tools = format!("org.apache.kafka:kafka-tools:{KAFKA_VERSION}");
    maven_jars(&format!("kafka-{KAFKA_VERSION}"), &[&broker, &tools, "org.slf4j:slf4j-simple:1.7.36"], &[])
}

/// The cached folder `name` of the jars that these `group:artifact:version` need, less those of `excluded_groups`.
pub fn maven_jars(name: &str, artifacts: &[&str], excluded_groups: &[&str]) -> Result<PathBuf> {
    let installed = cached(name, |dir| {
        fs::write(dir.join("pom.xml"), pom(artifacts))?;
        let mut maven = Command::new("mvn");
        maven.args(["--batch-mode", "--quiet", "--strict-checksums", "dependency:copy-dependencies"]);
        maven.args(["-DoutputDirectory=libs", "-DincludeScope=runtime"]);
        run_tool(maven.arg(format!("-DexcludeGroupIds={}", excluded_groups.join(","))), dir, MAVEN_ADVICE)
    })?;
    Ok(installed.join("libs"))
}

fn pom(artifacts: &[&str]) -> String {
    let element = |tag: &str, content: String| format!("<{tag}>{content}</{tag}>\n");
    let coordinates = |artifact: &str| -> String {
        let tags = ["groupId", "artifactId", "version"];
        tags.iter().zip(artifact.split(':')).map(|(tag, value)| element(tag, value.into())).collect()
    };
    let dependencies = artifacts.iter().map(|artifact| element("dependency", coordinates(artifact))).collect();
    let head = element("modelVersion", "4.0.0".into()) + &coordinates("hvdf:jars:1");
    element("project", head + &element("dependencies", dependencies))
}
