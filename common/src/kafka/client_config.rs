//! A client's properties. In rising order of precedence: our tuning, the user's `kafka.properties`, and those that the
//! promise rests on.
//!
//! librdkafka refuses to start where two properties contradict each other. So where the user sets only one of such a
//! pair, the other is moved to fit.

use hvdf_runtime::settings::Settings;
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;

use super::oauth;

const SHARED_TUNING: [(&str, &str); 5] = [
    ("client.id", "hvdf"),
    ("reconnect.backoff.max.ms", "1000"),
    ("socket.nagle.disable", "true"),
    // A connection that goes silent without closing is dropped once a request on it has had no answer for this long.
    ("socket.timeout.ms", "20000"),
    ("socket.keepalive.enable", "true"),
];

/// The starts of properties that only one kind of client knows, and that the other would warn of.
const CONSUMER_ONLY: [&str; 8] =
    ["session.", "heartbeat.", "max.poll.", "fetch.", "queued.", "group.", "max.partition.", "check.crcs"];
const PRODUCER_ONLY: [&str; 8] =
    ["linger.", "batch.", "compression.", "queue.buffering.", "message.timeout", "delivery.", "request.", "retries"];

/// Other names of the properties that we tune. If both names were set, either could win.
const ALIASES: [(&str, &str); 5] = [
    ("queue.buffering.max.ms", "linger.ms"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("topic.delivery.timeout.ms", "message.timeout.ms"),
    ("topic.message.timeout.ms", "message.timeout.ms"),
    ("fetch.message.max.bytes", "max.partition.fetch.bytes"),
];

/// A property that is a number, with librdkafka's default.
#[derive(Clone, Copy)]
struct Number {
    name: &'static str,
    default: i64,
}

const FETCH_BYTES: Number = Number { name: "fetch.max.bytes", default: 52_428_800 };
const MAX_POLL_INTERVAL: Number = Number { name: "max.poll.interval.ms", default: 300_000 };
const RECEIVE_BYTES: Number = Number { name: "receive.message.max.bytes", default: 100_000_000 };
const RECONNECT_BACKOFF: Number = Number { name: "reconnect.backoff.ms", default: 100 };
const RECONNECT_BACKOFF_MAX: Number = Number { name: "reconnect.backoff.max.ms", default: 10_000 };
const RECORD_BYTES: Number = Number { name: "message.max.bytes", default: 1_000_000 };
const RETRY_BACKOFF: Number = Number { name: "retry.backoff.ms", default: 100 };
const RETRY_BACKOFF_MAX: Number = Number { name: "retry.backoff.max.ms", default: 1000 };
const SESSION_TIMEOUT: Number = Number { name: "session.timeout.ms", default: 45_000 };
/// What librdkafka wants an answer to have beyond its records.
const FRAMING_BYTES: i64 = 512;
/// The least `message.max.bytes` that librdkafka takes.
const MIN_RECORD_BYTES: i64 = 1000;

/// The largest record that a topic of ours takes: the largest sample, with room for its envelope.
pub fn max_record_bytes(settings: &Settings) -> usize {
    settings.limits.sample_bytes + (1 << 20)
}

/// A producer whose acknowledgement means that every in-sync replica has the record, once. `tuning` yields to the
/// user's `kafka.properties`.
pub fn producer_config(settings: &Settings, tuning: &[(&str, &str)]) -> ClientConfig {
    let record_bytes = max_record_bytes(settings).to_string();
    let tuning = [&[(RECORD_BYTES.name, record_bytes.as_str())], tuning].concat();
    let mut config = Properties::new(settings, &tuning, &CONSUMER_ONLY).config;
    config.set("acks", "all").set("enable.idempotence", "true").set("partitioner", "murmur2_random");
    config
}

/// A consumer that never moves or commits an offset by itself, and never sees an aborted transaction.
pub fn consumer_config(settings: &Settings, group: &str, tuning: &[(&str, &str)]) -> ClientConfig {
    let mut properties = Properties::new(settings, tuning, &PRODUCER_ONLY);
    properties.fit_fetch_sizes();
    // Under the newer protocol the brokers decide the session's timeout.
    if properties.config.get("group.protocol").is_none_or(|protocol| protocol.eq_ignore_ascii_case("classic")) {
        properties.keep_in_order(SESSION_TIMEOUT, MAX_POLL_INTERVAL, 0);
    }
    let mut config = properties.config;
    config.set("group.id", group).set("isolation.level", "read_committed").set("auto.offset.reset", "error");
    config.set("enable.auto.commit", "false").set("enable.auto.offset.store", "false");
    config
}

struct Properties<'a> {
    config: ClientConfig,
    settings: &'a Settings,
}

