//! What an operator relies on: health, metrics, tasks, stopping, the root path, and the original's service options.

use std::time::Duration;

use hvdf::settings::Sources;
use hvdf::{App, Role, Settings, axum};

use crate::harness::*;

#[test]
fn the_health_check_has_a_line_for_each_dependency() {
    let bed = Bed::new();
    let (server, query) = (bed.server(), bed.start("query", &[]));
    server.await_ready();
    assert_eq!(server.admin.get("/ping").expect(200).text, "pong\n");
    let health = server.admin.get("/healthcheck").expect(200).json();
    assert_eq!((&health["database"], &health["kafka"]), (&json!({"healthy": true}), &json!({"healthy": true})));
    assert_eq!(query.admin.get("/healthcheck").expect(200).json(), json!({"database": {"healthy": true}}));
}

#[test]
fn without_its_dependencies_a_service_starts_is_not_ready_and_stops_on_a_signal() {
    let nowhere = || format!("127.0.0.1:{}", free_port().unwrap());
    let settings =
        [format!("kafka.brokers={}", nowhere()), format!("mongodb.default_database_uri=mongodb://{}", nowhere())];
    let bed = Bed::new();
    let cases = [("server", Signal::INT), ("ingest", Signal::TERM), ("writer", Signal::TERM), ("query", Signal::TERM)];
    std::thread::scope(|scope| {
        for (command, signal) in cases {
            let hvdf = bed.start(command, &[&settings[0], &settings[1]]);
            scope.spawn(move || {
                let health = hvdf.admin.get("/healthcheck").expect(500).json();
                assert_eq!(health["database"]["healthy"], false);
                assert!(health["database"]["message"].is_string());
                hvdf.admin.get("/ready").expect(503);
                hvdf.signal(signal);
                // A process that needs more than 14 seconds ends itself with a failure.
                assert!(hvdf.wait(DEADLINE).unwrap().success(), "{command}");
            });
        }
    });
}

#[test]
fn the_api_moves_under_the_root_path() {
    let bed = Bed::new();
    let server =
        bed.start("server", &["http.rootPath=/api/v1/*", "auth.tokens=[{token: t, access: write, feeds: '*'}]"]);
    let bare = Http::new(&format!("http://{}", server.address()));
    let call = |method: &str, path: &str| bare.request(method, path).bearer_auth("t");
    let path = format!("/api/v1{}", bed.path("cpu/data"));
    call("POST", &path).body("[{ts: 1}, {ts: 2}]").call().expect(200);
    bare.get(&path).expect(401);
    call("GET", &bed.path("cpu/data")).call().expect(404).containing("NOT_FOUND");

    let first = call("GET", &format!("{path}?limit=1")).call().expect(200);
    let link = first.header("link").unwrap().split(['<', '>']).nth(1).unwrap();
    let next = reqwest::Url::parse(&format!("{}{path}", bare.url)).unwrap().join(link).unwrap();
    assert_eq!(call("GET", &format!("{}?{}", next.path(), next.query().unwrap())).call().json()[0]["ts"], 1);

    assert_eq!(bare.get("/api/v1").expect(308).header("location"), Some("/api/v1/"));
    bare.get("/api/v1/").expect(200).containing("<html");
    assert_eq!(server.get("/openapi.json").json()["servers"][0]["url"], "/api/v1");
}

#[test]
fn the_routers_work_inside_another_application() {
    let bed = Bed::new();
    let mut sources = Sources::default();
    let overrides = [
        ("kafka.brokers", bed.services.brokers.clone()),
        ("kafka.topic_prefix", bed.prefix.clone()),
        ("mongodb.default_database_uri", bed.metadata_uri()),
        ("auth.tokens", format!("[{{token: t, access: write, feeds: {}}}]", bed.feed)),
    ];
    sources.overrides = overrides.map(|(path, value)| (path.into(), value)).into();
    let settings = Settings::load(Role::Server, &sources).unwrap().settings;

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let routers = runtime.block_on(App::new().routers(Role::Server, settings)).unwrap();
    let own = axum::Router::new().route("/", axum::routing::get(async || "home"));
    let site = own.nest_service("/series", routers.api()).nest("/ops", routers.admin());
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let http = Http::new(&format!("http://{}", listener.local_addr().unwrap()));
    runtime.spawn(axum::serve(listener, site).into_future());

    let path = format!("/series{}", bed.path("cpu/data"));
    assert_eq!(http.get("/").text, "home");
    http.post(&path, "{ts: 1}").expect(401).containing("UNAUTHORIZED");
    http.request("POST", &path).bearer_auth("t").body("{ts: 1}").call().expect(200);
    assert_eq!(http.request("GET", &path).bearer_auth("t").call().json()[0]["ts"], 1);
    http.request("DELETE", &format!("/series{}", bed.path("cpu"))).bearer_auth("t").call().expect(403);
    http.get("/ops/healthcheck").expect(200);
    runtime.block_on(routers.stop());
    runtime.shutdown_timeout(Duration::from_secs(1));
}

