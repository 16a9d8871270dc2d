//! Feeds, channels, a channel's state, its configuration and its dead letters.

use super::*;

#[test]
fn the_state_tells_what_is_stored_and_who_stores_it() {
    let bed = Bed::new();
    let server = bed.server();
    let config = "collection_period: 100, tasks: [{type: 'limit_slices', period: 200, config: {by_count: 9}}]";
    load(&bed, &server, &[("c", config)], &[-150, 10, 20, 250].map(|ts| json!({"ts": ts})));
    let state = eventually("a report and a task's result", || {
        Some(server.get(&bed.path("c")).json())
            .filter(|state| state["lag"] == 0 && state["tasks"][0]["last"]["ok"] == true)
    });
    let pick = |value: &Value, keys: &[&str]| Value::from_iter(keys.iter().map(|key| value[key].clone()));
    assert_eq!(
        pick(&state, &["exists", "topic", "count", "first", "last"]),
        json!([true, bed.topic("c"), 4, -150, 250])
    );
    assert_eq!(pick(&state, &["pool", "live_writers", "lag_age_ms", "problems"]), json!(["default", 1, 0, []]));
    let slices = state["slices"].as_array().unwrap();
    let spans = Value::from_iter(slices.iter().map(|slice| pick(slice, &["name", "from", "to", "count"])));
    assert_eq!(spans, json!([["c_raw_-1", -199, -99, 1], ["c_raw_0", -99, 100, 2], ["c_raw_2", 200, 300, 1]]));
    assert!(slices.iter().all(|slice| slice["bytes"].as_i64() > Some(0)));

    let config = server.get(&bed.path("c/config")).expect(200).json();
    assert_eq!((&config, &config["time_slicing"]["type"]), (&state["config"], &json!("periodic")));
    server.put(&bed.path("c/config"), &config).expect(204);

    server.put(&bed.path("orphan/config"), "{pool: 'nobody'}").expect(204);
    let orphan = server.get(&bed.path("orphan")).containing("no live writer in pool nobody").json();
    assert_eq!(pick(&orphan, &["live_writers", "writers", "lag", "first"]), json!([0, [], null, null]));
    let unused = server.get(&bed.path("%5EGSPC")).expect(200).json();
    assert_eq!(pick(&unused, &["exists", "topic"]), json!([false, bed.topic("--5E-GSPC")]));
}

#[test]
fn the_catalog_lists_every_kind_of_channel_that_the_caller_may_read() {
    let bed = Bed::new();
    let other_feed = format!("{}-other", bed.feed);
    let ingest = bed.start("ingest", &[]);
    ingest.put(&bed.path("ours/config"), "{}").expect(204);
    ingest.put(&format!("/feed/{other_feed}/secret/config"), "{}").expect(204);
    configure_as_original(&bed, doc! {"_id": "theirs", "novel": 1});
    for collection in ["bare_raw_", "bare_raw_1_raw_2", "bare_raw_x", "unrelated"] {
        insert(&bed, collection, [stored_sample(1, 0, doc! {})]);
    }
    let feeds = format!("auth.tokens[0].feeds=[{}]", bed.feed);
    let query = bed.start("query", &["auth.tokens[0].token=reader", "auth.tokens[0].access=read", &feeds]);
    let get = |path: &str| query.request("GET", path).bearer_auth("reader").call();

    assert_eq!(get("/feed").expect(200).json(), json!([{"name": bed.feed, "channels": 4}]));
    let channels = get(&format!("/feed/{}", bed.feed)).expect(200).array();
    assert_eq!(
        channels.iter().map(|channel| &channel["name"]).collect::<Vec<_>>(),
        ["bare", "bare_raw_1", "ours", "theirs"]
    );
    get(&format!("/feed/{other_feed}")).expect(403);
    assert!(get(&bed.path("theirs")).json()["warnings"].to_string().contains("novel"));
    assert!(get(&bed.path("bare_raw_1")).json()["warnings"].to_string().contains("bare_raw_1_raw_2"));

    let everything = bed.start("query", &[]).get("/feed").expect(200).containing(&other_feed);
    assert!(!everything.text.contains(&bed.metadata));
}

#[test]
fn dead_letters_come_in_pages_with_their_payloads() {
    let bed = Bed::new();
    let server = bed.server();
    load(&bed, &server, &[("c", DOCUMENT_IDS)], &[json!({"ts": 1, "data": "first"})]);
    server.post(&bed.path("c/data"), json!({"ts": 1, "data": "second"})).expect(409);
    let (producer, large) = (bed.producer(), "x".repeat(900_000));
    let values = [&b"not json"[..], b"\xff\xfe\xfd"].into_iter().chain([large.as_bytes(); 6]);
    values.for_each(|value| producer.send_record(&bed.topic("c"), Record { partition: Some(0), ..Record::of(value) }));
    eventually_eq("the dead letters", json!(9), || server.get(&bed.path("c")).json()["dead_letters"].clone());

    let by_bytes = pages(&server, &bed.path("c/dead-letters"));
    let by_count = pages(&server, &bed.path("c/dead-letters?limit=3"));
    assert_eq!((by_bytes.len(), by_count.len()), (2, 3));
    let letters = by_bytes.concat();
    assert!(letters == by_count.concat());
    let payloads: Vec<_> = letters.iter().map(|letter| &letter["payload"]).collect();
    assert!(payloads.contains(&&json!("not json")));
    assert!(payloads.contains(&&json!({"$binary": {"base64": "//79", "subType": "00"}})));
    assert!(payloads.iter().any(|payload| payload["data"] == "second" && payload["ts"] == 1));
    assert!(letters.iter().all(|letter| letter["reason"] != "" && letter["offset"].is_i64() && letter["at"].is_i64()));
}
