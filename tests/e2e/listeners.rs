//! Listeners, and the recovery collection that carries their calls.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use bson::{Document, doc};
use rdkafka::Message;

use crate::harness::*;
use crate::replays::{counting, samples, sums};

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Accept,
    Fail,
    Redirect,
    Never,
}

/// A webhook's receiver on this machine.
#[derive(Clone)]
struct Receiver {
    host: String,
    answer: Arc<Mutex<Answer>>,
    /// Each request's path, how it was answered, and its body.
    requests: Arc<Mutex<Vec<(String, Answer, Value)>>>,
}

impl Receiver {
    fn start(answer: Answer) -> Self {
        let listener = block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let host = listener.local_addr().unwrap().to_string();
        let receiver = Self { host, answer: Arc::new(Mutex::new(answer)), requests: Arc::default() };
        let router = axum::Router::new().fallback(receive).with_state(receiver.clone());
        block_on(async { drop(tokio::spawn(axum::serve(listener, router).into_future())) });
        receiver
    }

    fn answer(&self, answer: Answer) {
        *self.answer.lock().unwrap() = answer;
    }

    fn requests(&self) -> usize {
        self.requests.lock().unwrap().len()
    }

    /// The ids of the samples that it has accepted.
    fn ids(&self) -> BTreeSet<String> {
        let requests = self.requests.lock().unwrap();
        let accepted = requests.iter().filter(|(_, answer, _)| *answer == Answer::Accept);
        accepted.flat_map(|(.., body)| body.as_array().unwrap()).map(|sample| sample["_id"].to_string()).collect()
    }

    /// `hvdf {command}` that may call this receiver, with settings of `services.async_service`.
    fn command(&self, bed: &Bed, command: &str, settings: &[&str]) -> Launch {
        let launch = bed.command(command).set(format!(r#"listeners.webhook_hosts=["{}"]"#, self.host));
        settings.iter().fold(launch, |launch, setting| launch.set(format!("services.async_service.{setting}")))
    }

    fn listen_to(&self, bed: &Bed, ingest: &Http) {
        let webhook = json!({"type": "webhook", "config": {"url": format!("http://{}/hook", self.host)}});
        ingest.put(&bed.path("cpu/config"), json!({"listeners": [webhook], "topic": {"partitions": 1}})).expect(204);
    }
}

async fn receive(State(receiver): State<Receiver>, uri: axum::http::Uri, body: String) -> axum::response::Response {
    let answer = *receiver.answer.lock().unwrap();
    receiver.requests.lock().unwrap().push((
        uri.path().into(),
        answer,
        serde_json::from_str(&body).unwrap_or_default(),
    ));
    match answer {
        Answer::Accept => StatusCode::NO_CONTENT.into_response(),
        Answer::Fail => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        Answer::Redirect => axum::response::Redirect::temporary("/elsewhere").into_response(),
        Answer::Never => std::future::pending().await,
    }
}

fn kept_calls(bed: &Bed) -> Vec<Document> {
    find_all(&bed.metadata_db().collection("async_recovery"))
}

fn post(server: &Http, bed: &Bed, range: std::ops::Range<i64>) {
    server.post(&bed.path("cpu/data"), samples(range)).expect(200);
}

#[test]
fn one_post_gives_raw_samples_and_their_rollup_once_across_a_crash() {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &[]), bed.start("query", &[]));
    let forward = |to: &str| json!([{"type": "channel", "config": {"channel": to}}]);
    let small = json!({"type": "validate", "config": {"rules": [{"expr": "data.v < 99", "message": "too high"}]}});
    let even = json!({"type": "filter", "config": {"expr": "ts != 0"}});
    ingest.put(&bed.path("daily/config"), json!({"storage": counting(), "interceptors": [small]})).expect(204);
    ingest.put(&bed.path("cpu/config"), json!({"interceptors": [even], "listeners": forward("daily")})).expect(204);
    let cycle = json!({"storage": counting(), "listeners": forward("cpu")});
    ingest.put(&bed.path("daily/config"), cycle).expect(422).containing("cycle");

