//! The local Kafka and MongoDB, on which `hvdf dev` and every fault test rely.

use bson::doc;

use crate::harness::*;

#[test]
fn both_come_back_from_a_kill_with_their_ports_and_data() {
    let bed = Bed::private();
    let topic = bed.topic("cpu");
    bed.create_topic(&topic, 2);
    bed.producer().send_record(&topic, Record { partition: Some(1), ..Record::of("kept") });
    let journaled = mongodb::options::WriteConcern::builder().journal(true).build();
    block_on(bed.feed_db().collection("cpu_raw_").insert_one(doc! {"_id": 1}).write_concern(journaled)).unwrap();

    for server in [bed.services.kafka(), bed.services.mongo()] {
        server.kill();
        assert!(server.pid().is_none() && hvdf_local::port_is_free(server.port()));
        server.start().unwrap();
    }

    assert_eq!(bed.end_offsets(&topic), [0, 1]);
    assert_eq!(bed.stored("cpu"), [doc! {"_id": 1}]);
}
