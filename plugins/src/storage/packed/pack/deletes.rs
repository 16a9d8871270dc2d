//! Takes deleted samples out of the runs that hold them.

use std::collections::BTreeSet;

use bson::doc;
use hvdf_columns::{Block, Table};
use hvdf_common::failpoint;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::Window;

use super::commit::{commit, remove, replace_runs};
use super::run::{read_run, write_run};
use crate::storage::packed::documents::{JUST_DELETED, Run, delete_id};
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::{BLOCKS_A_FETCH, Fetcher};
use crate::storage::packed::key::SampleId;
use crate::storage::packed::listing::Listing;

const IDS_A_COMMAND: usize = 10_000;

pub(super) async fn apply_deletes(slice: &Slice, fetcher: &Fetcher, listing: &mut Listing) -> Result<(), Error> {
    let Listing { just_deleted, manifest, .. } = listing;
    if just_deleted.is_empty() {
        return Ok(());
    }
    manifest.has_deletes = true;
    for run in manifest.runs.clone() {
        if holds_any(fetcher, &run, just_deleted).await? {
            let mut table = Table::with_capacity(run.count as usize, run.weight());
            read_run(fetcher, &run, &mut table).await?;
            table.rows.retain(|row| !just_deleted.contains(&SampleId { ts: row.ts, unique: row.unique }));
            let rest = write_run(slice, table).await?;
            replace_runs(slice, manifest, &[run], rest).await?;
        }
    }
    // Also where no run changed: a packer that began before these deletes must not commit their samples now.
    commit(slice, manifest).await?;
    failpoint::crash_at("pack-before-removing-deletes");
    let ids: Vec<String> = just_deleted.iter().map(|id| delete_id(JUST_DELETED, *id)).collect();
    for chunk in ids.chunks(IDS_A_COMMAND) {
        remove(slice, doc! { "_id": { "$in": chunk } }).await?;
    }
    Ok(())
}

async fn holds_any(fetcher: &Fetcher, run: &Run, deleted: &BTreeSet<SampleId>) -> Result<bool, Error> {
    let has_one = |window: Window| {
        deleted.range(SampleId { ts: window.first, unique: 0 }..).next().is_some_and(|id| id.ts <= window.last)
    };
    if !has_one(run.window()) {
        return Ok(false);
    }
    let directory = fetcher.directory(run).await?;
    let numbers = (0..directory.blocks.len()).filter(|number| has_one(directory.blocks[*number].window()));
    let ids: Vec<String> = numbers.map(|number| Run::block_id(run.id, number)).collect();
    for chunk in ids.chunks(BLOCKS_A_FETCH) {
        for block in fetcher.blocks(chunk).await? {
            let mut ids = block.decode(Block::times)?.into_iter().zip(block.decode(Block::uniques)?);
            if ids.any(|(ts, unique)| deleted.contains(&SampleId { ts, unique })) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
