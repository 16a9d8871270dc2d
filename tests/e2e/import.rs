//! `hvdf import` and the simulator, as commands against a running server.

use std::path::Path;

use crate::formats::{gzip, stored};
use crate::harness::*;

fn import(bed: &Bed, server: &Hvdf, channel: &str, flags: &[&str]) -> Launch {
    let target = if channel.is_empty() { bed.feed.clone() } else { format!("{}/{channel}", bed.feed) };
    Launch::new(&[&["import", &target, "--url", &server.url], flags].concat())
}

#[track_caller]
fn succeeded(output: Output) -> Output {
    assert!(output.status.success(), "{}", output.stderr);
    output
}

#[track_caller]
fn failed(output: Output, parts: &[&str]) {
    assert_eq!(output.status.code(), Some(1), "{}", output.stdout);
    assert!(parts.iter().all(|part| output.stderr.contains(part)), "{}", output.stderr);
}

fn name(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn the_last_row_settles_the_dates_and_a_second_run_stores_nothing_twice() {
    const ROWS: usize = 12_000;
    let bed = Bed::new();
    let server = bed.server();
    // Equal rows fill whole requests, and only the last row shows that the day comes first.
    let table = format!("Date;v\r\n{}13/04/2024 00:00;2,5\r\n", "03/04/2024 00:00;1.234\r\n".repeat(ROWS));
    let file = bed.file("readings.csv.gz", gzip(table.as_bytes()));
    for expected in [
        "loaded 12001 samples, from 2024-04-03T00:00:00Z to 2024-04-13T00:00:00Z",
        "loaded 0 samples; 12001 samples were sent before",
    ] {
        let output = succeeded(import(&bed, &server, "c", &[name(&file), "--source", "a"]).output());
        assert!(output.stdout.contains(expected), "{}", output.stdout);
        let samples = stored(&bed, &server, "c");
        assert_eq!(samples.as_array().unwrap().len(), ROWS + 1);
        assert_eq!(samples[0], json!({"ts": 1_712_102_400_000_i64, "source": "a", "data": {"v": 1234}}));
    }
}

#[test]
fn again_loads_what_was_sent_before_and_its_label_stores_nothing_twice() {
    let bed = Bed::new();
    let server = bed.server();
    let file = bed.file("row.csv", "ts,v\n1,1\n");
    let run = |flags: &[&str]| succeeded(import(&bed, &server, "c", &[flags, &[name(&file)]].concat()).output());
    run(&[]);
    let samples = server.get(&bed.path("c/data?order=asc")).expect(200).array();
    server.delete(&bed.path(&format!("c/data/{}", samples[0]["_id"].as_str().unwrap()))).expect(204);
    eventually_eq("the delete", 0, || bed.count("c"));
    let repeated = run(&[]).stdout;
    assert!(
        repeated.contains("loaded 0 samples; 1 sample was sent before") && repeated.contains("--again"),
        "{repeated}"
    );
    assert_eq!(bed.count("c"), 0);

    let anew = run(&["--again"]);
    assert!(anew.stdout.contains("loaded 1 sample, from"), "{}", anew.stdout);
    let labelled = anew.stderr.split_whitespace().find(|word| word.starts_with("--again=")).unwrap();
    assert!(run(&[labelled]).stdout.contains("loaded 0 samples"));
    assert_eq!(bed.count("c"), 1);
}

#[test]
fn a_dry_run_shows_what_a_real_one_stores_whatever_the_channels_input() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), "{input: {records: 'payload', ts_field: 'at', precision: 's'}}").expect(204);
    let file = bed.file("meter.csv", "Datum;Uhrzeit;kWh;version\n14.03.2024;06:00;1,5;1.10\n14.03.2024;24:00;NA;1.9\n");
    let command = import(&bed, &server, "c", &[name(&file), "--ts-field", "Datum"]);
    let dry = succeeded(command.clone().arg("--dry-run").output());
    for part in [
        "CSV with 2 samples, from 2024-03-14T06:00:00Z to 2024-03-15T00:00:00Z",
        "time (2), from \"Datum\" and \"Uhrzeit\"",
        "data.kWh      number (1), text (1)",
        r#"{"ts":1710396000000,"data":{"kWh":1.5,"version":1.1}}"#,
    ] {
        assert!(dry.stdout.contains(part), "{}", dry.stdout);
    }
    assert!(dry.stderr.contains("--missing=NA") && dry.stderr.contains("--text=version"), "{}", dry.stderr);
    failed(Launch::new(&["import", "--dry-run", name(&file)]).output(), &["--ts-field", "nothing would be loaded"]);

    succeeded(command.arg("--missing=NA").arg("--text=version").output());
    let expected = json!([
        {"ts": 1_710_396_000_000_i64, "data": {"kWh": 1.5, "version": "1.10"}},
        {"ts": 1_710_460_800_000_i64, "data": {"version": "1.9"}},
    ]);
    assert_eq!(stored(&bed, &server, "c"), expected);
}

