//! Which collection of a channel: exactly `{channel}_raw_` or `{channel}_raw_{integer}`, so that a channel never takes
//! another's collections for its own.

use crate::ChannelName;

const INFIX: &str = "_raw_";

/// One of a channel's collections. Slices sort by time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum SliceId {
    /// The one collection of a channel without slicing.
    Whole,
    Numbered(i64),
}

impl SliceId {
    pub fn collection(self, channel: &ChannelName) -> String {
        match self {
            Self::Whole => format!("{channel}{INFIX}"),
            Self::Numbered(number) => format!("{channel}{INFIX}{number}"),
        }
    }

    /// The channel and slice that a collection's name stands for, if any.
    pub fn parse(collection: &str) -> Option<(ChannelName, Self)> {
        let (channel, suffix) = collection.rsplit_once(INFIX)?;
        let slice = match suffix {
            "" => Self::Whole,
            _ => Self::Numbered(suffix.parse().ok().filter(|number: &i64| number.to_string() == suffix)?),
        };
        Some((ChannelName::new(channel).ok()?, slice))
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
        for name in ["a_raw_01", "a_raw_+1", "a_raw_x", "a", "_raw_1"] {
            assert_eq!(parse(name), None, "{name}");
        }
    }
}