    post(&ingest, &bed, 0..100);
    let doomed = bed.command("writer").env("FAILPOINT", "before-progress:1").start();
    assert!(!doomed.wait(DEADLINE).unwrap().success());
    let _writer = bed.start("writer", &[]);
    ingest.post(&bed.path("cpu/data?wait=true"), samples(1..9)).expect(200);
    assert_eq!((bed.count("cpu"), sums(&query, &bed, "daily")), (107, (106, (1..99).chain(1..9).sum())));

    // What the target refused is its own dead letter, and comes in by its own topic.
    ingest.put(&bed.path("daily/config"), json!({"storage": counting()})).expect(204);
    ingest.post(&bed.path("daily/dead-letters/replay?wait=true"), "").expect(200);
    assert_eq!(sums(&query, &bed, "daily").0, 107);
}

#[test]
fn the_kafka_listener_publishes_stored_samples_with_their_ids() {
    let bed = Bed::new();
    let (server, topic) = (bed.server(), format!("out-{}", bed.id));
    bed.create_topic(&topic, 1);
    let config = |topic: &str| json!({"listeners": [{"type": "kafka", "config": {"topic": topic}}]});
    server.put(&bed.path("cpu/config"), config(&bed.topic("other"))).expect(422).containing("prefix");
    server.put(&bed.path("cpu/config"), config(&topic)).expect(204);
    post(&server, &bed, 0..5);

    eventually_eq("the records", [5], || bed.end_offsets(&topic));
    let records = bed.read_topic(&topic);
    let mut published: Vec<Value> =
        records.iter().map(|r| serde_json::from_slice(r.payload().unwrap()).unwrap()).collect();
    published.sort_by_key(|sample| sample["ts"].as_i64());
    assert_eq!(published, server.get(&bed.path("cpu/data?order=asc")).array());
}

