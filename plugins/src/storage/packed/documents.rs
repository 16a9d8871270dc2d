//! The documents of a packed slice, and their ids.
//!
//! | `_id` | document |
//! | --- | --- |
//! | `deleted:ID` | a delete, kept for the slice's life |
//! | `fresh:CHECKSUM` | a block as a round wrote it |
//! | `just-deleted:ID` | a delete whose sample may still be in a run |
//! | `manifest` | the live runs |
//! | `packer` | the packer's lease |
//! | `run:RUN:NUMBER`, `run:RUN:directory` | a run's blocks, and what each of them holds |
//!
//! The order of these names matters. One scan from `fresh:` to `manifest` meets a fresh block or a delete before the
//! manifest that makes it needless, so whatever the scan misses is in the manifest that it finds.

use bson::oid::ObjectId;
use bson::spec::BinarySubtype;
use bson::{Binary, Document, doc};
use hvdf_common::Timestamp;
use hvdf_common::plugin::read::Window;
use serde::{Deserialize, Serialize};

use super::key::{SampleId, SourceHash};

pub(super) const DELETED: &str = "deleted:";
pub(super) const FRESH: &str = "fresh:";
pub(super) const JUST_DELETED: &str = "just-deleted:";
pub(super) const MANIFEST: &str = "manifest";
pub(super) const LEASE: &str = "packer";
pub(super) const RUN: &str = "run:";
pub(super) const MANIFEST_VERSION: i32 = 1;

/// Matches the ids that start with `prefix`.
pub(super) fn starting_with(prefix: &str) -> Document {
    doc! { "_id": { "$gte": prefix, "$lt": format!("{prefix}~") } }
}

/// Sorts by time. `prefix` is [`DELETED`] or [`JUST_DELETED`].
pub(super) fn delete_id(prefix: &str, id: SampleId) -> String {
    format!("{prefix}{:012x}{:012x}", id.ts - Timestamp::MIN.millis(), id.unique)
}

/// A delete, as both its documents have it.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct StoredDelete {
    #[serde(rename = "_id")]
    pub(super) id: String,
    pub(super) sample: ObjectId,
}

/// A fresh block without its samples.
#[derive(Debug, Deserialize)]
pub(super) struct FreshEntry {
    #[serde(rename = "_id")]
    pub(super) id: String,
    pub(super) count: usize,
    pub(super) bytes: usize,
    pub(super) last: i64,
    weight: Option<usize>,
    /// Of two copies of a sample, the one that was written first counts.
    pub(super) written: bson::DateTime,
}

impl FreshEntry {
    /// See [`Run::weight`].
    pub(super) fn weight(&self) -> usize {
        self.weight.unwrap_or(self.bytes)
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub(super) version: i32,
    /// New with each commit. `None` before the first.
    pub(super) revision: Option<ObjectId>,
    /// Whether the slice has a delete that is no longer `just-deleted`.
    pub(super) has_deletes: bool,
    pub(super) runs: Vec<Run>,
}

/// Samples that are sorted by source and time. No two live runs have the same sample.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) id: ObjectId,
    pub(super) first: i64,
    pub(super) last: i64,
    pub(super) count: i64,
    /// The size of its samples as BSON.
    pub(super) bytes: i64,
    pub(super) weight: Option<i64>,
}

impl Run {
    /// About how much memory the packer needs for its samples. Version 1 of the blocks has only their size as BSON.
    pub(super) fn weight(&self) -> usize {
        self.weight.unwrap_or(self.bytes) as usize
    }

    pub(super) fn window(&self) -> Window {
        Window { first: self.first, last: self.last }
    }

    /// What the ids of its documents start with.
    pub(super) fn prefix(id: ObjectId) -> String {
        format!("{RUN}{id}:")
    }

    pub(super) fn directory_id(id: ObjectId) -> String {
        format!("{}directory", Self::prefix(id))
    }

    pub(super) fn block_id(id: ObjectId, number: usize) -> String {
        format!("{}{number:04}", Self::prefix(id))
    }

    /// The run that a document belongs to.
    pub(super) fn of_document(id: &str) -> Option<ObjectId> {
        id.strip_prefix(RUN)?.split_once(':')?.0.parse().ok()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Directory {
    #[serde(rename = "_id")]
    pub(super) id: String,
    /// In the order of their numbers.
    pub(super) blocks: Vec<DirectoryEntry>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct DirectoryEntry {
    pub(super) first: i64,
    pub(super) last: i64,
    /// The hashes of its sources: 8 bytes each, big-endian and rising.
    sources: Binary,
}

impl DirectoryEntry {
    pub(super) fn new(window: Window, mut sources: Vec<SourceHash>) -> Self {
        sources.sort_unstable();
        sources.dedup();
        let bytes = sources.into_iter().flat_map(SourceHash::to_be_bytes).collect();
        Self { first: window.first, last: window.last, sources: Binary { subtype: BinarySubtype::Generic, bytes } }
    }

    pub(super) fn window(&self) -> Window {
        Window { first: self.first, last: self.last }
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = SourceHash> {
        self.sources.bytes.as_chunks().0.iter().copied().map(SourceHash::from_be_bytes)
    }

    pub(super) fn has_source(&self, source: SourceHash) -> bool {
        self.sources.bytes.as_chunks().0.binary_search(&source.to_be_bytes()).is_ok()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.sources.bytes.len()
    }
}
