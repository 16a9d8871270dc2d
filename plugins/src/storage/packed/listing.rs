//! What a slice holds at one moment: its fresh blocks, its recent deletes, and its manifest.

use std::collections::BTreeSet;

use bson::{RawDocument, doc};
use hvdf_common::plugin::read::{ReadError, Window};

use super::documents::{
    DELETED, FRESH, FreshEntry, JUST_DELETED, MANIFEST, MANIFEST_VERSION, Manifest, Run, StoredDelete, delete_id,
};
use super::fetch::Fetcher;
use super::key::SampleId;

#[derive(Default)]
pub(super) struct Listing {
    /// In the order in which they were written.
    pub(super) fresh: Vec<FreshEntry>,
    /// The samples that runs may still hold, although they are deleted.
    pub(super) just_deleted: BTreeSet<SampleId>,
    pub(super) manifest: Manifest,
}

impl Listing {
    /// Lists the fresh blocks and the runs that overlap a window. It is one scan, which meets the manifest last.
    pub(super) async fn of(fetcher: &Fetcher, window: Window) -> Result<Self, ReadError> {
        let filter = doc! {
            "_id": { "$gte": FRESH, "$lte": MANIFEST },
            "first": { "$not": { "$gt": window.last } },
            "last": { "$not": { "$lt": window.first } },
        };
        let overlaps =
            doc! { "$and": [{ "$lte": ["$$this.first", window.last] }, { "$gte": ["$$this.last", window.first] }] };
        let projection = doc! {
            "count": 1, "bytes": 1, "last": 1, "weight": 1, "written": 1,
            "sample": 1, "version": 1, "revision": 1, "has_deletes": 1,
            "runs": { "$filter": { "input": "$runs", "cond": overlaps } },
        };
        let mut listing = Self::default();
        for document in fetcher.find(filter, projection).await? {
            match document.get_str("_id")? {
                MANIFEST => listing.manifest = read_manifest(fetcher, &document)?,
                id if id.starts_with(JUST_DELETED) => listing.just_deleted.extend(deleted_id(&document)?),
                _ => listing.fresh.push(bson::deserialize_from_slice(document.as_bytes())?),
            }
        }
        listing.fresh.sort_by_key(|entry| entry.written);
        Ok(listing)
    }

    pub(super) fn has_deletes(&self) -> bool {
        self.manifest.has_deletes || !self.just_deleted.is_empty()
    }
}

/// Fails unless the packer explains why a document is gone. A dump that ran beside a packer can lack one.
pub(super) async fn check_replaced(fetcher: &Fetcher, id: &str) -> Result<(), ReadError> {
    if let Some(run) = Run::of_document(id)
        && Listing::of(fetcher, Window::ALL).await?.manifest.runs.iter().any(|live| live.id == run)
    {
        let name = fetcher.collection_name();
        return Err(ReadError::unexpected(format!("the block {id} of {name} is missing, and its manifest lists it")));
    }
    Ok(())
}

/// Every sample of a window that was ever deleted.
pub(super) async fn deleted_in(fetcher: &Fetcher, window: Window) -> Result<BTreeSet<SampleId>, ReadError> {
    let from = delete_id(DELETED, SampleId { ts: window.first, unique: 0 });
    let to = delete_id(DELETED, SampleId { ts: window.last, unique: SampleId::MAX_UNIQUE });
    let mut deleted = BTreeSet::new();
    for document in fetcher.find(doc! { "_id": { "$gte": from, "$lte": to } }, doc! {}).await? {
        deleted.extend(deleted_id(&document)?);
    }
    Ok(deleted)
}

fn deleted_id(document: &RawDocument) -> Result<Option<SampleId>, ReadError> {
    let delete: StoredDelete = bson::deserialize_from_slice(document.as_bytes())?;
    Ok(SampleId::of(delete.sample))
}

fn read_manifest(fetcher: &Fetcher, document: &RawDocument) -> Result<Manifest, ReadError> {
    match document.get_i32("version")? {
        MANIFEST_VERSION => Ok(bson::deserialize_from_slice(document.as_bytes())?),
        other => Err(ReadError::unexpected(format!(
            "the manifest of {} has format version {other}, and this hvdf reads version {MANIFEST_VERSION}",
            fetcher.collection_name()
        ))),
    }
}
