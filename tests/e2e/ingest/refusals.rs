//! Each refusal has its status and its type, names its cause, and publishes nothing.

use std::io::Write;

use super::*;

#[track_caller]
fn assert_refused(reply: Reply, status: u16, error_type: &str, cause: &str) {
    let body = reply.expect(status).json();
    assert_eq!(body["_errorType"], error_type, "{body}");
    assert!(body["_errorNum"].is_u64(), "{body}");
    assert!(body["errors"].as_array().unwrap().iter().any(|error| error.as_str().unwrap().contains(cause)), "{body}");
}

#[test]
fn bad_samples_and_parameters_are_named() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let post = |rest: &str, body: &str| ingest.post(&bed.path(&format!("c/data{rest}")), body);
    let with = |name, value| ingest.request("POST", &bed.path("c/data")).header(name, value).body("{}").call();

    assert_refused(post("", "[{ts: 1},\n {ts: ]"), 400, "CANNOT_PARSE_JSON", "line 2, column 7");
    assert_refused(post("", "[{ts: 1}, 42]"), 422, "INVALID_SAMPLE", "sample 2");
    assert_refused(post("", "{ts: 1700000000000000000}"), 422, "INVALID_SAMPLE", "precision=ns");
    assert_eq!(post("", "[{ts: true}, {ts: 1}, {ts: []}]").expect(422).json()["errors"].as_array().unwrap().len(), 2);
    assert_refused(post("", ""), 400, "BAD_PARAMETER", "sample");
    assert_refused(post("?sample=%7B%7D", "{}"), 400, "BAD_PARAMETER", "not both");
    assert_refused(post("?wiat=true", "{}"), 400, "BAD_PARAMETER", "did you mean wait?");
    assert_refused(post("?wait=soon", "{}"), 400, "BAD_PARAMETER", "wait");
    assert_refused(post("?precision=years", "{}"), 400, "BAD_PARAMETER", "precision");
    assert_refused(with("content-encoding", "br"), 415, "UNSUPPORTED_MEDIA", "gzip or zstd");
    assert_refused(with("content-encoding", "gzip"), 400, "CANNOT_PARSE_JSON", "not valid gzip");
    assert_refused(with("idempotency-key", "k"), 422, "INVALID_SAMPLE", "has no ts");
    assert_refused(with("idempotency-key", ""), 400, "BAD_PARAMETER", "Idempotency-Key");
    assert_refused(ingest.delete(&bed.path("c/data/64")), 400, "BAD_PARAMETER", "24 hex digits");
    assert_refused(ingest.post(&bed.path("c/dead-letters/replay?id=1"), ""), 400, "BAD_PARAMETER", "id: ");
    assert_refused(ingest.post(&bed.path("a%00b/data"), "{}"), 400, "INVALID_NAME", "NUL");
    assert_refused(ingest.post("/feed/admin/c/data", "{}"), 400, "INVALID_NAME", "admin");
    assert_refused(ingest.post(&format!("/feed/{}/c/data", bed.metadata), "{}"), 400, "INVALID_NAME", "own records");
    assert_eq!(bed.topics(), [""; 0]);
}

#[test]
fn a_bad_configuration_gets_the_originals_error_types_and_changes_nothing() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let put = |config: &str| ingest.put(&bed.path("c/config"), config);
    assert_refused(put("{storage: "), 400, "CANNOT_PARSE_JSON", "line 1");
    assert_refused(put("{storag: {}}"), 422, "INVALID_CONFIGURATION", "storag");
    assert_refused(put("{storage: {type: 'nope'}}"), 422, "FAILED_TO_LOAD_PLUGIN_CLASS", "rollup");
    assert_refused(put("{storage: {type: 'batching'}}"), 422, "PLUGIN_INCORRECT_TYPE", "batching");
    assert_refused(put("{time_slicing: {type: 'periodic'}}"), 422, "REQUIRED_CONFIG_MISSING", "period");
    assert_refused(put("{max_backlog: 'many'}"), 422, "INVALID_CONFIG_TYPE", "max_backlog");
    assert_refused(put(&" ".repeat(2 << 20)), 413, "TOO_LARGE", "limit");
    assert_eq!(bed.topics(), [""; 0]);
}

#[test]
fn interceptors_before_batching_refuse_the_whole_request_at_once() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let rules = "[{expr: 'data.v >= 0', message: 'negative'}, {expr: 'data.v != -1', message: 'minus one'}]";
    ingest
        .put(&bed.path("c/config"), format!("{{interceptors: [{{type: 'validate', config: {{rules: {rules}}}}}]}}"))
        .expect(204);
    let body = samples((0..1500).map(|v| {
        if v == 2 {
            -1
        } else if v == 1400 {
            -2
        } else {
            v
        }
    }));
    let errors = ingest.post(&bed.path("c/data"), body).expect(422).json()["errors"].clone();
    assert_eq!(
        errors,
        json!(["sample 3: data.v: negative", "sample 3: data.v: minus one", "sample 1401: data.v: negative"])
    );
    assert_eq!(published(&bed, "c"), 0);
    assert_eq!(ingest.metric("hvdf_ingest_samples_refused_total", &["INVALID_SAMPLE"]), 1500.0);
}

#[test]
fn each_limit_is_a_413_that_names_it() {
    let bed = Bed::new();
    let limits =
        ["body_bytes=200000", "sample_bytes=1024", "samples_per_request=50", "slices_per_request=3", "channels=2"];
    let ingest =
        limits.iter().fold(bed.command("ingest"), |launch, limit| launch.set(format!("limits.{limit}"))).start();
    let data = bed.path("c/data");
    ingest.put(&bed.path("c/config"), "{collection_period: 10}").expect(204);

    let padded = format!("{{}}{}", " ".repeat(3_000_000));
    assert_refused(ingest.post(&data, &padded), 413, "TOO_LARGE", "200000 bytes");
    let unsized_body = reqwest::blocking::Body::new(std::io::Cursor::new(padded.clone()));
    assert_refused(ingest.request("POST", &data).body(unsized_body).call(), 413, "TOO_LARGE", "200000 bytes");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(padded.as_bytes()).unwrap();
    let bomb = ingest.request("POST", &data).header("content-encoding", "gzip").body(gzip.finish().unwrap());
    assert_refused(bomb.call(), 413, "TOO_LARGE", "decompressed");
    assert_refused(ingest.post(&data, json!({"data": "x".repeat(1024)})), 413, "TOO_LARGE", "1024 bytes");
    assert_refused(ingest.post(&data, "{ts: 1}\n".repeat(51)), 413, "TOO_LARGE", "50 samples");
    assert_refused(ingest.post(&data, samples(0..31)), 413, "TOO_LARGE", "sample 31: ");
    assert_eq!(published(&bed, "c"), 0);
    ingest.post(&data, samples(0..30)).expect(200);

    ingest.post(&bed.path("second/data"), "{}").expect(200);
    assert_refused(ingest.post(&bed.path("third/data"), "{}"), 413, "TOO_LARGE", "limits.channels");
    assert_refused(ingest.put(&bed.path("third/config"), "{}"), 413, "TOO_LARGE", "limits.channels");
    ingest.delete(&bed.path("second")).expect(204);
    ingest.post(&bed.path("third/data"), "{}").expect(200);
}
