//! What a write may look like, and what it is answered.

use rdkafka::Message;

use super::*;

#[test]
fn the_originals_requests_work_as_written() {
    let bed = Bed::new();
    let server = bed.server();
    let post = |sample: &str| server.post(&bed.path(&format!("MSFT/data?sample={}", encode(sample))), "").expect(200);
    let config = bed.path(&format!("MSFT/config?value={}", encode("{collection_period:200000}")));
    assert_eq!(server.put(&config, "").expect(204).text, "");

    let id = post(r#"{source:"reuters",ts:100,data:{price:1.25}}"#).json()[0]["$oid"].as_str().unwrap().to_owned();
    assert!(id.starts_with("000000000064") && id.len() == 24, "{id}");
    assert_eq!(post("[{source:'ap',ts:200001.9},{ts:{$date:300000},_id:7}]").array().len(), 2);
    assert_eq!(post("[]").text, "[]");
    assert_eq!(bed.slices("MSFT"), ["MSFT_raw_0", "MSFT_raw_1"]);

    let window = bed.path(&format!("MSFT/data?ts=1000&range=1000&source={}", encode(r#""reuters""#)));
    let expected = json!([{"_id": id, "ts": 100, "source": "reuters", "data": {"price": 1.25}}]);
    assert_eq!(server.get(&window).expect(200).json(), expected);
    server.delete(&bed.path(&format!("MSFT/data/{id}"))).expect(204);
    assert_eq!(server.get(&window).expect(200).text, "[]");
}

#[test]
fn a_body_is_json_whatever_curl_calls_it() {
    let bed = Bed::new();
    let server = bed.server();
    let send = |method, path: &str, body: String| {
        let request = server.request(method, &bed.path(path)).body(body);
        request.header("content-type", "application/x-www-form-urlencoded").call()
    };
    send("PUT", "c/config", format!("value={}", encode("{collection_period: 10}"))).expect(204);
    send("POST", "c/data", "{ts: 1, data: {v: 'a+b&c=%41'}, /* relaxed */}".into()).expect(200);
    send("POST", "c/data", format!("sample={}", encode("{ts: 2, data: {v: 'x&y'}}"))).expect(200);
    send("PUT", "c/data?precision=s", "{ts: 1, data: {v: 3}}\n{ts: 2, data: {v: 4}}".into()).expect(200);
    assert_eq!(values(&server, &bed, "c"), [json!("a+b&c=%41"), json!("x&y"), json!(3), json!(4)]);
    assert_eq!(bed.slices("c"), ["c_raw_0", "c_raw_100", "c_raw_200"]);
}

#[test]
fn ids_come_in_the_order_of_the_request_and_equal_times_keep_it() {
    let bed = Bed::new();
    let server = bed.server();
    let at_one_time: Value = (0..300).map(|v| json!({"ts": 5, "source": v % 9, "data": {"v": v}})).collect();
    let ids = server.post(&bed.path("c/data"), at_one_time).expect(200).array();
    let stored = server.get(&bed.path("c/data?order=asc&limit=1000")).array();
    assert_eq!(values(&server, &bed, "c"), (0..300).collect::<Vec<_>>());
    assert!(ids.iter().map(|id| &id["$oid"]).eq(stored.iter().map(|sample| &sample["_id"])));

    server.put(&bed.path("r/config"), COUNTING).expect(204);
    let rollups = server.post(&bed.path("r/data"), "[{ts: 3600001, source: 'a', data: {v: 1}}, {ts: 1}]").expect(200);
    assert_eq!(rollups.json(), json!([{"source": "a", "ts": 3_600_000}, {"source": null, "ts": 0}]));

    let minimal = server.request("POST", &bed.path("c/data")).header("prefer", "respond-async, return=minimal");
    let minimal = minimal.body("{ts: 6}").call().expect(204);
    assert_eq!((minimal.text.as_str(), minimal.header("preference-applied")), ("", Some("return=minimal")));
    assert_eq!(bed.count("c"), 301);
}

#[test]
fn a_source_goes_to_the_partition_of_a_java_clients_key() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let sources: Vec<_> = (0..12).map(|number| format!("capteur-é{number}")).collect();
    ingest.post(&bed.path("c/data"), Value::from_iter(sources.iter().map(|name| json!({"source": name})))).expect(200);
    let producer = bed.producer_with(&[("partitioner", "murmur2_random")]);
    for source in &sources {
        producer.enqueue(&bed.topic("c"), Record { key: Some(source.as_bytes()), ..Record::of(b"{}") });
    }
    producer.flush();

    let (keyed, ours): (Vec<_>, Vec<_>) = bed.read_topic(&bed.topic("c")).into_iter().partition(|r| r.key().is_some());
    assert_eq!(keyed.len(), sources.len());
    for record in keyed {
        let source = [record.key().unwrap(), b"\0"].concat();
        let holder = ours.iter().find(|ours| ours.payload().unwrap().windows(source.len()).any(|part| part == source));
        assert_eq!(holder.unwrap().partition(), record.partition());
    }
}

#[test]
fn a_wait_that_ends_first_is_answered_202_and_loses_nothing() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &["ingest.wait_timeout=200ms", "ingest.ack=stored"]);
    ingest.put(&bed.path("batched/config"), "{interceptors: [{type: 'batching'}]}").expect(204);
    assert_eq!(ingest.post(&bed.path("c/data"), "{ts: 1}").expect(202).array().len(), 1);
    ingest.post(&bed.path("c/data?wait=false"), "{ts: 2}").expect(200);
    ingest.post(&bed.path("batched/data"), "{ts: 1}").expect(200);
    ingest.post(&bed.path("batched/data?wait=true"), "{ts: 2}").expect(202);
    ingest.delete(&bed.path("c/data/000000000009000000000000")).expect(202);

    let _writer = bed.start("writer", &[]);
    bed.await_count("c", 2);
    bed.await_count("batched", 2);
}

#[test]
fn a_wait_names_the_samples_that_became_dead_letters() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), STRICT_IN_THE_WRITER).expect(204);
    let body = samples((0..30).map(|v| if v == 8 || v == 25 { -v } else { v }));
    let answer = server.post(&bed.path("c/data?wait=true"), body).expect(409).json();
    assert_eq!(answer["_errorType"], "DEAD_LETTERED");
    let errors: Vec<_> = answer["errors"].as_array().unwrap().iter().map(|error| error.as_str().unwrap()).collect();
    assert!(errors[0].starts_with("sample 9: ") && errors[0].ends_with("v is -8"), "{errors:?}");
    assert!(errors[1].starts_with("sample 26: ") && errors[1].ends_with("v is -25"), "{errors:?}");
    assert!(errors[2].starts_with("the rest of the request is stored"), "{errors:?}");
    assert_eq!(bed.count("c"), 28);
}

