//! A channel's topic, `{prefix}.{feed}.{channel}`. Each topic belongs to at most one channel.
//!
//! A run of bytes that Kafka forbids is written `--`, the bytes in upper-case hex, `-`: `^GSPC` is `--5E-GSPC`. A name
//! that would be misread as holding such a run has its hyphens escaped too.
//!
//! Kafka refuses a topic whose name differs from another's only in `.` and `_`. The channel that comes second gets its
//! *fallback name*: the prefix, a dot, and `feed/channel` with all but letters and digits escaped. That has neither `.`
//! nor `_` after the prefix, so it collides with no other channel's name of either kind.

use std::fmt;
use std::sync::Arc;

use crate::{ChannelKey, NameError};

const KAFKA_MAX_CHARS: usize = 249;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TopicName(Arc<str>);

impl TopicName {
    /// A channel's usual name.
    pub fn of(prefix: &str, key: &ChannelKey) -> Result<Self, NameError> {
        let name = format!("{prefix}.{}.{}", key.feed, escape(key.channel.as_str()));
        if name.len() > KAFKA_MAX_CHARS {
            return Err(NameError(format!(
                "channel {:?}: its topic's name would have {} characters, and Kafka allows {KAFKA_MAX_CHARS}",
                key.channel.as_str(),
                name.len()
            )));
        }
        Ok(Self(name.into()))
    }

    /// A channel's fallback name. `None` where it would be too long for Kafka.
    pub fn fallback_of(prefix: &str, key: &ChannelKey) -> Option<Self> {
        let name = format!("{prefix}.{}", escape_for_fallback(&key.to_string()));
        (name.len() <= KAFKA_MAX_CHARS).then(|| Self(name.into()))
    }

    /// A topic that a configuration names, which must be none of hvdf's or Kafka's own.
    pub fn outside(prefix: &str, topic: &str) -> Result<Self, NameError> {
        let is_legal = topic.bytes().all(|byte| is_plain(byte) || byte == b'-');
        let fault = if !is_legal || !(1..=KAFKA_MAX_CHARS).contains(&topic.len()) || [".", ".."].contains(&topic) {
            "a topic's name has 1 to 249 of the characters A-Z, a-z, 0-9, `.`, `_` and `-`".into()
        } else if topic.starts_with("__") {
            "a name that starts with `__` is Kafka's own".into()
        } else if Self::channel_of(prefix, topic).is_some() {
            format!("must lie outside the prefix `{prefix}.`; the `channel` listener writes to a channel")
        } else {
            return Ok(Self(topic.into()));
        };
        Err(NameError(fault))
    }

    /// A name that came from Kafka, and so is valid.
    pub fn assigned(topic: &str) -> Self {
        Self(topic.into())
    }

    /// The channel whose topic this is, by either of its names. `None` where it lies outside the prefix.
    pub fn channel_of(prefix: &str, topic: &str) -> Option<Result<ChannelKey, NameError>> {
        let rest = topic.strip_prefix(prefix)?.strip_prefix('.')?;
        let key = match rest.split_once('.') {
            Some((feed, escaped)) => unescape(escaped, is_plain)
                .filter(|channel| escape(channel) == escaped)
                .map(|channel| ChannelKey::new(feed, &channel)),
            None => unescape(rest, is_alphanumeric)
                .filter(|key| key.contains('/') && escape_for_fallback(key) == rest)
                .map(|key| ChannelKey::parse(&key)),
        };
        Some(key.unwrap_or_else(|| Err(NameError(format!("topic {topic:?} is not of the form {prefix}.FEED.CHANNEL")))))
    }

