//! Settings files, variables and overrides, as their users write them.

use std::time::Duration;

use hvdf_runtime::settings::{Ack, Loaded, Role, Sources};
use hvdf_runtime::{Access, Settings};

fn try_load(file: impl AsRef<[u8]>, environment: &[(&str, &str)], overrides: &[&str]) -> Result<Loaded, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("hvdf.yml");
    std::fs::write(&path, file).unwrap();
    let owned = |(name, value): (&str, &str)| (name.to_owned(), value.to_owned());
    let mut sources = Sources::default();
    sources.file = Some(path);
    sources.environment = environment.iter().copied().map(owned).collect();
    sources.overrides = overrides.iter().map(|setting| owned(setting.split_once('=').unwrap())).collect();
    Settings::load(Role::Server, &sources).map_err(|error| error.to_string())
}

#[track_caller]
fn load(file: impl AsRef<[u8]>, environment: &[(&str, &str)], overrides: &[&str]) -> Loaded {
    try_load(file, environment, overrides).unwrap_or_else(|faults| panic!("{faults}"))
}

/// Asserts that the file is refused with exactly one line for each of `expected`, which starts that line.
#[track_caller]
fn assert_faults(file: &str, expected: &[&str]) {
    let faults = try_load(file, &[], &[]).map(drop).unwrap_err();
    for start in expected {
        assert!(faults.lines().any(|line| line.trim().starts_with(start)), "no `{start}` in {faults}");
    }
    assert_eq!(faults.lines().count(), expected.len() + 1, "{faults}");
}

#[test]
fn each_role_has_its_defaults() {
    let of = |role| {
        let settings = Settings::load(role, &Sources::default()).unwrap().settings;
        (settings.http.port, settings.http.admin_port, settings.ingest.ack)
    };
    assert_eq!(of(Role::Server), (8080, 8081, Ack::Stored));
    assert_eq!(of(Role::Ingest), (8080, 8081, Ack::Queued));
    assert_eq!(of(Role::Query), (8082, 8083, Ack::Queued));
    assert_eq!(of(Role::Writer).1, 0);
}