#[test]
fn the_advice_for_an_envelope_loads_it() {
    let bed = Bed::new();
    let server = bed.server();
    let file = bed.file("answer.json", r#"{"page": 1, "data": [{"time": 1, "v": 2}, {"time": 3, "v": 4}]}"#);
    let command = import(&bed, &server, "c", &[name(&file), "--ts-field", "time"]);
    failed(command.output(), &["the array \"data\"", "--records=data"]);
    succeeded(command.arg("--records=data").output());
    assert_eq!(stored(&bed, &server, "c"), json!([{"ts": 1, "data": {"v": 2}}, {"ts": 3, "data": {"v": 4}}]));
}

#[test]
fn an_import_that_was_killed_is_completed_by_running_it_again() {
    const ROWS: u64 = 30_000;
    let bed = Bed::new();
    let server = bed.server();
    let rows: String = (0..ROWS).map(|row| format!("{{ts: {row}, data: {{v: 1}}}}\n")).collect();
    let command = import(&bed, &server, "c", &[name(&bed.file("rows.ndjson", rows))]);
    let first = command.spawn();
    eventually("the first samples", || (bed.count("c") > 0).then_some(()));
    first.kill();
    succeeded(command.output());
    assert_eq!(bed.count("c"), ROWS);
}

#[test]
fn an_import_waits_for_a_writer_and_for_room() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &["ingest.wait_timeout=200ms"]);
    ingest.put(&bed.path("c/config"), "{max_backlog: 1}").expect(204);
    let command = import(&bed, &ingest, "c", &[name(&bed.file("rows.csv", "ts,v\n1,1\n2,2\n"))]).spawn();
    command.await_log("waiting: the samples are queued");
    // Each try adds to the backlog, until the import is turned away too.
    eventually("a full backlog", || (ingest.metric("hvdf_http_requests_total", &["429"]) > 0.0).then_some(()));
    let _writer = bed.start("writer", &[]);
    assert!(command.wait(DEADLINE).is_some_and(|status| status.success()), "{}", command.log());
    assert_eq!(bed.count("c"), 2);
}

#[test]
fn a_bad_row_stops_every_file_unless_it_is_skipped() {
    let bed = Bed::new();
    let server = bed.server();
    let (good, bad) = (bed.file("good.csv", "ts,v\n1,1\n"), bed.file("bad.csv", "v,ts\n2,2\n3,never\n4,4\n"));
    let command = import(&bed, &server, "c", &[name(&good), name(&bad)]);
    failed(
        command.output(),
        &["bad.csv: line 3, column 2: ts must be a time", "nothing was loaded", "--skip-bad-rows"],
    );
    assert_eq!(stored(&bed, &server, "c"), json!([]));

    let output = succeeded(command.arg("--skip-bad-rows").output());
    assert!(
        output.stdout.contains("skipped 1 bad row") && output.stdout.contains("in all: 3 samples"),
        "{}",
        output.stdout
    );
    assert_eq!(bed.count("c"), 3);
}

