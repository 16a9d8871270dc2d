//! TLS for HTTP, and TLS with a login towards a real Kafka and a real MongoDB.

use bson::doc;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::harness::*;

const PASSWORD: &str = "s3cret-pw";

/// An authority, and its certificate for this machine: `ca`, `cert`, `key`, and the last two together as `both`.
struct Certificates(TempDir);

impl Certificates {
    fn new() -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let names = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        let (cert, key) = (names.signed_by(&key, &authority).unwrap().pem(), key.serialize_pem());
        let certificates = Self(scratch_dir());
        for (name, pem) in [("ca", authority.pem()), ("both", format!("{key}{cert}")), ("cert", cert), ("key", key)] {
            std::fs::write(certificates.path(name), pem).unwrap();
        }
        certificates
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }
}

/// Configures a channel, stores a sample in it and reads it back, which takes every kind of client that hvdf has.
#[track_caller]
fn assert_round_trip(bed: &Bed, server: &Hvdf, channel: &str) {
    server.await_ready();
    server.put(&bed.path(&format!("{channel}/config")), "{}").expect(204);
    let path = bed.path(&format!("{channel}/data"));
    server.post(&path, "{ts: 7}").expect(200);
    assert_eq!(server.get(&path).expect(200).json()[0]["ts"], 7);
    assert!(!server.log().contains(PASSWORD));
}

#[track_caller]
fn assert_unhealthy(hvdf: &Hvdf, dependency: &str, cause: &str) {
    let names_cause = |health: &Reply| health.json()[dependency]["message"].to_string().contains(cause);
    let health = eventually(cause, || Some(hvdf.admin.get("/healthcheck").expect(500)).filter(names_cause));
    assert!(!health.text.contains(PASSWORD) && !hvdf.log().contains(PASSWORD));
}

#[test]
fn the_api_speaks_https() {
    let (bed, certificates) = (Bed::new(), Certificates::new());
    let launch = bed.command("server").set(format!("http.tls.cert={}", certificates.path("cert")));
    let mismatched = launch.clone().set(format!("http.tls.key={}", Certificates::new().path("key"))).output();
    assert!(mismatched.stderr.contains("http.tls.key"), "{mismatched:?}");

    let server = launch.set(format!("http.tls.key={}", certificates.path("key"))).start();
    let authority = std::fs::read(certificates.path("ca")).unwrap();
    let client = reqwest::blocking::Client::builder().no_proxy().timeout(DEADLINE);
    let client = client.add_root_certificate(reqwest::Certificate::from_pem(&authority).unwrap()).build().unwrap();
    let url = format!("https://{}{}", server.address(), bed.path("cpu/data"));
    assert!(url.starts_with(&server.url));
    let samples = json!((0..20_000).map(|ts| json!({"ts": ts})).collect::<Vec<_>>());
    client.post(&url).body(samples.to_string()).call().expect(200);
    assert_eq!(client.get(format!("{url}?limit=20000")).call().expect(200).array().len(), 20_000);
    assert!(client.get(url.replace("https:", "http:")).try_call().is_err());
}

#[test]
fn kafka_is_reached_over_tls_with_plain_and_with_scram() {
    let (certificates, port) = (Certificates::new(), free_port().unwrap());
    let bed = Bed::on(Services::new().with_kafka(|kafka| {
        kafka.listeners.push(format!("SASL_SSL://127.0.0.1:{port}"));
        let module = |name: &str, options: &str| format!("org.apache.kafka.common.security.{name} required {options};");
        let properties = [
            ("listener.security.protocol.map", "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL".into()),
            ("ssl.keystore.type", "PEM".into()),
            ("ssl.keystore.location", certificates.path("both")),
            ("sasl.enabled.mechanisms", "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512".into()),
            (
                "listener.name.sasl_ssl.plain.sasl.jaas.config",
                module("plain.PlainLoginModule", &format!("user_ann=\"{PASSWORD}\"")),
            ),
            ("listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config", module("scram.ScramLoginModule", "")),
            ("listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config", module("scram.ScramLoginModule", "")),
        ];
        kafka.properties.extend(properties.map(|(name, value)| (name.into(), value)));
        for bits in [256, 512] {
            kafka
                .format_args
                .extend(["--add-scram".into(), format!("SCRAM-SHA-{bits}=[name=ann,password={PASSWORD}]")]);
        }
    }));
    let launch = |command: &str, mechanism: &str| {
        bed.command(command)
            .set(format!("kafka.brokers=127.0.0.1:{port}"))
            .set("kafka.properties.security.protocol=SASL_SSL")
            .set(format!("kafka.properties.ssl.ca.location={}", certificates.path("ca")))
            .set(format!("kafka.properties.sasl.mechanism={mechanism}"))
            .set("kafka.properties.sasl.username=ann")
            .env("HVDF_KAFKA__PROPERTIES__SASL_PASSWORD", PASSWORD)
    };
    let stranger = Certificates::new();
    let refused = [
        launch("ingest", "SCRAM-SHA-512").set("kafka.properties.sasl.username=bob").start(),
        launch("ingest", "PLAIN").set(format!("kafka.properties.ssl.ca.location={}", stranger.path("ca"))).start(),
    ];
    std::thread::scope(|scope| {
        for (ingest, cause) in refused.iter().zip(["Authentication failed", "certificate"]) {
            scope.spawn(move || assert_unhealthy(ingest, "kafka", cause));
        }
        for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
            let server = launch("server", mechanism).start();
            assert_round_trip(&bed, &server, mechanism);
            assert!(server.stop().success());
        }
    });
}

#[test]
fn mongodb_is_reached_over_tls_with_scram() {
    let certificates = Certificates::new();
    let (ca, both) = (certificates.path("ca"), certificates.path("both"));
    let tls = ["--tlsMode", "requireTLS", "--tlsCertificateKeyFile", &both, "--tlsCAFile", &ca];
    let login = ["--tlsAllowConnectionsWithoutCertificates", "--auth"];
    let bed = Bed::on(Services::new().with_mongo(&[&tls[..], &login].concat()));
    let uri = |user: &str| {
        let server = bed.services.mongo_uri.replace("://", &format!("://{user}"));
        format!("{server}/{}?tls=true&tlsCAFile={}", bed.metadata, encode(&ca))
    };
    // Until it has a user, MongoDB lets a local client make one.
    let user = doc! {"createUser": "ann", "pwd": PASSWORD, "roles": ["readWriteAnyDatabase"]};
    block_on(async { mongodb::Client::with_uri_str(uri("")).await?.database("admin").run_command(user).await })
        .unwrap();

    let start = |command: &str, user: &str| {
        let uri = uri(&format!("{user}:{PASSWORD}@"));
        bed.start(
            command,
            &[&format!("mongodb.default_database_uri={uri}&authSource=admin&authMechanism=SCRAM-SHA-256")],
        )
    };
    assert_round_trip(&bed, &start("server", "ann"), "cpu");
    assert_unhealthy(&start("query", "bob"), "database", "Authentication failed");
}
