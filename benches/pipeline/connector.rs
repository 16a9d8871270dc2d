//! The fastest peer: MongoDB's Kafka connector, journaled, at the best settings found for it on two cores.

use bson::{Document, doc};
use hvdf_local::{Process, java_command, kafka_jars, maven_jars};

use crate::Bench;
use crate::harness::{Bed, block_on, free_port};
use crate::meter::{Meter, Run};
use crate::rig::{await_samples, produce};
use crate::workload::{BATCH_SAMPLES, CHANNEL};

const VERSION: &str = "2.0.1";
/// Kafka's own jars have these, in the versions that Connect needs.
const PROVIDED_GROUPS: [&str; 3] = ["org.apache.kafka", "com.fasterxml.jackson.core", "org.slf4j"];

/// Drains one JSON sample a record, and times the second half, when the JVM is warm.
pub(crate) fn measure(bench: &Bench, batches: usize) -> Run {
    let (bed, samples) = (Bed::on(bench.services.clone()), batches * BATCH_SAMPLES);
    bed.create_topic(&bed.topic(CHANNEL), 4);
    produce(&bed, &bench.workload, 0..samples);

    let mut connect = start(&bed);
    let collection = bed.feed_db().collection::<Document>(CHANNEL);
    let pid = connect.pid();
    let mut count = || {
        assert!(connect.exit_status().is_none(), "Kafka Connect ended:\n{}", connect.log_tail(30));
        block_on(collection.estimated_document_count()).unwrap() as usize
    };
    let warm = await_samples(samples / 2, &mut count);
    assert!(warm < samples, "too few samples to time the connector");
    let meter = Meter::start_at_once(&bench.services, &[("connector", pid)]);
    await_samples(samples, &mut count);
    let run = meter.stop(samples - warm);
    assert_eq!(block_on(collection.count_documents(doc! {})).unwrap() as usize, samples, "the connector's samples");
    run
}

fn start(bed: &Bed) -> Process {
    let (brokers, mongo_uri, port) = (&bed.services.brokers, &bed.services.mongo_uri, free_port().unwrap());
    let worker = format!(
        "bootstrap.servers={brokers}
listeners=http://127.0.0.1:{port}
offset.storage.file.filename=offsets
key.converter=org.apache.kafka.connect.storage.StringConverter
value.converter=org.apache.kafka.connect.storage.StringConverter
consumer.max.poll.records=2000
consumer.max.partition.fetch.bytes=8388608
"
    );
    let (feed, topic) = (&bed.feed, bed.topic(CHANNEL));
    let sink = format!(
        "name={feed}
connector.class=com.mongodb.kafka.connect.MongoSinkConnector
tasks.max=2
topics={topic}
connection.uri={mongo_uri}/?w=majority&journal=true
database={feed}
collection={CHANNEL}
bulk.write.ordered=false
writemodel.strategy=com.mongodb.kafka.connect.sink.writemodel.strategy.InsertOneDefaultStrategy
"
    );
    let files = [bed.file("worker.properties", worker), bed.file("sink.properties", sink)];
    let artifact = format!("org.mongodb.kafka:mongo-kafka-connect:{VERSION}");
    let jars = maven_jars(&format!("mongo-kafka-connect-{VERSION}"), &[&artifact], &PROVIDED_GROUPS).unwrap();
    let mut java = java_command(&[&kafka_jars().unwrap(), &jars], false);
    java.args(["-Xmx2g", "org.apache.kafka.connect.cli.ConnectStandalone"]).args(&files);
    Process::spawn(java.current_dir(files[0].parent().unwrap()), &bed.file("connect.log", "")).unwrap()
}
