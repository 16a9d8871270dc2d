//! With `delete.topic.enable=false`, what needs a topic deleted is refused, and the channel goes on.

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
    await_no_problems(&server, &bed.path("c"));
}
