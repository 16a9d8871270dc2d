//! One pass of the packer over a slice: the oldest fresh blocks and some small runs become one run.
//!
//! It writes the run, commits the manifest, and only then removes what it has replaced. Wherever it stops, each sample
//! is in a fresh block or in a live run. All its reads and writes go through one fenced handle.

use bson::doc;
use hvdf_columns::Table;
use hvdf_common::failpoint;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::{ReadError, Window};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Unpacked;
use super::commit::{remove, replace_runs};
use super::deletes::apply_deletes;
use super::lease::Lease;
use super::run::{read_run, write_run};
use crate::storage::packed::documents::{FreshEntry, Run};
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::Fetcher;
use crate::storage::packed::fresh::rows_that_count;
use crate::storage::packed::listing::{Listing, check_replaced};

/// Bounds the command that removes them.
const MAX_BLOCKS_A_PASS: usize = 10_000;
/// A small run is rewritten with the new samples if it is at most this many times their size. So it grows by a good
/// share each time, and a slice has only a few.
const MERGE_RATIO: usize = 3;
/// The passes of one process share the memory for one full run, in this many shares.
const MEMORY_SHARES: usize = 16;
static MEMORY: Semaphore = Semaphore::const_new(MEMORY_SHARES);

#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// What was there when the pass began, and still is.
    pub(super) left: Unpacked,
    /// Another packer had the lease, or was quicker.
    pub(super) met_other_packer: bool,
}

pub(super) async fn pack_once(slice: Slice, run_weight: usize) -> Result<Outcome, Error> {
    let fetcher = Fetcher::Writer(slice.clone());
    let mut listing = Listing::of(&fetcher, Window::ALL).await?;
    let mut left = unpacked(&listing.fresh);
    left.documents += listing.just_deleted.len();
    if left.documents == 0 {
        return Ok(Outcome::default());
    }

    // A conversion fills a slice from new to old. Mixed with live samples, each of its runs would overlap all others.
    let history_end = history_end(&listing.manifest.runs, run_weight);
    let takes_history = listing.fresh.first().is_some_and(|oldest| oldest.last <= history_end);
    let is_taken = |last: i64| (last <= history_end) == takes_history;
    let mut later: Vec<_> = listing.fresh.extract_if(.., |entry| !is_taken(entry.last)).collect();
    later.extend(listing.fresh.split_off(fitting_count(&listing.fresh, run_weight)));
    let fresh_weight = unpacked(&listing.fresh).weight;
    let runs: Vec<_> = listing.manifest.runs.iter().copied().filter(|run| is_taken(run.last)).collect();
    let small_runs = runs_to_merge(&runs, fresh_weight, run_weight);
    let merged_weight = fresh_weight + small_runs.iter().map(|run| run.weight()).sum::<usize>();
    let _memory =
        reserve_memory(if listing.just_deleted.is_empty() { merged_weight } else { run_weight }, run_weight).await;
    let Some(lease) = Lease::take(&slice).await? else { return Ok(Outcome { left, met_other_packer: true }) };

    let packed = async {
        pack_fresh(&slice, &fetcher, &mut listing, &small_runs).await?;
        apply_deletes(&slice, &fetcher, &mut listing).await
    };
    let packed = packed.await;
    lease.release().await?;
    match packed {
        Ok(()) => return Ok(Outcome { left: unpacked(&later), met_other_packer: false }),
        Err(Error::Gone(id)) => check_replaced(&fetcher, &id).await?,
        Err(Error::Read(ReadError::Outage(outage))) if outage.is_stale() => {}
        Err(error) => return Err(error),
    }
    Ok(Outcome { left, met_other_packer: true })
}

