//! A topic keeps the replicas that it was made with.

use super::*;

#[test]
fn a_topic_that_was_made_while_a_broker_was_down_has_a_warning() {
    let bed = Bed::on(Services::new().with_kafka(|kafka| kafka.cluster = true));
    let server = bed.server();
    server.post(&bed.path("before/data"), "{}").expect(200);

    bed.services.kafka_brokers()[2].stop();
    let brokers_up = || bed.kafka_admin().inner().fetch_metadata(None, DEADLINE).unwrap().brokers().len();
    eventually_eq("the broker to be gone", 2, brokers_up);
    eventually_eq("a new channel", 204, || server.put(&bed.path("during/config"), "{}").status);

    await_in_state(&server, &bed.path("during"), "warnings", "replication factor of 2, not 3");
    assert_eq!(server.get(&bed.path("before")).expect(200).json()["warnings"], json!([]));
}