#[test]
fn a_file_of_the_original_loads() {
    let file = "
http: {port: 9080, adminPort: 9081, bindHost: localhost, rootPath: /api/*, maxThreads: 100}
mongodb: {default_database_uri: 'mongodb://db:27017/series'}
logging:
  level: WARN
  loggers: {com.mongodb.hvdf: DEBUG, org.eclipse.jetty: ERROR}
  console: {enabled: false}
  file: {enabled: true, currentLogFilename: ./log/a.log, archivedLogFilenamePattern: ./log/a-%d.log.gz, timeZone: UTC}
services:
  channel_service:
    {model: DefaultChannelService, allow_unconfigured_channels: false, channel_task_thread_pool_size: 0}
  async_service:
    model: DefaultAsyncService
    service_signature: <generated>
    recovery_poll_time: -1
    failure_recovery_timeout: 1500
";
    let Loaded { settings, warnings, shown, .. } = load(file, &[], &[]);
    assert_eq!((settings.http.port, settings.http.admin_port, &*settings.http.root_path), (9080, 9081, "/api"));
    assert_eq!(settings.feeds_address().database, "series");
    let (channels, work) = (&settings.services.channel_service, &settings.services.async_service);
    assert_eq!((channels.allow_unconfigured_channels, channels.channel_task_thread_pool_size), (false, 0));
    assert_eq!((work.recovery_poll_time, work.failure_recovery_timeout), (None, Some(Duration::from_millis(1500))));
    assert_eq!(work.service_signature, None);
    assert!(shown.contains("hvdf: debug") && shown.contains("type: file") && !shown.contains("console"), "{shown}");
    let warned: Vec<_> = warnings.iter().map(|warning| warning.split(':').next().unwrap()).collect();
    assert_eq!(warned, ["logging.loggers.org.eclipse.jetty", "http.maxThreads", "logging.file.timeZone"]);
}

#[test]
fn a_newer_dropwizard_file_loads_and_takes_overrides_in_either_spelling() {
    let file = "
server:
  applicationContextPath: /app
  rootPath: /v1/
  applicationConnectors: [{type: http, port: 7000, acceptorThreads: 1}]
  adminConnectors: [{type: http, port: 7001}]
  gzip: {enabled: true}
  requestLog: {appenders: [{type: console}]}
metrics: {frequency: 1m, reporters: [{type: log}]}
";
    let Loaded { settings, shown, .. } = load(file, &[], &[]);
    assert_eq!((settings.http.port, settings.http.admin_port, &*settings.http.root_path), (7000, 7001, "/app/v1"));
    assert!(shown.contains("hvdf::request: debug"), "{shown}");
    let http = load(file, &[("HVDF_HTTP__PORT", "1")], &["server.adminConnectors[0].port=2"]).settings.http;
    assert_eq!((http.port, http.admin_port), (1, 2));
}

#[test]
fn a_file_that_asks_for_a_key_store_never_serves_plain_http() {
    let connector = "server: {applicationConnectors: [{type: https, port: 8443, keyStorePath: a.jks}]}";
    assert_faults(connector, &["server.applicationConnectors[0].type: a Java key store cannot be read"]);
    assert_faults("http: {ssl: {keyStore: a.jks}}", &["http.ssl: a Java key store cannot be read"]);
}

#[test]
fn later_sources_win() {
    let file = "{http: {port: 1, adminPort: 2}, writer: {pool: file}, listeners: {webhook_hosts: ['a:1', 'b:2']}}";
    let environment =
        [("HVDF_HTTP__ADMIN_PORT", "3"), ("HVDF_WRITER__POOL", "env"), ("HVDF_LISTENERS__WEBHOOK_HOSTS", "C:3")];
    let settings = load(file, &environment, &["writer.pool=set"]).settings;
    assert_eq!((settings.http.port, settings.http.admin_port, &*settings.writer.pool), (1, 3, "set"));
    assert_eq!(settings.listeners.webhook_hosts, ["c:3"]);
}

#[test]
fn a_later_source_changes_one_item_or_the_whole_list() {
    let file = "
kafka: {brokers: 'a:1,b:2', retention: 3d}
auth: {tokens: [{token: s, access: read, feeds: [a, b]}, {token: t, access: read, feeds: c}]}
";
    let changes = ["kafka.brokers[1]=c:3", "kafka.retention={hours: 1}", "auth.tokens[1].access=write", "auth.tokens="];
    let Settings { kafka, auth, .. } = load(file, &[], &changes).settings;
    assert_eq!((&*kafka.brokers, kafka.retention), ("a:1,c:3", Duration::from_secs(3600)));
    let tokens: Vec<_> = auth.tokens.iter().map(|entry| (&*entry.token, entry.access)).collect();
    assert_eq!(tokens, [("s", Access::Read), ("t", Access::Write)]);

    let Settings { kafka, auth, .. } = load(file, &[], &["kafka.brokers=", "auth.tokens=[]"]).settings;
    assert_eq!((&*kafka.brokers, auth.tokens.len()), ("127.0.0.1:9092", 0));
}

#[test]
fn a_value_of_the_wrong_form_is_never_passed_over() {
    // Without its `$`, a variable is a map with one empty entry.
    let file = "{http: {port: {PORT}}, kafka: {brokers: {BROKERS}, retention: {TIME}}, logging: {loggers: [debug]}}";
    let expected = [
        "http.port.PORT: unknown setting",
        "kafka.brokers.BROKERS: unknown setting",
        "kafka.retention.TIME: unknown setting",
        "logging.loggers: must be a map",
    ];
    assert_faults(file, &expected);
    let overridden = try_load("kafka: {properties: security.protocol=SSL}", &[], &["kafka.properties.linger.ms=1"]);
    assert!(overridden.map(drop).unwrap_err().contains("kafka.properties: must be a map"));
}

#[test]
fn variables_keep_their_value_whatever_it_holds() {
    let file = r#"
# ${IN_A_COMMENT}
http: {port: ${PORT:-9000}, admin_port: ${EMPTY:-${ADMIN}}}
kafka:
  properties:
    sasl.password: ${PASSWORD}
    sasl.username: "a$${b}-${ADMIN}"
"#;
    let settings = load(file, &[("ADMIN", "9001"), ("EMPTY", ""), ("PASSWORD", "{x}: \"y\" #z")], &[]).settings;
    assert_eq!((settings.http.port, settings.http.admin_port), (9000, 9001));
    assert_eq!(settings.kafka.properties["sasl.password"], "{x}: \"y\" #z");
    assert_eq!(settings.kafka.properties["sasl.username"], "a${b}-9001");
    assert_faults("http: {port: ${PORT}}", &["http.port: the variable PORT is not set"]);
    assert_faults("http:\n  port: ${PORT\n", &["http.port: a ${ is not closed"]);
}

#[test]
fn text_that_looks_like_something_else_keeps_its_spelling() {
    for token in ["007", "1e5", "0x1F", "1.10", "true", "+1", "1234567890123456789012345678901234567890"] {
        let entry = format!("[{{token: {token}, access: read, feeds: [007]}}]");
        let by_index = [("TOKEN", token), ("ACCESS", "read"), ("FEEDS", "007")]
            .map(|(name, value)| (format!("HVDF_AUTH__TOKENS__0__{name}"), value));
        let loads = [
            load(format!("auth: {{tokens: {entry}}}"), &[], &[]),
            load("", &[("HVDF_AUTH__TOKENS", &entry)], &[]),
            load("", &by_index.each_ref().map(|(name, value)| (name.as_str(), *value)), &[]),
            load("", &[], &[&format!(r#"auth.tokens=[{{token="{token}",access="read",feeds=["007"]}}]"#)]),
        ];
        for loaded in loads {
            let [entry] = &loaded.settings.auth.tokens[..] else { panic!("{}", loaded.shown) };
            assert_eq!((&*entry.token, entry.access, &*entry.feeds[0]), (token, Access::Read, "007"));
        }
    }
}

#[test]
fn variables_of_others_do_not_stop_a_start() {
    let environment =
        [("HVDF_PORT", "tcp://10.0.0.1:80"), ("HVDF_SERVICE_HOST", "10.0.0.1"), ("HVDF_HTTP_PORT", "9000")];
    let loaded = load("", &environment, &[]);
    assert_eq!(loaded.settings.http.port, 8080);
    assert_eq!(loaded.warnings, ["HVDF_HTTP_PORT: is not a setting; did you mean HVDF_HTTP__PORT?"]);
    let fault = try_load("", &[("HVDF_HTTP__PROT", "1")], &[]).map(drop).unwrap_err();
    assert!(fault.contains("http.prot (from HVDF_HTTP__PROT): unknown setting; did you mean http.port?"), "{fault}");
}

#[test]
fn every_fault_is_reported_at_once_with_its_path() {
    let file = "
http: {port: 70000, adminPrt: 1, rootPath: '/a b', admin_port: 2, adminPort: 3, tls: {cert: a.pem}}
mongodb: {default_database_uri: 'db:27017'}
kafak: {brokers: a}
kafka: {partitions: [1], retention: soon, properties: {no.such.property: 1}}
writer: 3
auth: {tokens: [{token: t, access: root}]}
logging: {level: loud, appenders: [{type: file}, {type: fax, number: 1}]}
";
    let expected = [
        "http.port: must be a whole number from 0 to 65535",
        "http.adminPrt: unknown setting; did you mean http.admin_port?",
        "http.rootPath: must be a path",
        "http.adminPort: is given twice, first as http.admin_port",
        "http.tls.key: is required",
        "mongodb.default_database_uri: must be a connection string",
        "kafak.brokers: unknown setting; did you mean kafka.brokers?",
        "kafka.partitions: cannot be a list",
        "kafka.retention: must be milliseconds",
        "kafka.properties.no.such.property: librdkafka refuses it",
        "writer: must be a map",
        "auth.tokens[0].access: must be one of read, write, admin",
        "auth.tokens[0].feeds: is required",
        "logging.level: must be one of",
        "logging.appenders[0].currentLogFilename: is required",
        "logging.appenders[1].type: must be one of console, file, syslog",
    ];
    assert_faults(file, &expected);
}

#[test]
fn kafka_properties_cannot_break_the_guarantee() {
    let harmful = "acks=1 request.required.acks=0 topic.acks=1 enable.idempotence=false enable.auto.commit=true \
        auto.commit.enable=true enable.auto.offset.store=true auto.offset.reset=latest topic.auto.offset.reset=earliest \
        isolation.level=read_uncommitted allow.auto.create.topics=true group.id=mine partitioner=random \
        transactional.id=t";
    for property in harmful.split(' ') {
        let (name, value) = property.split_once('=').unwrap();
        assert_faults(&format!("kafka: {{properties: {{{name}: {value}}}}}"), &[&format!("kafka.properties.{name}: ")]);
        let variable = format!("HVDF_KAFKA__PROPERTIES__{}", name.to_uppercase().replace('.', "_"));
        assert!(try_load("", &[(&variable, value)], &[]).is_err(), "{variable}");
    }
    let harmless = load("kafka: {properties: {acks: ALL, session: {timeout.ms: 6000}}}", &[], &[]).settings;
    assert_eq!(Vec::from_iter(harmless.kafka.properties), [("session.timeout.ms".into(), "6000".into())]);
}

#[test]
fn a_schema_registry_is_a_url_or_a_map_and_its_password_is_never_shown() {
    let as_map = "kafka: {schema_registry: {url: 'https://registry/api/', username: ann}}";
    for loaded in [
        load("kafka: {schema_registry: 'https://ann:s3cret%2F@registry/api'}", &[], &[]),
        load(as_map, &[("HVDF_KAFKA__SCHEMA_REGISTRY__PASSWORD", "s3cret/")], &[]),
    ] {
        assert!(!format!("{}{:?}", loaded.shown, loaded.settings.kafka).contains("s3cret"), "{}", loaded.shown);
        let registry = loaded.settings.kafka.schema_registry.unwrap();
        assert_eq!(registry.url, "https://registry/api");
        assert_eq!((registry.username.as_deref(), registry.password.as_deref()), (Some("ann"), Some("s3cret/")));
    }
    assert_faults("kafka: {schema_registry: 'registry:8081'}", &["kafka.schema_registry: must be a URL"]);
    assert_faults("kafka: {schema_registry: {username: ann}}", &["kafka.schema_registry: needs a url"]);
    assert_faults("kafka: {schema_registry: {url: 'http://r', user: ann}}", &["kafka.schema_registry.user: unknown"]);
}

#[test]
fn secrets_are_never_shown() {
    let file = "
mongodb: {default_database_uri: 'mongodb://ann:s3cret@db/hvdf?authMechanismProperties=SERVICE_NAME:s3cret&authMechanism=SCRAM-SHA-1'}
services: {async_service: {database_uri: 'mongodb://ann:s3cret@db2'}}
kafka: {properties: {sasl.username: ann, sasl.password: s3cret, ssl.key.password: s3cret}}
auth: {tokens: [{token: s3cret, access: admin, feeds: '*'}]}
";
    let shown = load(file, &[], &[]).shown;
    assert!(!shown.contains("s3cret") && shown.contains("mongodb://ann:<hidden>@db/hvdf?"), "{shown}");
    for uri in ["mongodb://ann:s3cret/x@db", "mongodb://ann:s3cret?x@db", "mongo://ann:s3cret@db", "ann:s3cret@db"] {
        let fault = try_load("", &[], &[&format!("mongodb.default_database_uri={uri}")]).map(drop).unwrap_err();
        assert!(!fault.contains("s3cret"), "{fault}");
    }
}

#[test]
fn what_is_shown_loads_as_the_same_settings() {
    let file = "
kafka: {retention: {days: 1, hours: 12}, brokers: ['a:1', '[::1]:2'], properties: {client.id: '007'}}
limits: {body_bytes: 2MiB, client_timeout: 1m 30s}
logging:
  loggers: {hvdf_writer.store: {level: debug}}
  appenders:
    - {type: console, layout: {type: json}, threshold: WARN}
    - {type: file, currentLogFilename: log/a.log, maxFileSize: 10MB}
    - {type: syslog, facility: local3}
";
    let first = load(file, &[], &[]);
    assert_eq!(first.settings.kafka.retention, Duration::from_secs(36 * 3600));
    assert_eq!((first.settings.limits.body_bytes, first.settings.limits.client_timeout.as_secs()), (2 << 20, 90));
    let second = load(&first.shown, &[], &[]);
    assert_eq!(second.shown, first.shown);
    assert_eq!(second.settings.kafka.properties["client.id"], "007");
    assert_eq!(second.warnings, [""; 0]);
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = "# température\r\nHTTP:\r\n  Port: 9000\r\nservices:\r\n  async_service: {service_signature: é}\r\n";
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let json =
        "{\n\t\"http\":{\"port\":9000},\n\t\"services\":{\"async_service\":{\"service_signature\":\"\\u00e9\"}}\n}";
    let saved = [
        format!("\u{feff}{text}").into_bytes(),
        utf16(&format!("\u{feff}{text}")),
        utf16(text),
        text.chars().map(|character| character as u8).collect(),
        json.into(),
        format!("```json\n// ports\n{}\n```", json.replace("9000", "9000.0")).into(),
        text.replace(": ", ":\u{a0}").replace("  ", "\u{a0}\u{a0}").into(),
    ];
    for file in saved {
        let settings = load(file, &[], &[]).settings;
        assert_eq!(settings.http.port, 9000);
        assert_eq!(settings.services.async_service.service_signature.as_deref(), Some("é"));
    }
    let escaped = load(r#"{"kafka": {"properties": {"sasl.password": "\ud83d\ude00 \\ud83d\\ude00"}}}"#, &[], &[]);
    assert_eq!(escaped.settings.kafka.properties["sasl.password"], r"😀 \ud83d\ude00");
    assert!(try_load("http:\n\tport: 1", &[], &[]).map(drop).unwrap_err().contains("spaces, not tabs"));
}

#[test]
fn without_tokens_only_loopback_is_served() {
    assert_faults("http: {host: 0.0.0.0}", &["http.host: 0.0.0.0 is not a loopback address"]);
    assert_faults("{http: {admin_host: '::'}, auth: {tokens: []}}", &["http.admin_host: :: is not a loopback address"]);
    load("http: {host: '[::1]'}", &[], &[]);
    load("{http: {host: 0.0.0.0}, auth: {open: true}}", &[], &[]);
    load("{http: {host: 0.0.0.0}, auth: {tokens: [{token: t, access: read, feeds: a}]}}", &[], &[]);
}