async fn pack_fresh(slice: &Slice, fetcher: &Fetcher, listing: &mut Listing, small_runs: &[Run]) -> Result<(), Error> {
    if listing.fresh.is_empty() {
        return Ok(());
    }
    let fresh = rows_that_count(fetcher, listing, Window::ALL, |block| vec![true; block.sources.len()]).await?;
    // Where runs hold them all already, as after a replay, there is nothing to commit.
    if !fresh.is_empty() {
        let count =
            listing.fresh.iter().map(|entry| entry.count).chain(small_runs.iter().map(|run| run.count as usize));
        let weight = unpacked(&listing.fresh).weight + small_runs.iter().map(Run::weight).sum::<usize>();
        let mut table = Table::with_capacity(count.sum(), weight);
        for run in small_runs {
            read_run(fetcher, run, &mut table).await?;
        }
        for fresh in fresh {
            fresh.block.decode(|block| table.add_rows(block, &fresh.rows))?;
            tokio::task::yield_now().await;
        }
        let run = write_run(slice, table).await?;
        replace_runs(slice, &mut listing.manifest, small_runs, run).await?;
    }
    failpoint::crash_at("pack-before-removing-fresh");
    let ids: Vec<&str> = listing.fresh.iter().map(|entry| entry.id.as_str()).collect();
    Ok(remove(slice, doc! { "_id": { "$in": ids } }).await?)
}

fn unpacked(fresh: &[FreshEntry]) -> Unpacked {
    Unpacked { weight: fresh.iter().map(FreshEntry::weight).sum(), documents: fresh.len() }
}

/// The time at which the large runs begin. What ends before it is history, and is packed apart from the rest.
fn history_end(runs: &[Run], run_weight: usize) -> i64 {
    runs.iter().filter(|run| run.weight() > run_weight / 2).map(|run| run.first).min().unwrap_or(i64::MIN)
}

/// How many of the oldest fresh blocks make a run. The last may take it a little past its size.
fn fitting_count(fresh: &[FreshEntry], run_weight: usize) -> usize {
    let mut weight = 0;
    let mut count = 0;
    while count < fresh.len().min(MAX_BLOCKS_A_PASS) && weight < run_weight {
        weight += fresh[count].weight();
        count += 1;
    }
    count
}

/// The runs to rewrite together with new samples of this weight, the largest first.
fn runs_to_merge(runs: &[Run], fresh_weight: usize, run_weight: usize) -> Vec<Run> {
    let mut by_weight = runs.to_vec();
    by_weight.sort_by_key(Run::weight);
    let mut merged = Vec::new();
    let mut weight = fresh_weight;
    for run in by_weight {
        if run.weight() > MERGE_RATIO * weight || weight + run.weight() > run_weight {
            break;
        }
        weight += run.weight();
        merged.insert(0, run);
    }
    merged
}

pub(super) async fn reserve_memory(weight: usize, run_weight: usize) -> SemaphorePermit<'static> {
    let shares = (weight * MEMORY_SHARES).div_ceil(run_weight).clamp(1, MEMORY_SHARES);
    MEMORY.acquire_many(shares as u32).await.expect("the semaphore is never closed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_leaves_few_runs_and_a_full_run_is_never_rewritten() {
        const RUN_WEIGHT: usize = 1000;
        let mut runs: Vec<Run> = Vec::new();
        let mut written_bytes = 0;
        for _ in 0..10_000 {
            let merged = runs_to_merge(&runs, 1, RUN_WEIGHT);
            let bytes = 1 + merged.iter().map(|run| run.bytes).sum::<i64>();
            runs.retain(|run| merged.iter().all(|old| old.id != run.id));
            runs.push(Run { id: bson::oid::ObjectId::new(), first: 0, last: 0, count: bytes, bytes, weight: None });
            written_bytes += bytes;
            assert!(bytes as usize <= RUN_WEIGHT);
            assert!(runs.iter().filter(|run| run.bytes as usize <= RUN_WEIGHT / 2).count() <= 6, "{runs:?}");
        }
        assert!(written_bytes < 15 * 10_000, "{written_bytes}");
    }
}
