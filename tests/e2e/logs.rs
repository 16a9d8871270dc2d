//! Log levels, formats and appenders, and the request log.

use std::fs;
use std::net::UdpSocket;

use crate::harness::*;

fn ping(hvdf: &Hvdf, request_id: &str) -> Reply {
    hvdf.admin.request("GET", "/ping?p=secret").header("x-request-id", request_id).call().expect(200)
}

#[test]
fn a_loggers_level_changes_while_the_service_runs() {
    let bed = Bed::new();
    let query = bed.start("query", &["logging.level=WARN"]);
    let set_level = |params: &str| query.admin.post(&format!("/tasks/log-level?{params}"), "");
    ping(&query, "before");
    assert_eq!(set_level("logger=hvdf.request&level=DEBUG").expect(200).json()["hvdf::request"], "debug");
    ping(&query, "during");
    assert_eq!(set_level("logger=hvdf::request").expect(200).json(), json!({"root": "warn"}));
    ping(&query, "after");
    set_level("logger=ROOT&level=loud").expect(400).containing("off, error, warn, info");
    query.admin.post("/tasks/no-such-task", "").expect(404).containing("log-level");

    query.stop();
    let logged = ["before", "during", "after", "has started"].map(|text| query.log().contains(text));
    assert_eq!(logged, [false, true, false, false], "{}", query.log());
}

#[test]
fn requests_are_logged_as_json_under_the_id_in_their_answer() {
    let bed = Bed::new();
    let appenders = "logging.appenders=[{type: console, layout: {type: json}}]";
    let query = bed.start("query", &[appenders, "logging.loggers.hvdf::request=debug"]);
    assert_eq!(ping(&query, "from-the-gateway").header("x-request-id"), Some("from-the-gateway"));
    let made_id = ping(&query, "not \"plain\"").header("x-request-id").unwrap().to_owned();
    query.get("/nowhere").expect(404);
    query.stop();

    let log = query.log();
    let lines = log.lines().filter(|line| !line.starts_with("hvdf query: "));
    let events: Vec<Value> = lines.map(|line| serde_json::from_str(line).expect(line)).collect();
    let requests: Vec<_> = events.iter().filter(|event| event["target"] == "hvdf::request").collect();
    assert_eq!((&requests[0]["request_id"], &requests[1]["request_id"]), (&json!("from-the-gateway"), &json!(made_id)));
    let fields = ["method", "path", "status", "error"].map(|name| requests[2][name].clone());
    assert_eq!(json!(fields), json!(["GET", "/nowhere", 404, "NOT_FOUND"]));
    assert!(!log.contains("secret") && !log.contains("plain"));
}

#[test]
fn files_are_rotated_and_syslog_gets_what_passes_its_threshold() {
    let (bed, folder) = (Bed::new(), scratch_dir());
    let syslog = UdpSocket::bind("127.0.0.1:0").unwrap();
    syslog.set_read_timeout(Some(DEADLINE)).unwrap();
    let settings = "
logging:
  loggers: {hvdf::request: DEBUG}
  appenders:
    - type: file
      currentLogFilename: ${LOGS}/hvdf.log
      archivedLogFilenamePattern: ${LOGS}/hvdf-%i.log.gz
      archivedFileCount: 2
      maxFileSize: 1KiB
    - {type: syslog, host: 127.0.0.1, port: ${SYSLOG_PORT}, facility: local3, threshold: INFO}
";
    let launch = bed.command("query").arg(bed.file("hvdf.yml", settings)).env("LOGS", folder.path());
    let query = launch.env("SYSLOG_PORT", syslog.local_addr().unwrap().port().to_string()).start();
    (0..40).for_each(|number| drop(ping(&query, &format!("ping-{number}"))));
    query.stop();

    let sizes = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len());
    assert_eq!(sizes.map(|size| (1..=1024).contains(&size)).collect::<Vec<_>>(), [true; 3]);
    assert!(fs::read_to_string(folder.path().join("hvdf.log")).unwrap().contains("stopped"));
    assert!(!query.log().contains("stopped"), "the list replaces the console");

    let (mut datagram, mut message) = ([0; 4096], String::new());
    while !message.ends_with("stopped") {
        let length = syslog.recv(&mut datagram).unwrap();
        message = String::from_utf8_lossy(&datagram[..length]).into_owned();
        assert!(!message.contains("ping-"), "{message}");
    }
    assert!(message.starts_with("<158>") && message.contains(&format!(" hvdf[{}]: ", query.pid())), "{message}");
}
