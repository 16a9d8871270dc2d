//! Records from confluent-kafka's own serializers, which `tests/data/registry/make.py` has written down.

use std::sync::{Arc, LazyLock, Mutex};

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};

use super::*;

static FIXTURE: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../data/registry/records.json")).unwrap());

fn bytes(name: &str) -> Vec<u8> {
    let hex = FIXTURE["records"][name].as_str().unwrap();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

#[derive(Clone, Copy)]
enum Mode {
    Up,
    Down,
    Empty,
}

/// A schema registry for the user `ann` with the password `s3cret`.
struct Registry {
    setting: String,
    mode: Arc<Mutex<Mode>>,
    server: tokio::task::JoinHandle<()>,
}

impl Registry {
    fn start(mode: Mode) -> Self {
        let mode = Arc::new(Mutex::new(mode));
        let router = axum::Router::new().fallback(answer).with_state(mode.clone());
        block_on(async {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            let setting = format!("kafka.schema_registry=http://ann:s3cret@{}", listener.local_addr().unwrap());
            Self { setting, mode, server: tokio::spawn(async move { axum::serve(listener, router).await.unwrap() }) }
        })
    }

    fn set(&self, mode: Mode) {
        *self.mode.lock().unwrap() = mode;
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn answer(State(mode): State<Arc<Mutex<Mode>>>, uri: Uri, headers: HeaderMap) -> (StatusCode, String) {
    if headers.get("authorization").is_none_or(|login| login != "Basic YW5uOnMzY3JldA==") {
        return (StatusCode::UNAUTHORIZED, String::new());
    }
    match (*mode.lock().unwrap(), FIXTURE["answers"].get(uri.path())) {
        (Mode::Down, _) => (StatusCode::SERVICE_UNAVAILABLE, String::new()),
        (Mode::Up, Some(schema)) => (StatusCode::OK, schema.to_string()),
        _ => (StatusCode::NOT_FOUND, json!({"error_code": 40403, "message": "Schema not found"}).to_string()),
    }
}

fn reasons(letters: &[Value]) -> Vec<&str> {
    letters.iter().map(|letter| letter["reason"].as_str().unwrap()).collect()
}

#[test]
fn avro_is_read_with_its_logical_types_once_the_registry_is_up() {
    let bed = Bed::new();
    let registry = Registry::start(Mode::Down);
    let server = bed.start("server", &[&registry.setting]);
    let (producer, topic) = (bed.producer(), foreign(&bed, "meters"));
    let send = |key: &[u8], value: &[u8]| {
        producer.send_record(&topic, Record { key: Some(key), partition: Some(0), ..Record::of(value) });
    };
    send(b"m0", &bytes("json"));
    set_input(&server, &bed, "c", json!({"topics": [topic], "ts_field": "at", "source_field": "$key"}));
    // JSON needs no registry.
    bed.await_count("c", 1);
    let avro = bytes("avro");
    send(&bytes("avro_key"), &avro);
    send(b"m2", &bytes("avro_like_json"));
    send(b"m3", &bytes("protobuf"));
    send(b"m4", &avro[..avro.len() - 3]);
    send(b"m5", &[&avro[..], b"x"].concat());
    await_in_state(&server, &bed, "c", "problems", "the schema registry");
    let state = server.get(&bed.path("c"));
    assert!(state.json()["dead_letters"] == 0 && !(state.text + &server.log()).contains("s3cret"));

    registry.set(Mode::Up);
    let data = json!({
        "v": 21.1, "big": 9_007_199_254_740_993_i64, "price": {"$numberDecimal": "-12.50"}, "spare": null,
        "day": {"$date": "2024-03-14T00:00:00Z"}, "clock": "06:30:00", "local": "2023-11-14T22:13:20",
        "id": "00000000-0000-0000-0000-000000000007", "state": "ON", "raw": {"$binary": {"base64": "AP8=", "subType": "00"}},
        "phases": {"a": 1.5, "b": 0.5}, "places": [{"hall": "süd", "height": {"$numberDecimal": "3.5"}}],
    });
    let expected = json!([
        {"ts": 1_700_000_000_123_i64, "source": "m1", "data": data},
        {"ts": 1_700_000_001_000_i64, "source": "m0", "data": {"v": 2}},
        {"ts": 1_700_000_002_000_i64, "source": "m2", "data": {"v": -62}},
    ]);
    await_samples(&server, &bed, "c", expected);
    let letters = await_letters(&server, &bed, "c", 3);
    for (reason, part) in reasons(&letters).into_iter().zip(["is Protobuf", "no Avro of the schema", "follow its end"])
    {
        assert!(reason.contains(part), "{reason}");
    }
}

#[test]
fn an_unknown_schema_is_a_dead_letter_and_a_forgotten_one_makes_none_of_what_is_stored() {
    let bed = Bed::new();
    let registry = Registry::start(Mode::Empty);
    let mut server = bed.start("server", &[&registry.setting]);
    set_input(&server, &bed, "c", json!({"ts_field": "at"}));
    let send = || bed.producer().send_record(&bed.topic("c"), Record::of(&bytes("avro_like_json")));
    send();
    let letters = await_letters(&server, &bed, "c", 1);
    assert!(reasons(&letters)[0].contains("does not know the schema"), "{letters:?}");

    registry.set(Mode::Up);
    replay(&server, &bed, "c");
    send();
    bed.await_count("c", 2);
    registry.set(Mode::Empty);
    reset(&bed, &mut server, &[bed.topic("c")]);
    assert_eq!((bed.count("c"), server.get(&bed.path("c")).json()["dead_letters"].clone()), (2, json!(0)));
}

#[test]
fn the_samples_of_an_avro_record_keep_its_key_through_a_replay() {
    let bed = Bed::new();
    let registry = Registry::start(Mode::Up);
    let server = bed.start("server", &[&registry.setting]);
    set_input(&server, &bed, "c", json!({"records": "items", "ts_field": "when"}));
    bed.producer()
        .send_record(&bed.topic("c"), Record { key: Some(&bytes("avro_key")), ..Record::of(&bytes("avro_array")) });
    await_letters(&server, &bed, "c", 1);
    set_input(&server, &bed, "c", json!({"records": "items", "ts_field": "at", "source_field": "$key"}));
    replay(&server, &bed, "c");
    let expected = [1, 2].map(|v: i64| json!({"ts": 1_700_000_002_000 + v * 1000, "source": "m1", "data": {"v": v}}));
    assert_eq!(read(&server, &bed, "c"), expected);
}

#[test]
fn json_beyond_the_strict_form_is_read_by_the_type_of_its_schema() {
    let bed = Bed::new();
    let registry = Registry::start(Mode::Up);
    let mut server = bed.start("server", &[&registry.setting]);
    let value = [&bytes("json")[..5], br#"{"ts": 1, "data": {"v": NaN}}"#].concat();
    set_input(&server, &bed, "c", json!({}));
    bed.producer().send_record(&bed.topic("c"), Record::of(&value));
    await_samples(&server, &bed, "c", json!([{"ts": 1, "data": {"v": {"$numberDouble": "NaN"}}}]));
    registry.set(Mode::Empty);
    reset(&bed, &mut server, &[bed.topic("c")]);
    assert_eq!((bed.count("c"), server.get(&bed.path("c")).json()["dead_letters"].clone()), (1, json!(0)));
}

#[test]
fn what_cannot_be_read_is_named() {
    let bed = Bed::new();
    let server = bed.server();
    let records = [
        bytes("avro"),
        bytes("protobuf")[6..].to_vec(),
        b"up{job=\"a\"} 1\n".to_vec(),
        b"cpu,host=a v=1 5\ncpu,host=b v=2 5".to_vec(),
    ];
    let producer = bed.producer();
    for record in &records {
        producer.send_record(&bed.topic("c"), Record { partition: Some(0), ..Record::of(record) });
    }
    let letters = await_letters(&server, &bed, "c", 4);
    for (reason, part) in
        reasons(&letters).into_iter().zip(["kafka.schema_registry", "Protobuf", "Prometheus", "format=lp"])
    {
        assert!(reason.contains(part), "{reason}");
    }
}
