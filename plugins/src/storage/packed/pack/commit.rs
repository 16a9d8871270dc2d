//! The one write by which packing takes effect.

use bson::oid::ObjectId;
use bson::{Document, doc};
use hvdf_common::mongo::Slice;
use hvdf_common::{Outage, failpoint};

use crate::storage::packed::documents::{MANIFEST, MANIFEST_VERSION, Manifest, Run, starting_with};

/// Saves a manifest that was read and then changed, under a new revision, unless somebody else has saved one since.
pub(super) async fn commit(slice: &Slice, manifest: &mut Manifest) -> Result<(), Outage> {
    let read_revision = manifest.revision.replace(ObjectId::new());
    manifest.version = MANIFEST_VERSION;
    let mut document = doc! { "_id": MANIFEST };
    document.extend(bson::serialize_to_document(manifest)?);
    let written = match read_revision {
        None => slice.insert(&[&document.to_vec()?]).await?,
        Some(revision) => {
            let statement = doc! { "q": { "_id": MANIFEST, "revision": revision }, "u": document };
            slice.update(&[&statement.to_vec()?]).await?
        }
    };
    match written.errors.first() {
        Some(error) if !error.is_duplicate_key() => {
            Err(Outage::new(format!("cannot save the manifest of {}: {error}", slice.name())))
        }
        None if written.count == 1 => Ok(()),
        _ => Err(Outage::stale("another packer was quicker")),
    }
}

/// Commits a new run, if there is one, in place of some others, and then removes those.
pub(super) async fn replace_runs(
    slice: &Slice,
    manifest: &mut Manifest,
    replaced: &[Run],
    new: Option<Run>,
) -> Result<(), Outage> {
    manifest.runs.retain(|run| replaced.iter().all(|old| old.id != run.id));
    manifest.runs.extend(new);
    failpoint::crash_at("pack-before-commit");
    commit(slice, manifest).await?;
    failpoint::crash_at("pack-after-commit");
    for run in replaced {
        remove_run(slice, run.id).await?;
    }
    Ok(())
}

pub(super) async fn remove_run(slice: &Slice, run: ObjectId) -> Result<(), Outage> {
    remove(slice, starting_with(&Run::prefix(run))).await
}

pub(super) async fn remove(slice: &Slice, filter: Document) -> Result<(), Outage> {
    match slice.delete_many(filter).await?.errors.first() {
        Some(error) => Err(Outage::new(format!("cannot remove what is packed from {}: {error}", slice.name()))),
        None => Ok(()),
    }
}
