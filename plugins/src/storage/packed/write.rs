//! What a round writes: fresh blocks and deletes. Both are plain inserts whose ids derive from their content, so a
//! retry adds nothing.

use std::ops::Range;

use bson::oid::ObjectId;
use bson::rawdoc;
use hvdf_columns::{Codec, Encoder, MAX_BLOCK_BYTES, Row};
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::ColumnBatch;
use hvdf_common::{Outage, Refusal};

use super::documents::{DELETED, FRESH, JUST_DELETED, StoredDelete, delete_id};
use super::key::SampleId;
use super::pack::Unpacked;
use super::sort::grouped;

#[derive(Default)]
pub(super) struct FreshWrite {
    pub(super) unpacked: Unpacked,
    pub(super) refused: Vec<Refusal>,
}

pub(super) async fn insert_fresh(slice: &Slice, batch: &ColumnBatch) -> Result<FreshWrite, Outage> {
    let mut write = FreshWrite::default();
    let chunks = block_sized(batch.rows());
    let mut encoder = Encoder::new(batch.table(), Codec::Fast);
    let mut documents = Vec::with_capacity(chunks.len());
    for chunk in &chunks {
        // The packer then finds a source's samples side by side in memory.
        let rows = grouped(&batch.rows()[chunk.clone()], batch.table().sources().len(), |row| row.source as usize);
        let block = encoder.encode(&rows);
        let id = format!("{FRESH}{:032x}", block.checksum);
        let head = rawdoc! { "_id": id, "written": bson::DateTime::now(), "weight": block.weight as i64 };
        write.unpacked += Unpacked { weight: block.weight, documents: 1 };
        documents.push(block.to_document(&head));
    }
    let documents: Vec<&[u8]> = documents.iter().map(|document| document.as_bytes()).collect();
    for error in slice.insert(&documents).await?.errors.iter().filter(|error| !error.is_duplicate_key()) {
        // Only a sample that is a block by itself can be too large. Any other refusal is of the block, not of a sample.
        let first = chunks[error.index].start;
        if batch.rows()[first].bytes as usize <= MAX_BLOCK_BYTES {
            return Err(Outage::new(format!("cannot store a block in {}: {error}", slice.name())));
        }
        write.refused.push(Refusal { position: batch.position(first), reasons: vec![error.to_string()] });
    }
    Ok(write)
}

/// The rows of each block.
fn block_sized(rows: &[Row]) -> Vec<Range<usize>> {
    let mut chunks = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    for (index, row) in rows.iter().enumerate() {
        if index > start && bytes + row.bytes as usize > MAX_BLOCK_BYTES {
            chunks.push(start..index);
            start = index;
            bytes = 0;
        }
        bytes += row.bytes as usize;
    }
    chunks.extend((start < rows.len()).then_some(start..rows.len()));
    chunks
}

/// The lasting document comes first: the packer removes the other as soon as no run holds the sample.
pub(super) async fn insert_delete(slice: &Slice, sample: ObjectId) -> Result<(), Outage> {
    let Some(id) = SampleId::of(sample) else { return Ok(()) };
    for prefix in [DELETED, JUST_DELETED] {
        let document = bson::serialize_to_vec(&StoredDelete { id: delete_id(prefix, id), sample })?;
        if let Some(error) = slice.insert(&[&document]).await?.errors.iter().find(|error| !error.is_duplicate_key()) {
            return Err(Outage::refusal(error.to_string()));
        }
    }
    Ok(())
}
