//! What identifies a sample, and what orders samples.

use std::ops::Bound;

use bson::oid::ObjectId;
use bson::spec::BinarySubtype;
use bson::{Binary, Bson, RawBsonRef};
use hvdf_columns::Values;
use hvdf_common::plugin::read::{Order, ReadError, SortKey};
use hvdf_common::{Timestamp, append_equality_key, equality_key, time_id, time_of_id};
use xxhash_rust::xxh3::xxh3_64;

/// The same for sources that MongoDB holds equal. Sorting by it keeps a source's samples together, and a directory
/// entry small whatever the size of the source.
pub(super) type SourceHash = u64;

/// Stands in a directory beside the hash of a source that is an array. As in MongoDB, asking for a source also finds an
/// array that has it, so such a block is read for any source.
pub(super) const ANY_SOURCE: SourceHash = 0;

pub(super) fn source_hash(source: RawBsonRef<'_>) -> SourceHash {
    xxh3_64(&equality_key(source))
}

pub(super) fn source_hashes(sources: &Values) -> Vec<SourceHash> {
    let mut key = Vec::new();
    let hash = |source| {
        key.clear();
        append_equality_key(source, &mut key);
        xxh3_64(&key)
    };
    sources.iter().map(hash).collect()
}

/// A `time_only` id, in the order of time also before 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SampleId {
    pub(super) ts: i64,
    /// Its last 48 bits.
    pub(super) unique: i64,
}

impl SampleId {
    pub(super) const MAX_UNIQUE: i64 = (1 << 48) - 1;

    pub(super) fn of(id: ObjectId) -> Option<Self> {
        let [.., a, b, c, d, e, f] = id.bytes();
        Some(Self { ts: time_of_id(id)?.millis(), unique: i64::from_be_bytes([0, 0, a, b, c, d, e, f]) })
    }

    pub(super) fn to_object_id(self) -> ObjectId {
        time_id(Timestamp::new(self.ts).expect("a block's times are checked"), self.unique as u64)
    }
}

/// Samples with one key are one sample. Two sources that share an id by chance are two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SampleKey {
    pub(super) id: SampleId,
    pub(super) source: SourceHash,
}

impl SampleKey {
    pub(super) fn to_sort_key(self) -> SortKey {
        let bytes = [self.id.unique.to_be_bytes(), self.source.to_be_bytes()].concat();
        SortKey { ts: self.id.ts, id: Binary { subtype: BinarySubtype::Generic, bytes }.into() }
    }

    /// The lower bound of a read that is `OldestFirst`, or the upper one.
    pub(super) fn of_start(start: &Bound<SortKey>, order: Order) -> Result<Bound<Self>, ReadError> {
        let (first, last) = if order == Order::OldestFirst { (0, SourceHash::MAX) } else { (SourceHash::MAX, 0) };
        Ok(match start {
            Bound::Included(key) => Bound::Included(Self::of_either_key(key, first)?),
            Bound::Excluded(key) => Bound::Excluded(Self::of_either_key(key, last)?),
            Bound::Unbounded => Bound::Unbounded,
        })
    }

    /// A key from before the channel was converted is a raw sample's id, and gets this source.
    fn of_either_key(key: &SortKey, source: SourceHash) -> Result<Self, ReadError> {
        let of_raw = || {
            let SampleId { unique, .. } = SampleId::of(key.id.as_object_id()?)?;
            Some(Self { id: SampleId { ts: key.ts, unique }, source })
        };
        let foreign = || ReadError::BadRequest(vec!["cursor: it comes from a channel with another storage".into()]);
        Self::of_sort_key(key).or_else(of_raw).ok_or_else(foreign)
    }

    fn of_sort_key(key: &SortKey) -> Option<Self> {
        let Bson::Binary(binary) = &key.id else { return None };
        let ([unique, source], []) = binary.bytes.as_chunks() else { return None };
        let id = SampleId { ts: key.ts, unique: i64::from_be_bytes(*unique) };
        Some(Self { id, source: SourceHash::from_be_bytes(*source) })
    }
}

/// The `_id` in a sort key, if that is a packed sample's.
pub(crate) fn id_in_sort_key(key: &SortKey) -> Option<ObjectId> {
    let SampleId { ts, unique } = SampleKey::of_sort_key(key)?.id;
    Some(time_id(Timestamp::new(ts).ok()?, unique as u64))
}
