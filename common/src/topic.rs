//! A channel's topic, `{prefix}.{feed}.{channel}`. Each channel has one topic and each topic at most one channel.
//!
//! A run of bytes that Kafka forbids is written `--`, the bytes in upper-case hex, `-`: `^GSPC` is `--5E-GSPC`. A name
//! that would be misread as holding such a run has its hyphens escaped too.

use std::fmt;
use std::sync::Arc;

use crate::{ChannelKey, NameError};

const KAFKA_MAX_CHARS: usize = 249;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TopicName(Arc<str>);

impl TopicName {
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

    /// The channel whose topic this is. `None` where it lies outside the prefix.
    pub fn channel_of(prefix: &str, topic: &str) -> Option<Result<ChannelKey, NameError>> {
        let rest = topic.strip_prefix(prefix)?.strip_prefix('.')?;
        let parts = rest.split_once('.').and_then(|(feed, escaped)| {
            let channel = unescape(escaped).filter(|channel| escape(channel) == escaped)?;
            Some((feed, channel))
        });
        Some(match parts {
            Some((feed, channel)) => ChannelKey::new(feed, &channel),
            None => Err(NameError(format!("topic {topic:?} is not of the form {prefix}.FEED.CHANNEL"))),
        })
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for TopicName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn escape(channel: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'.' || byte == b'_';
    let escaped = escape_all_but(channel, |byte| plain(byte) || byte == b'-');
    if unescape(&escaped).as_deref() == Some(channel) { escaped } else { escape_all_but(channel, plain) }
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

fn unescape(escaped: &str) -> Option<String> {
    let mut bytes = Vec::with_capacity(escaped.len());
    let mut rest = escaped.as_bytes();
    while let Some((first, after)) = rest.split_first() {
        rest = match leading_run(rest) {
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
fn leading_run(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let inner = text.strip_prefix(b"--")?;
    let digits = inner.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'A'..=b'F')).count();
    let after = inner[digits..].strip_prefix(b"-")?;
    let run = hex::decode(&inner[..digits]).ok()?;
    let forbidden = |byte: &u8| !byte.is_ascii_alphanumeric() && !matches!(byte, b'.' | b'_');
    (!run.is_empty() && run.iter().all(forbidden)).then_some((run, after))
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
    fn foreign_and_malformed_topics_are_no_channel() {
        assert!(TopicName::channel_of("hvdf", "hvdf2.f.c").is_none());
        for name in ["hvdf.f", "hvdf.admin.c", "hvdf.f.--5E---5E-", "hvdf.f.--FF-"] {
            assert!(TopicName::channel_of("hvdf", name).unwrap().is_err(), "{name}");
        }
    }
}
