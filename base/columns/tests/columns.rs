//! Samples come back from blocks and records bit for bit, and damage is never misread.

use bson::oid::ObjectId;
use bson::spec::BinarySubtype;
use bson::{Binary, Bson, Document, RawBson, RawDocument, RawDocumentBuf, doc, rawdoc};
use hvdf_columns::record::{BlockMaker, MAX_RECORD_BLOCK_BYTES, Size, size_of_record};
use hvdf_columns::{Block, Codec, Damage, Encoder, Row, Table};
use proptest::prelude::*;

fn sample(ts: i64, unique: u16, fields: Document) -> Vec<u8> {
    let id = [&ts.to_be_bytes()[2..], &[0xAB, 0, 0, 0], &unique.to_be_bytes()].concat();
    let mut sample = doc! {"_id": ObjectId::from_bytes(id.try_into().unwrap()), "ts": ts};
    sample.extend(fields);
    sample.to_vec().unwrap()
}

fn table_of(samples: &[Vec<u8>]) -> Table {
    let mut table = Table::default();
    samples.iter().for_each(|sample| table.add_sample(sample).unwrap());
    table
}

fn encode(samples: &[Vec<u8>], codec: Codec) -> RawDocumentBuf {
    let table = table_of(samples);
    Encoder::new(&table, codec).encode(&table.rows).to_document(&rawdoc! {"_id": "block"})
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

fn rebuild(block: &Block, rows: &[u32]) -> Result<Vec<Vec<u8>>, Damage> {
    let mut table = Table::default();
    table.add_rows(block, rows)?;
    Ok(samples_of(&table))
}

fn read_record(value: &[u8]) -> Result<Vec<Vec<u8>>, Damage> {
    let mut table = Table::default();
    table.add_record(value)?;
    Ok(samples_of(&table))
}

/// The samples as a block if that pays, and else end to end.
fn record_of(samples: &[Vec<u8>]) -> Vec<u8> {
    // What an earlier block has left in the maker must make no difference.
    let mut maker = BlockMaker::default();
    maker.block_of(samples.iter().rev().map(Vec::as_slice));
    maker.block_of(samples.iter().map(Vec::as_slice)).unwrap_or_else(|| samples.concat())
}

fn all_rows(block: &Block) -> Vec<u32> {
    (0..block.count as u32).collect()
}

fn value() -> impl Strategy<Value = Bson> {
    let scalar = prop_oneof![
        any::<i32>().prop_map(Bson::from),
        (0..100).prop_map(Bson::Int32),
        any::<i64>().prop_map(Bson::from),
        any::<u64>().prop_map(|bits| f64::from_bits(bits).into()),
        any::<bool>().prop_map(Bson::from),
        any::<i64>().prop_map(|millis| bson::DateTime::from_millis(millis).into()),
        "[a-cé\0]{0,3}".prop_map(Bson::from),
        any::<[u8; 16]>().prop_map(|bytes| bson::Decimal128::from_bytes(bytes).into()),
        any::<Vec<u8>>().prop_map(|bytes| Binary { subtype: BinarySubtype::Generic, bytes }.into()),
        Just(Bson::RegularExpression(bson::Regex {
            pattern: "a+".try_into().unwrap(),
            options: "i".try_into().unwrap()
        })),
        prop::sample::select(vec![Bson::Null, Bson::MinKey, Bson::Undefined, ObjectId::from_bytes([7; 12]).into()]),
    ];
    scalar.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![prop::collection::vec(inner.clone(), 0..3).prop_map(Bson::from), fields(inner).prop_map(Bson::from)]
    })
}

fn fields(value: impl Strategy<Value = Bson>) -> impl Strategy<Value = Document> {
    let key = prop::sample::select(vec!["a", "b", "source", "", "$x", "a.b"]).prop_map(str::to_owned);
    prop::collection::vec((key, value), 0..4).prop_map(Document::from_iter)
}

