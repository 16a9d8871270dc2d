//! SASL OAUTHBEARER, with tokens from an OIDC endpoint or from a file. Every client outlives its first token.

use std::time::Duration;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use hvdf::axum::http::{HeaderMap, StatusCode};
use hvdf::axum::{self, Json, Router};

use super::*;

const TOKEN_LIFETIME: Duration = Duration::from_secs(12);
const CLIENT_SECRET: &str = "s3cret-of-the-client";

/// An unsigned JSON Web Token, which expires `seconds` from now.
fn token(seconds: i64) -> String {
    let now = bson::DateTime::now().timestamp_millis() / 1000;
    let encode = |part: Value| BASE64_URL_SAFE_NO_PAD.encode(part.to_string());
    let claims = json!({"sub": "hvdf", "iat": now - 600, "exp": now + seconds});
    format!("{}.{}.", encode(json!({"alg": "none"})), encode(claims))
}

fn fresh_token() -> String {
    token(TOKEN_LIFETIME.as_secs() as i64)
}

fn over_sasl(bed: &Bed, command: &str) -> Launch {
    bed.command(command)
        .set(format!("kafka.brokers=127.0.0.1:{}", CAREFUL_BROKER.oauth_port))
        .set("kafka.properties.security.protocol=SASL_PLAINTEXT")
}

/// Uses every kind of client that hvdf has, before and after the first tokens have expired: the admin client, the
/// inspector, the producer, the group's member, the fetcher, and those of the `kafka` listener.
fn assert_every_client_logs_in_again(bed: &Bed, server: &Hvdf) {
    for channel in ["first", "second"] {
        let out = format!("out{}{channel}", bed.id);
        let config = json!({"topic": {"partitions": 1}, "listeners": [{"type": "kafka", "config": {"topic": out}}]});
        eventually_eq("the PUT", 204, || server.put(&bed.path(&format!("{channel}/config")), &config).status);
        let post = || server.request("POST", &bed.path(&format!("{channel}/data"))).header("idempotency-key", "k");
        eventually_eq("the POST", 200, || post().body("{ts: 1}").call().status);
        assert_eq!(bed.count(channel), 1);
        eventually("the listener's record", || bed.end_offsets(&out).into_iter().find(|end| *end > 0));
        if channel == "first" {
            std::thread::sleep(TOKEN_LIFETIME);
        }
    }
}

/// Starts a token endpoint on loopback, for the client credentials grant, and answers its URL.
fn start_token_endpoint() -> String {
    let issue = |headers: HeaderMap, body: String| async move {
        let credentials = format!("Basic {}", BASE64_STANDARD.encode(format!("hvdf:{CLIENT_SECRET}")));
        let is_known = headers.get("authorization").is_some_and(|given| *given == credentials);
        if !is_known || !body.contains("grant_type=client_credentials") {
            return Err(StatusCode::UNAUTHORIZED);
        }
        Ok(Json(json!({"access_token": fresh_token(), "token_type": "Bearer"})))
    };
    block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/token", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, Router::new().route("/token", axum::routing::post(issue))).into_future());
        url
    })
}

#[test]
fn tokens_come_from_an_oidc_endpoint() {
    let (bed, url) = (careful_bed(), start_token_endpoint());
    let launch = |command: &str, secret: &str| {
        over_sasl(&bed, command)
            .set("kafka.properties.sasl.mechanism=OAUTHBEARER")
            .set("kafka.properties.sasl.oauthbearer.method=oidc")
            .set(format!("kafka.properties.sasl.oauthbearer.token.endpoint.url={url}"))
            .set("kafka.properties.sasl.oauthbearer.client.id=hvdf")
            .env("HVDF_KAFKA__PROPERTIES__SASL_OAUTHBEARER_CLIENT_SECRET", secret)
            .env("no_proxy", "127.0.0.1")
    };
    let refused = launch("ingest", "wrong").start();
    let server = launch("server", CLIENT_SECRET).start();
    assert_every_client_logs_in_again(&bed, &server);
    assert!(!server.log().contains(CLIENT_SECRET));
    await_unhealthy(&refused, "OAUTHBEARER token");
}

#[test]
fn a_token_file_is_read_again_as_its_token_expires() {
    let bed = careful_bed();
    let path = bed.file("token", token(-100));
    let with_file = |launch: Launch| launch.set(format!("kafka.oauth_token_file={}", path.display()));
    let refusals = [
        (with_file(bed.command("writer")), "needs the property security.protocol"),
        (over_sasl(&bed, "ingest").set("kafka.properties.sasl.mechanism=OAUTHBEARER"), "needs a token"),
    ];
    for (launch, cause) in refusals {
        let output = launch.output();
        assert!(!output.status.success() && output.stderr.contains(cause), "{output:?}");
    }

    let server = with_file(over_sasl(&bed, "server")).start();
    await_unhealthy(&server, "its token expired");
    std::thread::scope(|scope| {
        let checks = scope.spawn(|| assert_every_client_logs_in_again(&bed, &server));
        while !checks.is_finished() {
            std::fs::rename(bed.file("next-token", fresh_token()), &path).unwrap();
            std::thread::sleep(Duration::from_millis(500));
        }
    });
}

#[track_caller]
fn await_unhealthy(hvdf: &Hvdf, cause: &str) {
    let message = || hvdf.admin.get("/healthcheck").json()["kafka"]["message"].to_string();
    eventually(cause, || message().contains(cause).then_some(()));
}