#[test]
fn a_row_that_the_channel_refuses_is_named_by_its_line() {
    let bed = Bed::new();
    let server = bed.server();
    let positive =
        "{interceptors: [{type: 'validate', config: {rules: [{expr: 'data.v > 0', message: 'v is too low'}]}}]}";
    server.put(&bed.path("c/config"), positive).expect(204);
    let command = import(&bed, &server, "c", &[name(&bed.file("rows.csv", "Title\n\nts,v\n1,1\n2,-1\n"))]);
    failed(command.output(), &["line 5: ", "v is too low", "No sample of"]);
    succeeded(command.arg("--skip-bad-rows").output());
    assert_eq!(stored(&bed, &server, "c"), json!([{"ts": 1, "data": {"v": 1}}]));
}

#[test]
fn standard_input_is_read_in_the_format_that_it_has() {
    let bed = Bed::new();
    let server = bed.server();
    let points = b"cpu,host=a v=1i 1700000000\nmem,host=a v=2i 1700000000\n";
    failed(import(&bed, &server, "c", &[]).output_with_stdin(points), &["would be mixed"]);
    succeeded(import(&bed, &server, "", &["-", "--precision", "s"]).output_with_stdin(points));
    let point = json!({"ts": 1_700_000_000_000_i64, "source": "host=a", "tags": {"host": "a"}, "data": {"v": 2}});
    assert_eq!(stored(&bed, &server, "mem"), json!([point]));

    let records = br#"[{"series": "a", "date": "2000-01-01 09:00", "rate": 2.0}]"#;
    failed(import(&bed, &server, "flat", &[]).output_with_stdin(records), &["--ts-field"]);
    let flags = ["--ts-field", "date", "--source-field", "series", "--tz", "+01:00"];
    succeeded(import(&bed, &server, "flat", &flags).output_with_stdin(records));
    assert_eq!(
        stored(&bed, &server, "flat"),
        json!([{"ts": 946_713_600_000_i64, "source": "a", "data": {"rate": 2.0}}])
    );
}

#[test]
fn what_is_doubtful_gets_a_hint() {
    let bed = Bed::new();
    let server = bed.server();
    failed(import(&bed, &server, "c", &[]).output_with_stdin(b"date,v\n03/04/2024,1"), &["--ts-format=dmy"]);
    let output =
        succeeded(import(&bed, &server, "c", &[]).output_with_stdin(b"time,v\n1700000000,1\n1700000001,12 \xB0C"));
    for hint in ["--precision s", "read as windows-1252", "such as \"12 °C\" on line 3"] {
        assert!(output.stderr.contains(hint), "{}", output.stderr);
    }
}

#[test]
fn a_token_is_sent_and_a_wrong_address_is_named() {
    let bed = Bed::new();
    let server = bed.start("server", &["auth.tokens=[{token: a-token-for-writing, access: write, feeds: ['*']}]"]);
    let file = bed.file("rows.csv", "ts,v\n1,1\n");
    failed(import(&bed, &server, "c", &[name(&file)]).output(), &["401"]);
    succeeded(import(&bed, &server, "c", &[name(&file), "--token", "a-token-for-writing"]).output());
    assert_eq!(bed.count("c"), 1);
    server.kill();
    failed(import(&bed, &server, "c", &[name(&file)]).output(), &[&server.url, "is hvdf running there?"]);
}

#[test]
fn the_simulator_fills_servers_load() {
    // Its feed has a fixed name, so the samples go to a MongoDB that no other test or run shares.
    let bed = Bed::on(Services::new().with_mongo(&[]));
    let server = bed.server();
    let flags = ["--servers", "2", "--days", "1", "--period", "3600", "--url", &server.url];
    let output = succeeded(Launch::new(&[&["server-monitoring-simulator"], &flags[..]].concat()).output());
    assert!(output.stdout.contains("48 samples"), "{}", output.stdout);
    let samples = server.get("/feed/servers/load/data?source=server1&range=90000000").expect(200).array();
    assert_eq!(samples.len(), 24);
    assert_eq!(samples[0]["ts"].as_i64().unwrap() - samples[1]["ts"].as_i64().unwrap(), 3_600_000);
    assert!(samples.iter().all(|sample| sample["data"]["load"].as_u64().unwrap() < 100));
}
