//! Other people's Kafka: brokers with an authorizer, a login, other defaults, too few replicas, or too old a version.

mod acls;
mod oauth;
mod replicas;
mod retention;
mod undeletable_topics;
mod versions;

use std::sync::{Arc, LazyLock};

use hvdf_local::KafkaOptions;

use crate::harness::*;

/// A broker as a careful operator runs it, shared by the tests that need one of its settings.
struct CarefulBroker {
    services: Arc<Services>,
    /// Its listener for OAUTHBEARER, which takes unsigned tokens and ends a connection when its token expires.
    oauth_port: u16,
}

static CAREFUL_BROKER: LazyLock<CarefulBroker> = LazyLock::new(|| {
    let oauth_port = free_port().unwrap();
    let login = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \
                 unsecuredLoginStringClaim_sub=\"broker\";";
    let services = Services::new().with_kafka(|kafka| {
        add_sasl_listener(kafka, oauth_port);
        set_properties(
            kafka,
            &[
                ("delete.topic.enable", "false"),
                ("log.retention.hours", "720"),
                ("log.retention.check.interval.ms", "200"),
                ("log.initial.task.delay.ms", "0"),
                ("sasl.enabled.mechanisms", "OAUTHBEARER"),
                ("listener.name.sasl_plaintext.oauthbearer.sasl.jaas.config", login),
                ("connections.max.reauth.ms", "3600000"),
            ],
        );
    });
    CarefulBroker { services: Arc::new(services), oauth_port }
});

fn careful_bed() -> Bed {
    Bed::on(CAREFUL_BROKER.services.clone())
}

fn add_sasl_listener(kafka: &mut KafkaOptions, port: u16) {
    kafka.listeners.push(format!("SASL_PLAINTEXT://127.0.0.1:{port}"));
    let protocols = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT";
    set_properties(kafka, &[("listener.security.protocol.map", protocols)]);
}

fn set_properties(kafka: &mut KafkaOptions, properties: &[(&str, &str)]) {
    kafka.properties.extend(properties.iter().map(|(name, value)| (name.to_string(), value.to_string())));
}

/// Waits until the `problems` or the `warnings` of a channel's state have this text.
#[track_caller]
fn await_in_state(query: &Http, path: &str, list: &str, text: &str) {
    let listed = || query.get(path).expect(200).json()[list].to_string();
    if poll_for(DEADLINE, || listed().contains(text).then_some(())).is_none() {
        panic!("`{text}` is not among the {list}: {}", listed());
    }
}

#[track_caller]
fn await_no_problems(query: &Http, path: &str) {
    eventually_eq("the problems to go", json!([]), || query.get(path).expect(200).json()["problems"].clone());
}
