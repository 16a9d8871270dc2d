//! The decoder of packed blocks. Its module uses nothing of hvdf but the formats, so it is compiled here by itself.

#[allow(dead_code, unused_imports, reason = "the storage uses the rest")]
#[path = "../../plugins/src/storage/packed/block/mod.rs"]
mod format;

use bson::{RawDocument, RawDocumentBuf};

use self::format::{Block, Codec, Table};

/// The input is a block's document with its header uncompressed, so that a fuzzer can change that too.
pub fn read(input: &[u8]) {
    let Some(block) = with_compressed_header(input).and_then(|document| Block::parse_unchecked(&document).ok()) else {
        return;
    };
    for path in [&["source"][..], &["data", "v"], &["data", "text"]] {
        if let Ok(Some(values)) = block.field(&path.iter().map(ToString::to_string).collect::<Vec<_>>()) {
            (0..block.count).for_each(|row| _ = values.get(row));
        }
    }
    let Some(samples) = samples_of(&block) else { return };
    // Whatever decodes can be packed again, and is then the same.
    let mut table = Table::default();
    if table.add_samples(samples.iter().map(Vec::as_slice)).is_empty() {
        let again = Block::parse(&table.encode(&table.rows, Codec::Small).to_document("again")).unwrap();
        assert_eq!(samples_of(&again), Some(samples));
    }
}

fn with_compressed_header(input: &[u8]) -> Option<RawDocumentBuf> {
    let mut document = RawDocumentBuf::new();
    for field in RawDocument::from_bytes(input).ok()? {
        let (key, value) = field.ok()?;
        match value.as_binary().filter(|_| key == "header") {
            Some(header) => {
                let bytes = zstd::bulk::compress(header.bytes, 1).ok()?;
                document.append(key, bson::Binary { subtype: header.subtype, bytes });
            }
            None => document.append(key, value),
        }
    }
    Some(document)
}

fn samples_of(block: &Block) -> Option<Vec<Vec<u8>>> {
    let mut table = Table::default();
    table.add_rows(block, &Vec::from_iter(0..block.count as u32)).ok()?;
    let mut samples = vec![Vec::new(); block.count];
    for (row, sample) in table.rows.iter().zip(&mut samples) {
        table.write_sample(row, sample);
        assert_eq!(sample.len(), row.bytes as usize);
    }
    Some(samples)
}
