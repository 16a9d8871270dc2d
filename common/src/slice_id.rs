//! Which collection of a channel: exactly `{channel}_raw_` or `{channel}_raw_{integer}`, so that a channel never takes
//! another's collections for its own.
//!
//! A name that MongoDB forbids is escaped, and gets `_esc_` in place of `_raw_`. So the collections of the channel `$`
//! differ from those of a channel that is really called `%24`.

use crate::ChannelName;

const INFIX: &str = "_raw_";
const ESCAPED_INFIX: &str = "_esc_";

/// One of a channel's collections. Slices sort by time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum SliceId {
    /// The one collection of a channel without slicing.
    Whole,
    Numbered(i64),
}

impl SliceId {
    pub fn collection(self, channel: &ChannelName) -> String {
        let stem = match channel.escaped() {
            None => format!("{channel}{INFIX}"),
            Some(escaped) => format!("{escaped}{ESCAPED_INFIX}"),
        };
        match self {
            Self::Whole => stem,
            Self::Numbered(number) => format!("{stem}{number}"),
        }
    }

    /// The channel and slice that a collection's name stands for, if any.
    pub fn parse(collection: &str) -> Option<(ChannelName, Self)> {
        let (stem, suffix) = collection.split_at(collection.rfind('_')? + 1);
        let slice = match suffix {
            "" => Self::Whole,
            _ => Self::Numbered(suffix.parse().ok()?),
        };
        let channel = match stem.strip_suffix(INFIX) {
            Some(name) => ChannelName::new(name).ok()?,
            None => ChannelName::from_escaped(stem.strip_suffix(ESCAPED_INFIX)?)?,
        };
        (slice.collection(&channel) == collection).then_some((channel, slice))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_collection_belongs_to_one_channel() {
        let parse = |name| SliceId::parse(name).map(|(channel, slice)| (channel.to_string(), slice));
        assert_eq!(parse("a_raw_"), Some(("a".into(), SliceId::Whole)));
        assert_eq!(parse("a_raw_-3"), Some(("a".into(), SliceId::Numbered(-3))));
        assert_eq!(parse("a_raw_1_raw_2"), Some(("a_raw_1".into(), SliceId::Numbered(2))));
        assert_eq!(parse("a_raw_raw_2"), Some(("a_raw".into(), SliceId::Numbered(2))));
        for name in ["a_raw_01", "a_raw_+1", "a_raw_x", "a", "_raw_1", "a_esc_1", "%2ea_esc_", "system.a_raw_"] {
            assert_eq!(parse(name), None, "{name}");
        }
    }

    #[test]
    fn a_name_that_mongodb_forbids_has_collections_of_its_own() {
        let collections = [
            ("$/kWh", "%24/kWh_esc_7"),
            ("%24/kWh", "%24/kWh_raw_7"),
            ("5%$", "5%25%24_esc_7"),
            ("system.cpu.time", "system%2Ecpu.time_esc_7"),
            (".a_raw", "%2Ea_raw_esc_7"),
        ];
        for (name, collection) in collections {
            let (channel, slice) = (ChannelName::new(name).unwrap(), SliceId::Numbered(7));
            assert_eq!(slice.collection(&channel), collection);
            assert_eq!(SliceId::parse(collection), Some((channel, slice)));
        }
    }
}