    /// Whether Kafka allows only one of these two different names.
    pub fn collides_with(&self, other: &Self) -> bool {
        self != other && self.0.replace('_', ".") == other.0.replace('_', ".")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The names that a channel's topic can have.
#[derive(Debug, Clone)]
pub struct TopicNames {
    pub usual: TopicName,
    pub fallback: Option<TopicName>,
}

impl TopicNames {
    /// The channel's topic is the first of these that exists.
    ///
    /// The fallback comes first: once the colliding topic is deleted, any producer can make a topic of the usual name,
    /// and that must not take the place of the one that has the channel's records.
    pub fn by_precedence(&self) -> impl Iterator<Item = &TopicName> {
        self.fallback.iter().chain([&self.usual])
    }
}

impl fmt::Display for TopicName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn is_alphanumeric(byte: u8) -> bool {
    byte.is_ascii_alphanumeric()
}

fn is_plain(byte: u8) -> bool {
    is_alphanumeric(byte) || byte == b'.' || byte == b'_'
}

fn escape(channel: &str) -> String {
    let escaped = escape_all_but(channel, |byte| is_plain(byte) || byte == b'-');
    if unescape(&escaped, is_plain).as_deref() == Some(channel) { escaped } else { escape_all_but(channel, is_plain) }
}

fn escape_for_fallback(key: &str) -> String {
    escape_all_but(key, is_alphanumeric)
}

fn escape_all_but(channel: &str, stands: impl Fn(u8) -> bool) -> String {
    let mut escaped = String::with_capacity(channel.len());
    for run in channel.as_bytes().chunk_by(|a, b| stands(*a) == stands(*b)) {
        if stands(run[0]) {
            escaped.extend(run.iter().map(|byte| char::from(*byte)));
        } else {
            escaped.extend(["--", &hex::encode_upper(run), "-"]);
        }
    }
    escaped
}

fn unescape(escaped: &str, stands: fn(u8) -> bool) -> Option<String> {
    let mut bytes = Vec::with_capacity(escaped.len());
    let mut rest = escaped.as_bytes();
    while let Some((first, after)) = rest.split_first() {
        rest = match leading_run(rest, stands) {
            Some((run, after_run)) => {
                bytes.extend(run);
                after_run
            }
            None => {
                bytes.push(*first);
                after
            }
        };
    }
    String::from_utf8(bytes).ok()
}

/// A run counts only if it holds nothing that could have stood as it is, so that `a--42-b` is an ordinary name.
fn leading_run(text: &[u8], stands: fn(u8) -> bool) -> Option<(Vec<u8>, &[u8])> {
    let inner = text.strip_prefix(b"--")?;
    let digits = inner.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'A'..=b'F')).count();
    let after = inner[digits..].strip_prefix(b"-")?;
    let run = hex::decode(&inner[..digits]).ok()?;
    (!run.is_empty() && !run.iter().copied().any(stands)).then_some((run, after))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn topic(channel: &str) -> String {
        TopicName::of("hvdf", &ChannelKey::new("f", channel).unwrap()).unwrap().to_string()
    }

    #[test]
    fn ordinary_names_stand_and_others_are_escaped() {
        assert_eq!(topic("cpu-load.p99_ms"), "hvdf.f.cpu-load.p99_ms");
        assert_eq!(topic("a--42-b"), "hvdf.f.a--42-b");
        assert_eq!(topic("^GSPC"), "hvdf.f.--5E-GSPC");
        assert_eq!(topic("température"), "hvdf.f.temp--C3A9-rature");
    }

    #[test]
    fn every_short_name_comes_back() {
        let alphabet = ["-", "5", "E", "^", "é"];
        for number in 0..5usize.pow(7) {
            let channel: String = (0..7).map(|place| alphabet[number / 5usize.pow(place) % 5]).collect();
            let back = TopicName::channel_of("hvdf", &topic(&channel)).unwrap().unwrap();
            assert_eq!(back.channel.as_str(), channel);
        }
    }

    #[test]
    fn names_that_collide_have_fallbacks_that_do_not() {
        let keys = ["a/b.c_d", "a/b_c.d", "a_b/c.d", "a_b_c/d"].map(|key| ChannelKey::parse(key).unwrap());
        let usual = keys.each_ref().map(|key| TopicName::of("hvdf", key).unwrap());
        let fallbacks = keys.each_ref().map(|key| TopicName::fallback_of("hvdf", key).unwrap());
        assert!(usual[1..].iter().all(|name| name.collides_with(&usual[0])));
        assert_eq!(fallbacks[0].as_str(), "hvdf.a--2F-b--2E-c--5F-d");
        for (key, fallback) in keys.iter().zip(&fallbacks) {
            assert!(!usual.iter().chain(&fallbacks).any(|other| other.collides_with(fallback)));
            assert_eq!(&TopicName::channel_of("hvdf", fallback.as_str()).unwrap().unwrap(), key);
        }
    }

    #[test]
    fn a_configured_topic_lies_outside_the_prefix() {
        for topic in ["out", "hvdf-out", "hvdf", "other.feed.channel"] {
            assert_eq!(TopicName::outside("hvdf", topic).unwrap().as_str(), topic);
        }
        for topic in ["hvdf.feed.channel", "hvdf.x", "", "..", "a b", "^all.*", "__consumer_offsets"] {
            assert!(TopicName::outside("hvdf", topic).is_err(), "{topic}");
        }
    }

    #[test]
    fn foreign_and_malformed_topics_are_no_channel() {
        assert!(TopicName::channel_of("hvdf", "hvdf2.f.c").is_none());
        for name in ["hvdf.f", "hvdf.admin.c", "hvdf.f.--5E---5E-", "hvdf.f.--FF-", "hvdf.f--2F-a_b"] {
            assert!(TopicName::channel_of("hvdf", name).unwrap().is_err(), "{name}");
        }
    }
}
