//! The decoders of blocks and of `columns/1` records. Both run past the checksum, which would stop every change.

use bson::{RawDocument, rawdoc};
use hvdf_columns::{Block, Codec, Encoder, Row, Table};

pub fn block(input: &[u8]) {
    let Some(block) = RawDocument::from_bytes(input).ok().and_then(|document| Block::parse_unchecked(document).ok())
    else {
        return;
    };
    for path in [&["source"][..], &["data", "v"], &["data", "text"]] {
        if let Ok(Some(values)) = block.field(&path.iter().map(ToString::to_string).collect::<Vec<_>>()) {
            (0..block.count).for_each(|row| _ = values.get(row));
        }
    }
    let (mut all, mut some) = (Table::default(), Table::default());
    let picked = some.add_rows(&block, &Vec::from_iter((0..block.count as u32).step_by(3)));
    if all.add_block(&block).is_ok() {
        assert!(picked.is_ok() && samples_of(&all).into_iter().step_by(3).eq(samples_of(&some)));
        check_packing(&all);
    }
}

pub fn record(input: &[u8]) {
    let mut table = Table::default();
    if table.add_record_with(input, Block::parse_unchecked).is_ok() && !table.rows.is_empty() {
        assert_eq!(hvdf_columns::record::size_of_record(input).unwrap().samples, table.rows.len());
        if let Some(field) = table.field(&["data"]) {
            table.rows.iter().for_each(|row| field.values(row).for_each(drop));
        }
        check_packing(&table);
    }
}

/// Whatever decodes is valid BSON and can be packed, and is then the same.
fn check_packing(table: &Table) {
    let samples = samples_of(table);
    for sample in &samples {
        assert!(RawDocument::from_bytes(sample).unwrap().iter().all(|field| field.is_ok()));
    }
    let packed = Encoder::new(table, Codec::Small).encode(&table.rows);
    if packed.bytes <= hvdf_columns::MAX_BLOCK_BYTES {
        let mut again = Table::default();
        again.add_block(&Block::parse(&packed.to_document(&rawdoc! {})).unwrap()).unwrap();
        assert_eq!(samples_of(&again), samples);
    }
}

fn samples_of(table: &Table) -> Vec<Vec<u8>> {
    let write = |row: &Row| {
        let mut sample = Vec::new();
        table.write_sample(row, &mut sample);
        assert_eq!(sample.len(), row.bytes as usize);
        sample
    };
    table.rows.iter().map(write).collect()
}