/// A sample's fields often come again, as they do in real data.
fn samples() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let alike = (-5000..5000i64, any::<u16>(), fields(value()), 1..12i64).prop_map(|(ts, unique, fields, count)| {
        Vec::from_iter((0..count).map(|n| sample(ts + n, unique, fields.clone())))
    });
    prop::collection::vec(alike, 1..30).prop_map(|groups| groups.concat())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn any_rows_come_back_bit_for_bit(samples in samples(), step in 1..4usize, is_small in any::<bool>()) {
        let block = Block::parse(&encode(&samples, if is_small { Codec::Small } else { Codec::Fast })).unwrap();
        let rows: Vec<u32> = all_rows(&block).into_iter().step_by(step).collect();
        prop_assert_eq!(rebuild(&block, &rows).unwrap(), samples.into_iter().step_by(step).collect::<Vec<_>>());
    }

    #[test]
    fn a_field_from_columns_is_the_field_of_each_sample(samples in samples(), path in "(a|b|source)(/a|/b){0,2}") {
        let keys: Vec<String> = path.split('/').map(str::to_owned).collect();
        let block = Block::parse(&encode(&samples, Codec::Fast)).unwrap();
        let Some(values) = block.field(&keys).unwrap() else { return Ok(()) };
        for (row, sample) in samples.iter().enumerate() {
            let root = RawDocument::from_bytes(sample).unwrap().into();
            let expected = keys.iter().try_fold(root, |parent: bson::RawBsonRef, key| parent.as_document()?.get(key).unwrap());
            prop_assert_eq!(format!("{:?}", values.get(row).map(RawBson::from)), format!("{:?}", expected.map(RawBson::from)));
        }
    }

    #[test]
    fn records_that_are_joined_give_their_samples_in_order(first in samples(), second in samples()) {
        let (value, all) = ([record_of(&first), record_of(&second)].concat(), [first, second].concat());
        prop_assert_eq!(size_of_record(&value).unwrap(), Size { samples: all.len(), bytes: all.concat().len() });
        prop_assert_eq!(read_record(&value).unwrap(), all);
    }

    /// The sample before is the pattern for a quicker split, which must take nothing that the full one would not.
    #[test]
    fn a_sample_with_a_changed_byte_is_split_as_it_would_be_alone(fields in fields(value()), at in any::<prop::sample::Index>(), flip in 1..=255u8) {
        let before = sample(1, 1, fields);
        let mut changed = before.clone();
        changed[4 + at.index(before.len() - 4)] ^= flip;
        let [after, alone] = [table_of(&[before]), Table::default()].map(|mut table| {
            table.add_sample(&changed).map(|()| samples_of(&table).pop())
        });
        prop_assert_eq!(after, alone);
    }

    #[test]
    fn a_changed_byte_is_damage_or_changes_no_sample(samples in samples(), at in any::<prop::sample::Index>(), flip in 1..=255u8) {
        let mut bytes = encode(&samples, Codec::Small).into_bytes();
        let at = at.index(bytes.len());
        bytes[at] ^= flip;
        let Ok(document) = RawDocumentBuf::from_bytes(bytes) else { return Ok(()) };
        if let Ok(rebuilt) = Block::parse(&document).and_then(|block| rebuild(&block, &all_rows(&block))) {
            prop_assert_eq!(rebuilt, samples);
        }
        // Past the checksum it may give anything, but must not panic.
        let _ = Block::parse_unchecked(&document).and_then(|block| rebuild(&block, &all_rows(&block)));
    }
}

#[test]
fn doubles_keep_every_bit_through_pco() {
    let odd = [f64::NAN.to_bits() | 5, (-0.0f64).to_bits(), f64::INFINITY.to_bits(), 1];
    let value = |n: i64| f64::from_bits(if n % 97 == 0 { odd[n as usize % 4] } else { (n as f64 / 10.0).to_bits() });
    let samples: Vec<_> = (0..3000).map(|n| sample(n * 1000, n as u16, doc! {"data": {"v": value(n)}})).collect();
    let document = encode(&samples, Codec::Small);
    assert!(document.as_bytes().len() < 3 * samples.len(), "{}", document.as_bytes().len());
    let block = Block::parse(&document).unwrap();
    assert_eq!(rebuild(&block, &all_rows(&block)).unwrap(), samples);
}

#[test]
fn keys_that_never_repeat_or_come_twice_are_kept_whole() {
    let mut samples: Vec<_> = (0..10_000).map(|n| sample(n, 0, doc! {"data": {format!("key{n}"): n}})).collect();
    let mut twice = RawDocumentBuf::from_bytes(sample(1, 1, doc! {"a": 1})).unwrap();
    twice.append(bson::raw::cstr!("a"), 2);
    samples.insert(0, twice.into_bytes());
    let document = encode(&samples, Codec::Small);
    let block = Block::parse(&document).unwrap();
    assert!(document.as_bytes().len() < block.bytes / 4);
    assert_eq!(rebuild(&block, &all_rows(&block)).unwrap(), samples);
}

#[test]
fn a_sample_that_could_not_be_rebuilt_is_refused_alone() {
    let good = sample(1, 1, doc! {"text": "abc"});
    let mut other_time = good.clone();
    other_time[25] = 2;
    let mut not_utf8 = good.clone();
    not_utf8[good.len() - 3] = 0xFF;
    let mut table = Table::default();
    assert_eq!([&other_time, &good, &not_utf8].map(|sample| table.add_sample(sample).is_ok()), [false, true, false]);
    assert_eq!(samples_of(&table), [good]);
}

#[test]
fn a_record_names_its_damaged_block_and_cannot_claim_more_than_its_bound() {
    let samples: Vec<_> = (0..1000).map(|n| sample(n, 0, doc! {"source": "a", "data": {"v": n % 7}})).collect();
    let block = record_of(&samples);
    assert!(block.len() < samples.concat().len() / 10);
    let mut damaged = [&samples[0][..], &block].concat();
    damaged[samples[0].len() + block.len() - 5] ^= 1;
    let expected = format!("the block at byte {} is damaged: its checksum is wrong", samples[0].len());
    assert_eq!(read_record(&damaged), Err(Damage(expected)));
    assert_eq!(read_record(&block[..block.len() - 1]), Err("there is no document at byte 0".into()));

    let fitting = MAX_RECORD_BLOCK_BYTES / samples.concat().len();
    assert!(size_of_record(&block.repeat(fitting)).is_ok() && size_of_record(&block.repeat(fitting + 1)).is_err());
}