impl<'a> Properties<'a> {
    fn new(settings: &'a Settings, tuning: &[(&str, &str)], for_other_clients: &[&str]) -> Self {
        // Started this way, OpenSSL does not free itself at exit, under librdkafka's threads that still use it.
        openssl_sys::init();
        let mut config = ClientConfig::new();
        for (name, value) in SHARED_TUNING.iter().chain(tuning) {
            config.set(*name, *value);
        }
        for (name, value) in &settings.kafka.properties {
            let name = ALIASES.iter().find(|(alias, _)| alias == name).map_or(name.as_str(), |(_, ours)| ours);
            if !for_other_clients.iter().any(|start| name.starts_with(start)) {
                config.set(name, value);
            }
        }
        oauth::configure(&mut config, &settings.kafka);
        config.set("bootstrap.servers", &settings.kafka.brokers).set("allow.auto.create.topics", "false");
        config.set_log_level(RDKafkaLogLevel::Warning);
        let mut properties = Self { config, settings };
        properties.keep_in_order(RECONNECT_BACKOFF, RECONNECT_BACKOFF_MAX, 0);
        properties.keep_in_order(RETRY_BACKOFF, RETRY_BACKOFF_MAX, 0);
        properties
    }

    /// Brokers send a record that is larger than a fetch all the same. So the user's `message.max.bytes` need not raise
    /// the size of a fetch, which the memory budget sets, and only has to fit into an answer.
    fn fit_fetch_sizes(&mut self) {
        self.keep_in_order(FETCH_BYTES, RECEIVE_BYTES, FRAMING_BYTES);
        let largest_answer = self.get(RECORD_BYTES) + self.get(FETCH_BYTES) + FRAMING_BYTES;
        if !self.is_users(RECEIVE_BYTES) && self.get(RECEIVE_BYTES) < largest_answer {
            self.set(RECEIVE_BYTES, largest_answer);
        }
        // librdkafka refuses a consumer on which it is above `fetch.max.bytes`.
        self.set(RECORD_BYTES, self.get(RECORD_BYTES).min(self.get(FETCH_BYTES)).max(MIN_RECORD_BYTES));
    }

    /// Makes `lower + gap` at most `upper`, unless the user has set both.
    fn keep_in_order(&mut self, lower: Number, upper: Number, gap: i64) {
        if self.get(lower) + gap <= self.get(upper) {
            return;
        }
        match (self.is_users(lower), self.is_users(upper)) {
            (true, true) => {}
            (false, true) => self.set(lower, self.get(upper) - gap),
            (_, false) => self.set(upper, self.get(lower) + gap),
        }
    }

    fn is_users(&self, property: Number) -> bool {
        self.settings.kafka.properties.contains_key(property.name)
    }

    fn get(&self, property: Number) -> i64 {
        let value = self.config.get(property.name).and_then(|text| text.trim().parse::<i32>().ok());
        value.map_or(property.default, i64::from)
    }

    fn set(&mut self, property: Number, value: i64) {
        self.config.set(property.name, value.min(i32::MAX.into()).to_string());
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::consumer::BaseConsumer;
    use rdkafka::producer::BaseProducer;

    use super::*;

    fn with_property(name: &str, value: &str) -> Settings {
        let mut settings = Settings::default();
        // No client connects.
        settings.kafka.brokers = String::new();
        settings.kafka.properties.insert(name.into(), value.into());
        settings
    }

    #[test]
    fn a_property_is_never_refused_for_one_that_the_user_did_not_set() {
        let properties = [
            ("message.max.bytes", "1000000000"),
            ("fetch.max.bytes", "50000"),
            ("fetch.max.bytes", "500000000"),
            ("receive.message.max.bytes", "2000000"),
            ("reconnect.backoff.ms", "5000"),
            ("reconnect.backoff.max.ms", "50"),
            ("max.poll.interval.ms", "30000"),
            ("session.timeout.ms", "600000"),
        ];
        for (name, value) in properties {
            let settings = with_property(name, value);
            let consumer = consumer_config(&settings, "group", &[("fetch.max.bytes", "4194304")]);
            let producer = producer_config(&settings, &[]);
            assert!([&consumer, &producer].iter().any(|config| config.get(name) == Some(value)), "{name}");
            assert_eq!(consumer.create::<BaseConsumer>().err(), None, "{name}");
            assert_eq!(producer.create::<BaseProducer>().err(), None, "{name}");
        }
    }

    #[test]
    fn large_records_leave_the_size_of_a_fetch_alone() {
        let config =
            consumer_config(&with_property("message.max.bytes", "200000000"), "g", &[("fetch.max.bytes", "4000")]);
        assert_eq!(config.get("fetch.max.bytes"), Some("4000"));
        assert_eq!(config.get("receive.message.max.bytes"), Some("200004512"));
    }

    #[test]
    fn a_property_overrides_our_tuning_under_either_of_its_names() {
        let config = producer_config(&with_property("delivery.timeout.ms", "3000"), &[("message.timeout.ms", "7000")]);
        assert_eq!((config.get("message.timeout.ms"), config.get("delivery.timeout.ms")), (Some("3000"), None));
    }
}
