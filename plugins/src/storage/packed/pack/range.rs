//! Applies a range delete: packs the fresh blocks of its window, and then drops or rewrites each run that has its samples.
//! It leaves no record of their ids, since writers keep a replay from bringing them back.

use std::collections::HashSet;

use bson::oid::ObjectId;
use hvdf_columns::Table;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::RangeDeletion;
use hvdf_common::plugin::read::{ReadError, Window};

use super::commit::replace_runs;
use super::lease::Lease;
use super::pass::{pack_once, reserve_memory};
use super::run::{read_run, write_run};
use super::{LEASE_RETRY, Packer};
use crate::storage::packed::documents::Run;
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::Fetcher;
use crate::storage::packed::key::{SampleId, SampleKey, source_hashes};
use crate::storage::packed::listing::{Listing, check_replaced};
use crate::storage::packed::read::{Selected, selected_in_run};

impl Packer {
    pub(crate) async fn delete_range(&self, slice: &Slice, deletion: &RangeDeletion) -> Result<(), ReadError> {
        let fetcher = Fetcher::Writer(slice.clone());
        let window = deletion.selection.window;
        self.pack_window(slice, &fetcher, window).await?;

        let mut done = HashSet::new();
        loop {
            let memory = reserve_memory(self.run_weight, self.run_weight).await;
            let Some(lease) = Lease::take(slice).await? else {
                drop(memory);
                tokio::time::sleep(LEASE_RETRY).await;
                continue;
            };
            let outcome = delete_from_next_run(slice, &fetcher, deletion, &mut done).await;
            lease.release().await?;
            match outcome {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(Error::Gone(id)) => check_replaced(&fetcher, &id).await?,
                Err(Error::Read(error)) => return Err(error),
            }
        }
    }

    /// Returns once the fresh blocks that overlap a window now are in runs. Later ones have no sample of the delete's.
    async fn pack_window(&self, slice: &Slice, fetcher: &Fetcher, window: Window) -> Result<(), ReadError> {
        let fresh_ids = async || {
            let listing = Listing::of(fetcher, window).await?;
            Ok::<HashSet<_>, ReadError>(listing.fresh.into_iter().map(|entry| entry.id).collect())
        };
        let at_first = fresh_ids().await?;
        while !at_first.is_disjoint(&fresh_ids().await?) {
            if pack_once(slice.clone(), self.run_weight).await.map_err(Error::into_outage)?.met_other_packer {
                tokio::time::sleep(LEASE_RETRY).await;
            }
        }
        Ok(())
    }
}

/// `false` where no run is left. `done` has the runs that are known to have none of the samples.
async fn delete_from_next_run(
    slice: &Slice,
    fetcher: &Fetcher,
    deletion: &RangeDeletion,
    done: &mut HashSet<ObjectId>,
) -> Result<bool, Error> {
    let mut manifest = Listing::of(fetcher, Window::ALL).await?.manifest;
    let window = deletion.selection.window;
    let is_due = |run: &&Run| !window.within(run.first, run.last).is_empty() && !done.contains(&run.id);
    let Some(run) = manifest.runs.iter().find(is_due).copied() else { return Ok(false) };
    // The commit succeeds only against the manifest that was read before this.
    deletion.confirm().await?;
    let rest = match selected_in_run(&deletion.selection, &run).await? {
        Selected::All => None,
        Selected::Keys(keys) if keys.is_empty() => {
            done.insert(run.id);
            return Ok(true);
        }
        Selected::Keys(keys) => {
            let mut table = Table::with_capacity(run.count as usize, run.weight());
            read_run(fetcher, &run, &mut table).await?;
            let hashes = source_hashes(table.sources());
            table.rows.retain(|row| {
                let id = SampleId { ts: row.ts, unique: row.unique };
                keys.binary_search(&SampleKey { id, source: hashes[row.source as usize] }).is_err()
            });
            write_run(slice, table).await?
        }
    };
    replace_runs(slice, &mut manifest, &[run], rest).await?;
    done.extend(rest.map(|run| run.id));
    Ok(true)
}
