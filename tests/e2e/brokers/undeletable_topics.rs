//! With `delete.topic.enable=false`, what needs a topic deleted is refused, and the channel goes on.

use bson::{Document, doc, oid::ObjectId};

use super::*;

#[test]
fn a_refused_deletion_or_resize_leaves_the_channel_as_it_was() {
    let bed = careful_bed();
    let (server, topic) = (bed.server(), bed.topic("c"));
    server.put(&bed.path("c/config"), "{}").expect(204);
    bed.configure_topic(&topic, &[("max.message.bytes", "9000000")]);

    server.put(&bed.path("c/config"), "{topic: {partitions: 1}}").expect(409).containing("delete.topic.enable=false");
    assert_eq!((bed.partitions(&topic), &*bed.topic_setting(&topic, "max.message.bytes")), (4, "9000000"));
    server.post(&bed.path("c/data"), "{ts: 1}").expect(200);

    server.delete(&bed.path("c")).expect(409).containing("delete.topic.enable=false");
    server.post(&bed.path("c/data"), "{ts: 2}").expect(200);
    assert_eq!(bed.count("c"), 2);

    // A deletion that its process has left behind is given up too.
    let mark = doc! {"$set": {"deleting": true, "revision": ObjectId::new()}};
    block_on(bed.metadata_db().collection::<Document>("channels").update_one(doc! {}, mark)).unwrap();
    eventually_eq("the mark to be lifted", false, || server.get(&bed.path("c")).json()["deleting"].clone());
    eventually_eq("a POST", 200, || server.post(&bed.path("c/data"), "{ts: 3}").status);
    assert_eq!(bed.count("c"), 3);
    await_no_problems(&server, &bed.path("c"));
}