#[test]
fn large_samples_are_stored_up_to_the_limit() {
    let bed = Bed::new();
    let server = bed.server();
    let of_bytes = |bytes| json!({"ts": bytes, "data": {"v": "x".repeat(bytes)}});
    let largest = (4 << 20) - 100;
    server.post(&bed.path("c/data"), json!([of_bytes(10), of_bytes(2_000_000), of_bytes(largest)])).expect(200);
    let lengths: Vec<_> = values(&server, &bed, "c").iter().map(|v| v.as_str().unwrap().len()).collect();
    assert_eq!(lengths, [10, 2_000_000, largest]);

    let before = published(&bed, "c");
    server.post(&bed.path("c/data"), json!([of_bytes(1), of_bytes(4 << 20)])).expect(413).containing("sample 2");
    assert_eq!(published(&bed, "c"), before);
}

const CLIENTS: i64 = 16;
const REQUESTS: i64 = 40;

#[test]
fn requests_that_arrive_together_share_records_and_each_client_keeps_its_order() {
    assert!(records_of_many_clients("{topic: {partitions: 1}}") < CLIENTS * REQUESTS);
}

#[test]
fn each_request_counts_towards_max_backlog() {
    assert_eq!(records_of_many_clients("{topic: {partitions: 1}, max_backlog: 100000}"), CLIENTS * REQUESTS);
}

/// Sends one sample a request from each client, checks what is stored, and answers how many records that took.
fn records_of_many_clients(config: &str) -> i64 {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), config).expect(204);
    let (http, data): (&Http, _) = (&server, bed.path("c/data?wait=false"));
    let post = |client: i64, v: i64| http.post(&data, json!({"ts": 1, "source": client, "data": {"v": v}})).expect(200);
    let answers = std::thread::scope(|scope| {
        let client = |client| scope.spawn(move || (0..REQUESTS).map(|v| post(client, v).json()).collect::<Vec<_>>());
        let clients: Vec<_> = (0..CLIENTS).map(client).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect::<Vec<_>>()
    });
    bed.await_count("c", (CLIENTS * REQUESTS) as u64);
    for (client, ids) in answers.iter().enumerate() {
        let stored = server.get(&bed.path(&format!("c/data?order=asc&source={client}"))).expect(200).array();
        assert!(stored.iter().map(|sample| &sample["_id"]).eq(ids.iter().map(|id| &id[0]["$oid"])));
        assert!(stored.iter().map(|sample| sample["data"]["v"].as_i64().unwrap()).eq(0..REQUESTS));
    }
    published(&bed, "c")
}
