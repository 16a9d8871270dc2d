//! Lists of BSON values in one buffer. A table can have a source and a text for each row, so none gets an allocation.

use std::hash::BuildHasher;

use bson::spec::ElementType;
use bson::{RawBsonRef, RawDocumentBuf};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::element::{LENGTH_BYTES, is_well_formed, push_holder, value_in_holder};

/// What a holder has before its value: its length, the type and the empty key.
const HEAD_BYTES: usize = LENGTH_BYTES + 2;
/// What a value takes in a [`Dictionary`] beside its own bytes.
pub(crate) const ENTRY_BYTES: usize = 20;

/// Well-formed values, by index.
#[derive(Debug, Default)]
pub struct Values {
    holders: Vec<u8>,
    ends: Vec<u32>,
}

impl Values {
    /// With room for holders of this many bytes.
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { holders: Vec::with_capacity(bytes), ends: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> RawBsonRef<'_> {
        let value = match self.bytes_of(index) {
            (ElementType::String, [_, _, _, _, text @ .., 0]) => str::from_utf8(text).ok().map(RawBsonRef::String),
            _ => value_in_holder(self.holder(index)),
        };
        value.expect("a value is checked before it is added")
    }

    pub fn iter(&self) -> impl Iterator<Item = RawBsonRef<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Answers the value's index.
    pub fn push(&mut self, value: RawBsonRef<'_>) -> u32 {
        let mut holder = RawDocumentBuf::new();
        holder.append(bson::raw::cstr!(""), value);
        self.holders.extend_from_slice(holder.as_bytes());
        self.end_holder()
    }

    /// The bytes must be well-formed. Answers the value's index.
    #[inline]
    pub(crate) fn push_bytes(&mut self, kind: ElementType, value: &[u8]) -> u32 {
        push_holder(&mut self.holders, kind, value);
        self.end_holder()
    }

    pub(crate) fn extend(&mut self, more: &Self) {
        let start = self.holders.len() as u32;
        self.holders.extend_from_slice(&more.holders);
        self.ends.extend(more.ends.iter().map(|end| start + end));
    }

    #[inline]
    pub(crate) fn bytes_of(&self, index: usize) -> (ElementType, &[u8]) {
        let holder = self.holder(index);
        let kind = ElementType::from(holder[LENGTH_BYTES]).expect("a holder has its value's type");
        (kind, &holder[HEAD_BYTES..holder.len() - 1])
    }

    pub fn memory_bytes(&self) -> usize {
        self.holders.capacity() + size_of_val(&self.ends[..])
    }

    #[inline]
    fn holder(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.holders[start as usize..self.ends[index] as usize]
    }

    #[inline]
    fn end_holder(&mut self) -> u32 {
        self.ends.push(self.holders.len() as u32);
        self.ends.len() as u32 - 1
    }
}

/// Values that each come once, and are known by their index.
#[derive(Debug, Default)]
pub(crate) struct Dictionary {
    pub(crate) values: Values,
    indexes: HashTable<u32>,
    hasher: RandomState,
}

impl Dictionary {
    /// The index of a well-formed value, which is copied in if it is new.
    #[inline]
    pub(crate) fn index_of(&mut self, kind: ElementType, value: &[u8]) -> u32 {
        let hash = self.hasher.hash_one(value);
        self.find(hash, kind, value).unwrap_or_else(|| self.insert(hash, kind, value))
    }

    /// The same for any bytes, which lie this deep in their sample. `None` where they are malformed.
    #[inline]
    pub(crate) fn checked_index_of(&mut self, kind: ElementType, value: &[u8], depth: usize) -> Option<u32> {
        let hash = self.hasher.hash_one(value);
        let known = self.find(hash, kind, value);
        known.or_else(|| is_well_formed(kind, value, depth).then(|| self.insert(hash, kind, value)))
    }

    pub(crate) fn clear(&mut self) {
        self.values.holders.clear();
        self.values.ends.clear();
        self.indexes.clear();
    }

    #[inline]
    fn find(&self, hash: u64, kind: ElementType, value: &[u8]) -> Option<u32> {
        let is_equal = |index: &u32| {
            let holder = self.values.holder(*index as usize);
            holder[LENGTH_BYTES] == kind as u8 && holder[HEAD_BYTES..holder.len() - 1] == *value
        };
        self.indexes.find(hash, is_equal).copied()
    }

    fn insert(&mut self, hash: u64, kind: ElementType, value: &[u8]) -> u32 {
        let Self { values, indexes, hasher } = self;
        let index = values.push_bytes(kind, value);
        indexes.insert_unique(hash, index, |index| hasher.hash_one(values.bytes_of(*index as usize).1));
        index
    }
}
