//! What identifies a sample, and what orders samples.

use std::ops::Bound;

use bson::oid::ObjectId;
use bson::spec::BinarySubtype;
use bson::{Binary, Bson, RawBsonRef};
use hvdf_columns::Values;
use hvdf_common::plugin::read::{ReadError, SortKey};
use hvdf_common::{Timestamp, append_equality_key, time_id, time_of_id};
use xxhash_rust::xxh3::xxh3_64;

use crate::storage::equality_key;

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

    pub(super) fn of_bound(bound: &Bound<SortKey>) -> Result<Bound<Self>, ReadError> {
        Ok(match bound {
            Bound::Included(key) => Bound::Included(Self::of_sort_key(key)?),
            Bound::Excluded(key) => Bound::Excluded(Self::of_sort_key(key)?),
            Bound::Unbounded => Bound::Unbounded,
        })
    }

    fn of_sort_key(key: &SortKey) -> Result<Self, ReadError> {
        if let Bson::Binary(binary) = &key.id
            && let ([unique, source], []) = binary.bytes.as_chunks()
        {
            let id = SampleId { ts: key.ts, unique: i64::from_be_bytes(*unique) };
            return Ok(Self { id, source: SourceHash::from_be_bytes(*source) });
        }
        Err(ReadError::BadRequest(vec!["cursor: it comes from a channel with another storage".into()]))
    }
}