#[test]
fn a_webhook_that_is_down_holds_up_no_storage_and_its_failed_calls_can_be_replayed() {
    let (bed, receiver) = (Bed::new(), Receiver::start(Answer::Fail));
    let server = receiver.command(&bed, "server", &["recovery_poll_time=100", "max_task_failures=2"]).start();
    let stranger = json!({"type": "webhook", "config": {"url": format!("http://127.0.0.1:{}/", free_port().unwrap())}});
    server.put(&bed.path("cpu/config"), json!({"listeners": [stranger]})).expect(422).containing("webhook_hosts");
    receiver.listen_to(&bed, &server);
    let failed = || server.admin.post("/tasks/failed-calls", "").expect(200).json();
    post(&server, &bed, 0..10);
    eventually_eq("a failed call", 1, || failed()["failed"].clone());
    receiver.answer(Answer::Redirect);
    post(&server, &bed, 10..20);
    eventually_eq("two failed calls", 2, || failed()["failed"].clone());

    assert_eq!((bed.count("cpu"), receiver.requests()), (20, 4));
    assert!(receiver.requests.lock().unwrap().iter().all(|(path, ..)| path == "/hook"));
    assert!(failed()["oldest"][0]["error"].as_str().unwrap().contains("503"), "{}", failed());
    assert_eq!(server.get(&bed.path("cpu")).json()["listener_calls"], json!({"waiting": 0, "failed": 2}));
    assert_eq!(server.metric("hvdf_writer_listener_calls_total", &[r#"result="failed""#]), 4.0);

    receiver.answer(Answer::Accept);
    let of_channel = |task: &str, channel: &str| format!("/tasks/{task}?feed={}&channel={channel}", bed.feed);
    assert_eq!(server.admin.post(&of_channel("purge-calls", "other"), "").json(), json!({"purged": 0}));
    assert_eq!(server.admin.post(&of_channel("replay-calls", "cpu"), "").json(), json!({"replayed": 2}));
    let stored = server.get(&bed.path("cpu/data")).array().iter().map(|sample| sample["_id"].to_string()).collect();
    eventually_eq::<_, BTreeSet<_>>("every sample", stored, || receiver.ids());
    eventually_eq("an empty recovery collection", 0, || kept_calls(&bed).len());
}

#[test]
fn a_dead_writers_call_is_made_by_another_with_the_default_settings() {
    let (bed, receiver) = (Bed::new(), Receiver::start(Answer::Never));
    let first = receiver.command(&bed, "server", &["service_signature=first"]).start();
    receiver.listen_to(&bed, &first);
    post(&first, &bed, 0..10);
    eventually_eq("the call", 1, || receiver.requests());
    first.kill();
    assert_eq!(kept_calls(&bed)[0].get_str("owner").unwrap(), "first");

    receiver.answer(Answer::Accept);
    let _second = receiver.command(&bed, "writer", &[]).start();
    eventually_eq("every sample", 10, || receiver.ids().len());
}

#[test]
fn a_hung_call_is_made_again_and_kept_where_the_settings_say() {
    let (bed, receiver) = (Bed::new(), Receiver::start(Answer::Never));
    let database = format!("{}-calls", bed.id);
    let place = [format!("database_uri={}", bed.services.mongo_uri), format!("database_name={database}")];
    let timing = ["failure_recovery_timeout=300", "recovery_poll_time=100", "recovery_collection_name=calls"];
    let server = receiver.command(&bed, "server", &[&timing[..], &[&place[0], &place[1]]].concat()).start();
    receiver.listen_to(&bed, &server);
    post(&server, &bed, 0..10);

    let calls = bed.mongo().database(&database).collection::<Document>("calls");
    let call = eventually("a failed call", || block_on(calls.find_one(doc! {"failed": true})).unwrap());
    assert!(call.get_str("error").unwrap().contains("failure_recovery_timeout"), "{call}");
    assert_eq!(server.admin.post("/tasks/purge-calls", "").json(), json!({"purged": 1}));
    eventually_eq("three attempts", 3, || receiver.requests());
}

/// One call runs, one waits for its thread, and one fills the queue.
const NO_ROOM: [&str; 3] = ["processing_thread_pool_size=1", "async_tasks_max_queue_size=1", "recovery_poll_time=-1"];

#[test]
fn calls_that_find_the_queue_full_wait_for_a_writer_that_polls() {
    let (bed, receiver) = (Bed::new(), Receiver::start(Answer::Never));
    let server = receiver.command(&bed, "server", &NO_ROOM).start();
    receiver.listen_to(&bed, &server);
    (0..8).for_each(|n| post(&server, &bed, n..n + 1));
    eventually("the first call", || (receiver.requests() > 0).then_some(()));
    assert_eq!((bed.count("cpu"), kept_calls(&bed).len()), (8, 8));
    assert!(kept_calls(&bed).iter().filter(|call| call.contains_key("owner")).count() <= 2);

    receiver.answer(Answer::Accept);
    let _other = receiver.command(&bed, "writer", &["recovery_poll_time=100"]).set("writer.pool=other").start();
    eventually_eq("every sample", 8, || receiver.ids().len());
}

#[test]
fn without_persist_rejected_tasks_a_full_queue_holds_the_channel_back() {
    let (bed, receiver) = (Bed::new(), Receiver::start(Answer::Never));
    let server = receiver.command(&bed, "server", &[&NO_ROOM[..], &["persist_rejected_tasks=false"]].concat()).start();
    receiver.listen_to(&bed, &server);
    // Twenty calls' worth.
    server.post(&bed.path("cpu/data?wait=false"), samples(0..20_000)).expect(200);
    server.await_log("the queue of listener calls is full");
    assert!(kept_calls(&bed).len() < 10);
    assert_ne!(bed.group_offsets("default", &bed.topic("cpu")), [Some(bed.end_offsets(&bed.topic("cpu"))[0])]);
}
