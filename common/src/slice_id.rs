//! Which collection of a channel: exactly `{channel}_raw_` or `{channel}_raw_{integer}`, so that a channel never takes
//! another's collections for its own. Each conversion makes a new generation of them: `_raw1_`, `_raw2_` and so on.
//!
//! A name that MongoDB forbids is escaped, and gets `_esc` in place of `_raw`. So the collections of the channel `$`
//! differ from those of a channel that is really called `%24`.

use crate::ChannelName;

const MARK: &str = "_raw";
const ESCAPED_MARK: &str = "_esc";

/// How many conversions a channel had begun when it made a collection.
pub type Generation = u32;

/// One of a channel's collections. Slices sort by time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum SliceId {
    /// The one collection of a channel without slicing.
    Whole,
    Numbered(i64),
}

/// A slice of one generation. Its collection keeps one layout for life, so nobody can misread it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SliceName {
    pub generation: Generation,
    pub id: SliceId,
}

impl SliceId {
    /// Its name in a channel that has never been converted. [`Channel::collection`](crate::channel::Channel::collection)
    /// has that in any channel.
    pub fn collection(self, channel: &ChannelName) -> String {
        SliceName { generation: 0, id: self }.collection(channel)
    }

    /// The channel and slice that a collection's name stands for, if any.
    pub fn parse(collection: &str) -> Option<(ChannelName, Self)> {
        SliceName::parse(collection).map(|(channel, name)| (channel, name.id))
    }
}

impl SliceName {
    /// What the names of all of a channel's collections start with.
    pub(crate) fn prefix(channel: &ChannelName) -> String {
        match channel.escaped() {
            None => format!("{channel}{MARK}"),
            Some(escaped) => format!("{escaped}{ESCAPED_MARK}"),
        }
    }

    pub fn collection(self, channel: &ChannelName) -> String {
        let prefix = Self::prefix(channel);
        let stem = if self.generation == 0 { format!("{prefix}_") } else { format!("{prefix}{}_", self.generation) };
        match self.id {
            SliceId::Whole => stem,
            SliceId::Numbered(number) => format!("{stem}{number}"),
        }
    }

    pub fn parse(collection: &str) -> Option<(ChannelName, Self)> {
        let (stem, number) = collection.rsplit_once('_')?;
        let id = if number.is_empty() { SliceId::Whole } else { SliceId::Numbered(number.parse().ok()?) };
        let prefix = stem.trim_end_matches(|last: char| last.is_ascii_digit());
        let generation = if prefix == stem { 0 } else { stem[prefix.len()..].parse().ok()? };
        let channel = match prefix.strip_suffix(MARK) {
            Some(name) => ChannelName::new(name).ok()?,
            None => ChannelName::from_escaped(prefix.strip_suffix(ESCAPED_MARK)?)?,
        };
        let name = Self { generation, id };
        (name.collection(&channel) == collection).then_some((channel, name))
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
    fn each_generation_has_names_of_its_own() {
        let channel = ChannelName::new("a_raw1").unwrap();
        for (id, collection) in [(SliceId::Whole, "a_raw1_raw12_"), (SliceId::Numbered(-3), "a_raw1_raw12_-3")] {
            let name = SliceName { generation: 12, id };
            assert_eq!(name.collection(&channel), collection);
            assert_eq!(SliceName::parse(collection), Some((channel.clone(), name)));
        }
        assert_eq!([SliceName::parse("a_raw0_1"), SliceName::parse("a_raw01_1")], [None, None]);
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
