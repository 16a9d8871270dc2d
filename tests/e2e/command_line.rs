//! Help, completions, `check`, and starts that cannot work.

use crate::harness::*;

const COMMANDS: [&str; 9] =
    ["dev", "server", "ingest", "writer", "query", "check", "import", "server-monitoring-simulator", "completions"];

#[track_caller]
fn stdout_of(launch: Launch) -> String {
    let output = launch.output();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

#[test]
fn every_command_has_help_and_completions() {
    assert_eq!(stdout_of(Launch::new(&["--version"])), format!("hvdf {}\n", env!("CARGO_PKG_VERSION")));
    let scripts = ["bash", "zsh", "fish"].map(|shell| stdout_of(Launch::new(&["completions", shell])));
    for command in COMMANDS {
        assert!(stdout_of(Launch::new(&[command, "--help"])).contains(&format!("Usage: hvdf {command}")));
        assert!(scripts.iter().all(|script| script.contains(command)), "{command}");
    }
    assert_eq!(Launch::new(&["serve"]).output().status.code(), Some(2));
}

#[test]
fn check_prints_the_settings_in_effect_without_their_secrets() {
    let folder = scratch_dir();
    let file = folder.path().join("hvdf.yml");
    let settings = "
http: {port: ${PORT:-9000}, adminPort: 1, maxThreads: 8}
writer: {pool: file}
auth: {tokens: [{token: '${TOKEN}', access: read, feeds: [a]}]}
";
    std::fs::write(&file, settings).unwrap();
    let launch = Launch::new(&["check"]).arg(&file).env("TOKEN", "0012345").env("HVDF_PORT", "tcp://10.0.0.1:80");
    let output =
        launch.env("HVDF_HTTP__ADMIN_PORT", "9001").env("HVDF_WRITER__POOL", "env").set("writer.pool=flag").output();
    assert!(output.status.success(), "{output:?}");
    for line in ["  port: 9000", "  admin_port: 9001", "  pool: flag", "  - token: <hidden>"] {
        assert!(output.stdout.lines().any(|shown| shown == line), "no `{line}` in {}", output.stdout);
    }
    assert!(!output.stdout.contains("12345"));
    assert_eq!(output.stderr, "warning: http.maxThreads: has no effect outside a JVM\n");
}

#[test]
fn the_example_file_is_valid_and_the_manual_has_every_setting() {
    let example = Launch::new(&["check", concat!(env!("CARGO_MANIFEST_DIR"), "/examples/hvdf.yml")]);
    let output = example.env("ADMIN_TOKEN", "a").env("SENSOR_TOKEN", "b").output();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");

    let manual = include_str!("../../docs/settings.md");
    for line in stdout_of(Launch::new(&["check"])).lines() {
        let name = line.trim_start_matches([' ', '-']).split(':').next().unwrap();
        assert!(["`", "."].iter().any(|end| manual.contains(&format!("{name}{end}"))), "the manual lacks {name}");
    }
}

#[test]
fn a_start_with_bad_settings_names_them_all() {
    let output = Launch::new(&["server"])
        .set("http.prot=1")
        .set("kafka.properties.acks=1")
        .env("HVDF_INGEST__ACK", "x")
        .output();
    assert_eq!(output.status.code(), Some(1));
    for fault in ["did you mean http.port?", "acks (from --set): must stay all", "(from HVDF_INGEST__ACK): must be"] {
        assert!(output.stderr.contains(fault), "{output:?}");
    }
    assert!(Launch::new(&["query", "no-such.yml"]).output().stderr.contains("no-such.yml: cannot be read"));
}

#[test]
fn a_taken_port_says_what_to_do() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let output = Bed::new().command("ingest").set(format!("http.port={}", taken.local_addr().unwrap().port())).output();
    assert!(!output.status.success() && output.stderr.contains("--set http.port=PORT"), "{output:?}");
}
