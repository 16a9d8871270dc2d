//! A real Kafka and a real MongoDB on loopback, without Docker, for `hvdf dev`, the tests and the benchmark.
//!
//! What is missing is installed into the user's cache folder on first use. No process that this crate starts
//! outlives its parent, however the parent ends.

mod install;
mod kafka;
mod mongo;
mod port;
mod process;
mod server;

pub use install::{DebianPackage, debian_package};
pub use kafka::{Kafka, KafkaOptions, java_command, kafka_jars, maven_jars};
pub use mongo::{Mongo, MongoOptions};
pub use port::{free_port, port_is_free, port_or_free};
pub use process::Process;
pub use rustix::process::Signal;
pub use server::Server;
