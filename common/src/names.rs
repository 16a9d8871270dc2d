//! Names of feeds, channels and pools. Holding one proves that MongoDB accepts it, escaped if need be.

use std::fmt;
use std::sync::Arc;

use hvdf_runtime::{ApiError, ErrorKind};
use percent_encoding::percent_decode_str;

/// Why a name cannot be used.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct NameError(pub(crate) String);

impl From<NameError> for ApiError {
    fn from(error: NameError) -> Self {
        ApiError::new(ErrorKind::InvalidName, error.0)
    }
}

/// A feed's name, which is also its database's.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FeedName(Arc<str>);

impl FeedName {
    /// Checks a name. [`Context::key`](crate::Context::key) also refuses the metadata database.
    pub fn new(name: &str) -> Result<Self, NameError> {
        check_plain("feed", name)?;
        if ["admin", "local", "config"].iter().any(|reserved| name.eq_ignore_ascii_case(reserved)) {
            return Err(NameError(format!("feed {name:?}: MongoDB keeps a database of this name for itself")));
        }
        Ok(Self(name.into()))
    }
}

/// A channel's name: nearly any text.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ChannelName(Arc<str>);

impl ChannelName {
    /// Leaves room for the longest feed and slice number in MongoDB's 255 bytes of namespace.
    pub const MAX_BYTES: usize = 160;

    pub fn new(name: &str) -> Result<Self, NameError> {
        let max = Self::MAX_BYTES;
        if name.is_empty() || name.len() > max {
            return Err(NameError(format!("channel: a name has 1 to {max} bytes, and this one has {}", name.len())));
        }
        if name.contains('\0') {
            return Err(NameError(format!("channel {name:?}: a name cannot hold NUL")));
        }
        if matches!(name, "." | "..") {
            return Err(NameError(format!("channel {name:?}: HTTP clients remove this name from a URL's path")));
        }
        let channel = Self(name.into());
        match channel.escaped() {
            Some(escaped) if escaped.len() > max => Err(NameError(format!(
                "channel {name:?}: a name has at most {max} bytes, and escaped for MongoDB this one has {}",
                escaped.len()
            ))),
            _ => Ok(channel),
        }
    }

    /// The name with percent escapes, if MongoDB forbids it in a collection's name: for a `$` anywhere, or for `.` or
    /// `system.` at its start. `None` for every other name.
    pub(crate) fn escaped(&self) -> Option<String> {
        let name = self.as_str();
        let has_reserved_start = name.starts_with('.') || name.starts_with("system.");
        if !has_reserved_start && !name.contains('$') {
            return None;
        }
        let escaped = name.replace('%', "%25").replace('$', "%24");
        Some(if has_reserved_start { escaped.replacen('.', "%2E", 1) } else { escaped })
    }

    /// The name whose [`escaped`](Self::escaped) form is exactly this text.
    pub(crate) fn from_escaped(escaped: &str) -> Option<Self> {
        let channel = Self::new(&percent_decode_str(escaped).decode_utf8().ok()?).ok()?;
        (channel.escaped()? == escaped).then_some(channel)
    }
}

/// The name of a pool of writers.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PoolName(Arc<str>);

impl PoolName {
    pub fn new(name: &str) -> Result<Self, NameError> {
        check_plain("pool", name)?;
        Ok(Self(name.into()))
    }

    /// The consumer group of this pool's writers.
    pub fn group(&self, topic_prefix: &str) -> String {
        format!("{topic_prefix}-writer-{self}")
    }
}

impl Default for PoolName {
    fn default() -> Self {
        Self("default".into())
    }
}

fn check_plain(what: &str, name: &str) -> Result<(), NameError> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-');
    if plain && (1..=63).contains(&name.len()) {
        return Ok(());
    }
    let shown: String = name.chars().take(80).collect();
    Err(NameError(format!("{what} {shown:?}: a name has 1 to 63 of the characters A-Z, a-z, 0-9, `_` and `-`")))
}

macro_rules! as_text {
    ($($name:ty),*) => {$(
        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    )*};
}
as_text!(FeedName, ChannelName, PoolName);

/// One channel of one feed. Its text form is `feed/channel`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ChannelKey {
    pub feed: FeedName,
    pub channel: ChannelName,
}

impl ChannelKey {
    pub fn new(feed: &str, channel: &str) -> Result<Self, NameError> {
        Ok(Self { feed: FeedName::new(feed)?, channel: ChannelName::new(channel)? })
    }

    /// Reads `feed/channel`.
    pub fn parse(text: &str) -> Result<Self, NameError> {
        let (feed, channel) =
            text.split_once('/').ok_or_else(|| NameError(format!("{text:?} is not of the form FEED/CHANNEL")))?;
        Self::new(feed, channel)
    }

    /// The start of the `_id` of each of this channel's metadata documents: `feed/channel$`, or `feed$escaped$`.
    /// Neither form has any other `$`, and a feed has no `/`, so no channel's prefix starts another's.
    pub(crate) fn id_prefix(&self) -> String {
        match self.channel.escaped() {
            None => format!("{self}$"),
            Some(escaped) => format!("{}${escaped}$", self.feed),
        }
    }
}

impl fmt::Display for ChannelKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.feed, self.channel)
    }
}

impl serde::Serialize for ChannelKey {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for ChannelKey {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn feeds_are_plain_and_not_mongodbs_own() {
        assert!(FeedName::new("Sensors_2-b").is_ok());
        for name in ["", "a.b", "a b", "é", "admin", "Config", "LOCAL", &"x".repeat(64)] {
            assert!(FeedName::new(name).is_err(), "{name}");
        }
    }

    #[test]
    fn a_channel_is_nearly_any_text() {
        for name in ["BRK.B", "^GSPC", "température", "a/b", "a b", "$/kWh", "system.x", ".x", &"x".repeat(160)] {
            assert_eq!(ChannelKey::parse(&format!("f/{name}")).unwrap().channel.as_str(), name);
        }
        for name in ["", "a\0", ".", "..", &"x".repeat(161), &format!("${}", "x".repeat(158))] {
            assert!(ChannelName::new(name).is_err(), "{name}");
        }
    }

    #[test]
    fn no_id_prefix_starts_another() {
        let names = ["a", "a$", "a$b", "a%24", "a%24$", "$", "$$", ".a", "%2Ea", "system.a", "/a$"];
        let prefixes = names.map(|name| ChannelKey::new("f", name).unwrap().id_prefix());
        assert_eq!(prefixes[..2], ["f/a$", "f$a%24$"]);
        for prefix in &prefixes {
            assert_eq!(prefixes.iter().filter(|other| other.starts_with(prefix)).count(), 1, "{prefix}");
        }
    }
}
