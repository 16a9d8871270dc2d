//! Keeps a Kafka and a MongoDB running, so that repeated runs of the end-to-end tests need not start their own.

use hvdf_local::{Kafka, KafkaOptions, Mongo, MongoOptions};

fn main() -> anyhow::Result<()> {
    let dir = std::env::args_os().nth(1).map(std::path::PathBuf::from);
    let dir = dir.ok_or_else(|| anyhow::anyhow!("usage: services DATA_DIR"))?;
    let mut options = KafkaOptions::default();
    options.light = true;
    let kafka = Kafka::start(&dir.join("kafka"), &options)?;
    let mongo = Mongo::start(&dir.join("mongodb"), &MongoOptions::default())?;
    println!("export E2E_KAFKA={} E2E_MONGODB={}", kafka.bootstrap(), mongo.uri());
    loop {
        std::thread::park();
    }
}
