//! Two names that MongoDB or Kafka would take for one: the first works, and the second gets a 409 that names it.

use super::*;

#[test]
fn a_feed_in_another_letter_case_is_refused_by_every_process() {
    let bed = Bed::new();
    let (first, second) = (bed.start("ingest", &[]), bed.start("ingest", &[]));
    let post = |to: &Http, feed: &str| to.post(&format!("/feed/{feed}{}/c/data", bed.id), "{}");

    // No writer runs, so only Kafka knows of this feed.
    post(&first, "Sensors").expect(200);
    for ingest in [&first, &second] {
        post(ingest, "sensors").expect(409).containing(&format!("Sensors{} exists", bed.id));
        ingest.put(&format!("/feed/SENSORS{}/d/config", bed.id), "{}").expect(409);
    }
    post(&second, "Sensors").expect(200);

    block_on(bed.mongo().database(&format!("old{}", bed.id)).create_collection("c_raw_")).unwrap();
    post(&first, "Old").expect(409).containing(&format!("old{} exists", bed.id));
    post(&first, "old").expect(200);
    assert_eq!(bed.topics().len(), 2);
}

#[test]
fn names_that_kafka_folds_together_are_refused_naming_the_first() {
    let bed = Bed::new();
    let (ingest, id) = (bed.start("ingest", &[]), &bed.id);
    ingest.post(&format!("/feed/{id}_b/c/data"), "{}").expect(200);
    ingest.post(&format!("/feed/{id}/b_c/data"), "{}").expect(409).containing(&format!("the channel {id}_b/c"));
    ingest.put(&bed.path("BRK.B/config"), "{}").expect(204);
    ingest.put(&bed.path("BRK_B/config"), "{}").expect(409).containing(&format!("the channel {}/BRK.B", bed.feed));
}

#[test]
fn of_two_clashing_names_that_race_exactly_one_wins() {
    let bed = Bed::new();
    let (first, second, id) = (bed.start("ingest", &[]), bed.start("ingest", &[]), &bed.id);
    for [one, other] in [[format!("{id}/a.b"), format!("{id}/a_b")], [format!("x{id}/c"), format!("X{id}/d")]] {
        let post = |to: &Http, channel: &str| to.post(&format!("/feed/{channel}/data"), "{}").status;
        let statuses = together(|| post(&first, &one), || post(&second, &other));
        assert!(matches!(statuses, [200, 409] | [409, 200]), "{one} and {other}: {statuses:?}");
        assert_eq!([post(&second, &one), post(&first, &other)], statuses);
    }
}

#[test]
fn any_name_that_mongodb_allows_is_a_channel() {
    let bed = Bed::new();
    let server = bed.server();
    for channel in ["^GSPC", "température", "a/b c"] {
        server.post(&bed.path(&format!("{}/data", encode(channel))), "{}").expect(200);
        assert_eq!(bed.count(channel), 1, "{channel}");
    }
}
