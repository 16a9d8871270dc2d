//! Brokers before Kafka 2.8 give topics no id. They need ZooKeeper, so librdkafka's mock broker stands in for one.

use rdkafka::bindings::{rd_kafka_handle_mock_cluster, rd_kafka_mock_set_controller_id};
use rdkafka::producer::{BaseProducer, Producer};
use rdkafka::types::RDKafkaApiKey;

use super::*;

/// The last version of the Metadata request without topic ids, which is the newest that Kafka 2.7 has.
const METADATA_OF_2_7: i16 = 9;

/// A mock cluster starts without one, and the `rdkafka` crate has no safe call for it. Topics are described by the
/// controller.
#[allow(unsafe_code)]
fn name_a_controller(owner: &BaseProducer) {
    // SAFETY: the client has a mock cluster, which lives as long as it does.
    unsafe { rd_kafka_mock_set_controller_id(rd_kafka_handle_mock_cluster(owner.client().native_ptr()), 1) }
}

#[test]
fn a_start_against_brokers_without_topic_ids_says_so() {
    let bed = Bed::new();
    let owner: BaseProducer = rdkafka::ClientConfig::new().set("test.mock.num.brokers", "1").create().unwrap();
    name_a_controller(&owner);
    let cluster = owner.client().mock_cluster().unwrap();
    cluster.apiversion(RDKafkaApiKey::Metadata, Some(0), Some(METADATA_OF_2_7)).unwrap();
    cluster.create_topic("of-somebody-else", 1, 1).unwrap();
    for command in ["ingest", "writer"] {
        let service = bed.start(command, &[&format!("kafka.brokers={}", cluster.bootstrap_servers())]);
        service.await_log("use Kafka 2.8 or newer");
        let message = || service.admin.get("/healthcheck").expect(500).json()["kafka"]["message"].to_string();
        eventually("the health check to say so", || message().contains("2.8").then_some(()));
    }
}
