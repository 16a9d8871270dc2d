//! `hvdf dev`, from its first start to Ctrl-C and back.

use std::net::TcpListener;
use std::path::Path;

use hvdf_local::port_is_free;

use crate::harness::*;

fn dev(dir: &Path) -> Launch {
    Launch::new(&["dev", "--dir"]).arg(dir).set("http.port=0").set("http.admin_port=0")
}

/// What follows `label` on its line of the greeting.
fn printed(hvdf: &Hvdf, label: &str) -> String {
    hvdf.await_log("Ctrl-C stops");
    hvdf.log().lines().find_map(|line| line.strip_prefix("  ")?.strip_prefix(label)).unwrap().trim().to_owned()
}

fn service_ports(hvdf: &Hvdf) -> [u16; 2] {
    ["Kafka", "MongoDB"].map(|label| printed(hvdf, label).rsplit(':').next().unwrap().parse().unwrap())
}

#[test]
fn dev_serves_stops_whole_and_finds_its_data_again() {
    let dir = scratch_dir();
    let first = dev(dir.path()).start();
    let curl = printed(&first, "curl");
    let (url, sample) = curl.split_once(" -d ").unwrap();
    let path = url.strip_prefix(&first.url).unwrap();
    first.post(path, sample.trim_matches('\'')).expect(200);
    let stored = first.get(path).expect(200).containing("web1").json();

    let rival = dev(dir.path()).output();
    assert!(!rival.status.success() && rival.stderr.contains("another folder with --dir"), "{rival:?}");

    let ports = service_ports(&first);
    assert!(!ports.into_iter().any(port_is_free));
    first.signal(Signal::INT);
    assert!(first.wait(DEADLINE).unwrap().success());
    assert!(ports.into_iter().all(port_is_free));

    // With the last run's ports taken, the data must come up on others.
    let _taken = ports.map(|port| TcpListener::bind(("127.0.0.1", port)));
    let second = dev(dir.path()).start();
    let new_ports = service_ports(&second);
    assert!(new_ports.iter().all(|port| !ports.contains(port)));
    assert_eq!(second.get(path).expect(200).json(), stored);
    second.post(path, json!({"source": "web2"})).expect(200);
    assert_eq!(second.get(path).array().len(), 2);

    second.signal(Signal::KILL);
    eventually("the services to die with their parent", || new_ports.into_iter().all(port_is_free).then_some(()));
}

#[test]
fn a_taken_http_port_gets_advice() {
    let (dir, taken) = (scratch_dir(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    let output = dev(dir.path()).set(format!("http.port={port}")).output();
    assert!(!output.status.success());
    assert!(output.stderr.contains(&format!("port {port} is taken")) && output.stderr.contains("--set http.port="));
}

#[test]
fn missing_tools_are_all_named_with_advice() {
    let dir = scratch_dir();
    let empty = dir.path().join("empty");
    let output = dev(dir.path()).env("PATH", &empty).env("XDG_CACHE_HOME", &empty).output();
    assert!(!output.status.success());
    assert!(output.stderr.contains("Java 17 or newer") && output.stderr.contains("`mongod`"), "{output:?}");
}

#[test]
fn services_that_the_settings_name_are_used_and_not_started() {
    let (bed, dir) = (Bed::new(), scratch_dir());
    let hvdf = bed.command("dev").arg("--dir").arg(dir.path()).start();
    hvdf.post(&bed.path("cpu/data"), json!({"ts": 1})).expect(200);
    assert_eq!(bed.count("cpu"), 1);
    assert!(!dir.path().join("kafka").exists() && !dir.path().join("mongodb").exists());
}
