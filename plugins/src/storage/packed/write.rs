//! What a round writes: fresh blocks and deletes. Both are plain inserts whose ids derive from their content, so a
//! retry adds nothing.

use bson::oid::ObjectId;
use bson::raw::cstr;
use hvdf_common::mongo::Slice;
use hvdf_common::{Outage, Refusal, Sample};

use super::block::{Codec, MAX_BLOCK_BYTES, Table};
use super::documents::{DELETED, FRESH, JUST_DELETED, StoredDelete, delete_id};
use super::key::SampleId;
use super::pack::Unpacked;

#[derive(Default)]
pub(super) struct FreshWrite {
    pub(super) unpacked: Unpacked,
    pub(super) refused: Vec<Refusal>,
}

pub(super) async fn insert_fresh(slice: &Slice, samples: &[Sample]) -> Result<FreshWrite, Outage> {
    let mut write = FreshWrite::default();
    let mut documents = Vec::new();
    let mut samples_of_document = Vec::new();
    for chunk in block_sized(samples) {
        let mut table = Table::default();
        let refused = table.add_samples(chunk.iter().map(|sample| &sample.bytes()[..]));
        write.refused.extend(refused.into_iter().map(|(index, reason)| chunk[index].refusal(reason)));
        if table.rows.is_empty() {
            continue;
        }
        let block = table.encode(&table.rows, Codec::Fast);
        let mut document = block.to_document(&format!("{FRESH}{:032x}", block.checksum));
        document.append(cstr!("written"), bson::DateTime::now());
        write.unpacked += Unpacked { bytes: block.bytes, documents: 1 };
        documents.push(document);
        samples_of_document.push(chunk);
    }
    let documents: Vec<&[u8]> = documents.iter().map(|document| document.as_bytes()).collect();
    for error in slice.insert(&documents).await?.errors.iter().filter(|error| !error.is_duplicate_key()) {
        // Only a sample that is a block by itself can be too large. Any other refusal is of the block, not of a sample.
        match samples_of_document[error.index] {
            [sample] if sample.bytes().len() > MAX_BLOCK_BYTES => write.refused.push(sample.refusal(error.to_string())),
            _ => return Err(Outage::new(format!("cannot store a block in {}: {error}", slice.name()))),
        }
    }
    Ok(write)
}

fn block_sized(samples: &[Sample]) -> Vec<&[Sample]> {
    let mut chunks = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    for (index, sample) in samples.iter().enumerate() {
        if index > start && bytes + sample.bytes().len() > MAX_BLOCK_BYTES {
            chunks.push(&samples[start..index]);
            start = index;
            bytes = 0;
        }
        bytes += sample.bytes().len();
    }
    chunks.push(&samples[start..]);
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
