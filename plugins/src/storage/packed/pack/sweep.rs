//! Removes the runs that no manifest lists: those of a packer that died, or that lost the race to commit.

use std::collections::BTreeSet;

use bson::doc;
use bson::oid::ObjectId;
use hvdf_common::failpoint;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::Window;

use super::commit::{commit, remove_run};
use super::lease::Lease;
use crate::storage::packed::documents::{RUN, Run, starting_with};
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::Fetcher;
use crate::storage::packed::listing::Listing;

pub(super) async fn sweep(slice: &Slice) -> Result<(), Error> {
    let fetcher = Fetcher::Writer(slice.clone());
    let mut manifest = Listing::of(&fetcher, Window::ALL).await?.manifest;
    let mut unlisted = stored_runs(&fetcher).await?;
    manifest.runs.iter().for_each(|run| _ = unlisted.remove(&run.id));
    if unlisted.is_empty() {
        return Ok(());
    }
    // Without the lease, the run is most likely one that its packer is about to commit.
    let Some(lease) = Lease::take(slice).await? else { return Ok(()) };
    failpoint::crash_at("sweep-before-commit");
    // Each of these runs could be committed only against this revision or an earlier one. So once the revision has
    // moved on, none ever will be.
    let committed = commit(slice, &mut manifest).await;
    lease.release().await?;
    committed?;
    failpoint::crash_at("sweep-after-commit");
    for run in unlisted {
        remove_run(slice, run).await?;
    }
    Ok(())
}

async fn stored_runs(fetcher: &Fetcher) -> Result<BTreeSet<ObjectId>, Error> {
    let mut runs = BTreeSet::new();
    for document in fetcher.find(starting_with(RUN), doc! { "_id": 1 }).await? {
        runs.extend(Run::of_document(document.get_str("_id")?));
    }
    Ok(runs)
}