#[test]
fn a_service_has_a_database_of_its_own() {
    let bed = Bed::new();
    let named = format!("named{}", bed.id);
    let settings = [
        &format!("mongodb.default_database_uri=mongodb://127.0.0.1:{}/unused", free_port().unwrap()),
        &format!("services.channel_service.database_uri={}", bed.services.mongo_uri),
        &format!("services.channel_service.database_name={named}"),
        &format!("services.async_service.database_uri={}", bed.metadata_uri()),
        "services.channel_service.allow_unconfigured_channels=false",
    ];
    let server = bed.start("server", &settings);
    server.put(&bed.path("cpu/config"), "{}").expect(204);
    server.post(&bed.path("cpu/data"), "{ts: 1}").expect(200);
    bed.await_count("cpu", 1);
    assert!(!block_on(bed.mongo().database(&named).list_collection_names()).unwrap().is_empty());

    let refused = server.post(&bed.path("other/data"), "{ts: 1}").containing("allow_unconfigured_channels");
    assert!((400..500).contains(&refused.status));
    assert_eq!(bed.topics(), [bed.topic("cpu")]);
}

#[test]
fn a_channels_task_runs_on_request() {
    let bed = Bed::new();
    let server = bed.server();
    let task = json!({"type": "limit_slices", "period": {"days": 1}, "config": {"by_count": 1}});
    server.put(&bed.path("cpu/config"), json!({"collection_period": 1000, "tasks": [task]})).expect(204);
    let run = |task: &str| server.admin.post(&format!("/tasks/run-task?feed={}&channel=cpu&task={task}", bed.feed), "");
    // Its first run by the clock comes at once, and the next only in a day.
    let last_run = || server.get(&bed.path("cpu")).json()["tasks"][0]["last"]["ok"].clone();
    eventually_eq("the first run", json!(true), last_run);
    server.post(&bed.path("cpu/data"), "[{ts: 1000}, {ts: 2000}, {ts: 3000}]").expect(200);
    assert_eq!(bed.slices("cpu").len(), 3);

    assert_eq!(run("limit_slices").expect(200).json()[0]["ok"], true);
    assert_eq!(bed.slices("cpu"), ["cpu_raw_3"]);
    run("ensure_indexes").expect(404);
}

#[test]
fn metrics_follow_the_samples_and_the_manual_and_the_alerts_follow_the_metrics() {
    let bed = Bed::new();
    let server = bed.server();
    let filter = json!({"type": "filter", "config": {"expr": "data.v != 0"}});
    server.put(&bed.path("cpu/config"), json!({"interceptors": [filter]})).expect(204);
    server.post(&bed.path("cpu/data"), "[{data: {v: 1}}, {data: {v: 2}}, {data: {v: 0}}]").expect(200);
    server.post(&bed.path("cpu/data"), "{ts: true}").expect(422);
    server.get(&bed.path("cpu/data")).expect(200);
    bed.producer().send(&bed.topic("cpu"), "not JSON");

    let expected: [(&str, &[&str], f64); 12] = [
        ("hvdf_ingest_samples_accepted_total", &[], 3.),
        ("hvdf_ingest_samples_refused_total", &["INVALID_SAMPLE"], 1.),
        ("hvdf_ingest_batch_samples_sum", &[], 3.),
        ("hvdf_writer_samples_stored_total", &[], 2.),
        ("hvdf_writer_samples_filtered_total", &[], 1.),
        ("hvdf_writer_dead_letters_total", &[], 1.),
        ("hvdf_writer_lag_records", &[], 0.),
        ("hvdf_query_samples_total", &[], 2.),
        ("hvdf_http_requests_total", &[r#"route="/feed/{feed}/{channel}/data""#, r#"status="200""#], 2.),
        ("hvdf_http_request_duration_seconds_count", &[r#"method="POST""#], 2.),
        ("hvdf_http_errors_total", &["INVALID_SAMPLE"], 1.),
        ("hvdf_health_check_up", &["database"], 1.),
    ];
    for (name, labels, value) in expected {
        eventually_eq(name, value, || server.metric(name, labels));
    }
    for latency in ["hvdf_writer_write_duration_seconds_sum", "hvdf_writer_end_to_end_seconds_sum"] {
        assert!(server.metric(latency, &[]) > 0., "{latency}");
    }

    let (text, manual) = (server.admin.get("/metrics").text, include_str!("../../docs/operations.md"));
    assert!(!text.contains(&bed.feed), "a label holds a name that clients choose");
    let names: Vec<_> = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    for name in &names {
        assert!(text.contains(&format!("# HELP {name} ")), "{name} has no description");
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
    let alerts = include_str!("../../examples/alerts.yml").split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in alerts.filter(|word| word.starts_with("hvdf_")) {
        assert!(names.contains(&name.trim_end_matches("_bucket")), "an alert reads {name}, which is not exported");
    }
}
