//! The newest sample of each source.

use super::*;

#[test]
fn each_source_gives_its_newest_sample_from_whichever_slice() {
    let bed = Bed::new();
    let server = bed.server();
    let samples = [
        json!({"ts": 25, "source": "a", "data": 1}),
        json!({"ts": 21, "source": "a", "data": 2}),
        json!({"ts": 12, "source": 1.0, "data": 3}),
        json!({"ts": 3, "source": 1, "data": 4}),
        json!({"ts": 2, "data": 5}),
        json!({"ts": -2, "data": 6}),
        json!({"ts": -30, "source": "old", "data": 7}),
    ];
    let keyed = format!("collection_period: 10, {DOCUMENT_IDS}");
    let indexed = "tasks: [{type: 'ensure_indexes', period: 1000, config: {indexes: [{keys: {source: 1, _id: -1}}]}}]";
    let channels = [("plain", "collection_period: 10"), ("indexed", indexed), ("keyed", &keyed)];
    load(&bed, &server, &channels, &samples);
    for (channel, _) in channels {
        let read = |query: &str| server.get(&url(&bed, &format!("{channel}/latest"), query)).expect(200).array();
        assert_eq!(times(&read("")), [25, 12, 2, -30], "{channel}");
        assert_eq!(times(&read("from=-5&to=22")), [21, 12, 2], "{channel}");
        assert_eq!(times(&read("query={data: {$in: [2, 4, 6]}}")), [21, 3, -2], "{channel}");
        assert_eq!(times(&read("source=['old', 1, 1.0, 'nobody']")), [12, -30], "{channel}");
        assert_eq!(times(&read(&format!("source={}", json!((0..30).collect::<Vec<_>>())))), [12], "{channel}");
        assert_eq!(read("from=10&proj={_id: 0, data: 1}"), [json!({"data": 1}), json!({"data": 3})], "{channel}");
    }
    assert_eq!(server.get(&bed.path("unused/latest")).expect(200).text, "[]");
}
