//! Writes a run, and reads one back. A run is small enough for a writer to hold it in memory.

use bson::oid::ObjectId;
use bson::{RawDocumentBuf, rawdoc};
use hvdf_columns::{Codec, Encoder, MAX_BLOCK_BYTES, Row, Table};
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::Window;
use hvdf_common::{Outage, failpoint};

use crate::storage::packed::documents::{Directory, DirectoryEntry, Run};
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::{BLOCKS_A_FETCH, Fetcher};
use crate::storage::packed::key::{ANY_SOURCE, SourceHash, source_hashes};
use crate::storage::packed::sort::grouped;

/// A block ends with a source once it has this many samples. Fewer compress worse, and more make the read of one source
/// decode others.
const MIN_BLOCK_SAMPLES: usize = 4096;

/// Adds all of a run's samples to a table.
pub(super) async fn read_run(fetcher: &Fetcher, run: &Run, table: &mut Table) -> Result<(), Error> {
    let block_count = fetcher.directory(run).await?.blocks.len();
    let ids: Vec<String> = (0..block_count).map(|number| Run::block_id(run.id, number)).collect();
    for chunk in ids.chunks(BLOCKS_A_FETCH) {
        for block in fetcher.blocks(chunk).await? {
            block.decode(|block| table.add_block(block))?;
        }
    }
    Ok(())
}

/// Stores a table's samples as a run that no manifest lists yet. `None` where it has none.
pub(super) async fn write_run(slice: &Slice, table: Table) -> Result<Option<Run>, Outage> {
    if table.rows.is_empty() {
        return Ok(None);
    }
    let (run, documents) = tokio::task::spawn_blocking(move || encode_run(table)).await??;
    failpoint::crash_at("pack-before-blocks");
    let documents: Vec<&[u8]> = documents.iter().map(|document| document.as_bytes()).collect();
    match slice.insert(&documents).await?.errors.first() {
        Some(error) => Err(Outage::new(format!("cannot store a run in {}: {error}", slice.name()))),
        None => Ok(Some(run)),
    }
}

fn encode_run(mut table: Table) -> Result<(Run, Vec<RawDocumentBuf>), Outage> {
    let hashes = source_hashes(table.sources());
    let rows = by_source_and_time(std::mem::take(&mut table.rows), &hashes);

    let count = rows.len() as i64;
    let mut run = Run { id: ObjectId::new(), first: i64::MAX, last: i64::MIN, count, bytes: 0, weight: None };
    let mut encoder = Encoder::new(&table, Codec::Small);
    let mut directory = Directory { id: Run::directory_id(run.id), blocks: Vec::new() };
    let mut documents = Vec::new();
    let mut rest = &rows[..];
    while !rest.is_empty() {
        let (rows, later) = rest.split_at(block_length(rest, &hashes));
        rest = later;
        let block = encoder.encode(rows);
        documents.push(block.to_document(&rawdoc! { "_id": Run::block_id(run.id, documents.len()) }));
        let mut listed: Vec<SourceHash> = block.sources.iter().map(|source| hashes[*source as usize]).collect();
        if block.sources.iter().any(|source| table.sources().get(*source as usize).as_array().is_some()) {
            listed.push(ANY_SOURCE);
        }
        directory.blocks.push(DirectoryEntry::new(Window { first: block.first, last: block.last }, listed));
        run.first = run.first.min(block.first);
        run.last = run.last.max(block.last);
        run.bytes += block.bytes as i64;
        *run.weight.get_or_insert(0) += block.weight as i64;
    }
    documents.push(bson::serialize_to_raw_document_buf(&directory)?);
    Ok((run, documents))
}

/// Each source's samples mostly come in order, which the second sort sees at once.
fn by_source_and_time(rows: Vec<Row>, hashes: &[SourceHash]) -> Vec<Row> {
    let mut by_hash: Vec<(SourceHash, usize)> = hashes.iter().copied().zip(0..).collect();
    by_hash.sort_unstable();
    let mut ranks = vec![0; hashes.len()];
    for (rank, equal) in by_hash.chunk_by(|one, next| one.0 == next.0).enumerate() {
        equal.iter().for_each(|(_, source)| ranks[*source] = rank);
    }
    let rank_of = |row: &Row| ranks[row.source as usize];
    let mut sorted = grouped(&rows, hashes.len(), rank_of);
    for of_source in sorted.chunk_by_mut(|one, next| rank_of(one) == rank_of(next)) {
        of_source.sort_by_key(|row| (row.ts, row.unique));
    }
    sorted
}

/// How many of these rows make the next block: at least one.
fn block_length(rows: &[Row], hashes: &[SourceHash]) -> usize {
    let mut bytes = rows[0].bytes as usize;
    for (index, pair) in rows.windows(2).enumerate() {
        let count = index + 1;
        let ends_source = hashes[pair[0].source as usize] != hashes[pair[1].source as usize];
        let is_large_enough = count >= MIN_BLOCK_SAMPLES || bytes >= MAX_BLOCK_BYTES / 2;
        bytes += pair[1].bytes as usize;
        if bytes > MAX_BLOCK_BYTES || (ends_source && is_large_enough) {
            return count;
        }
    }
    rows.len()
}
