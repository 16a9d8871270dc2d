//! Step 3: from records to samples, deletes and what cannot be read. The same record always gives the same samples, ids
//! and positions. Ingest's BSON is only cut apart, never copied or parsed.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use hvdf_columns::Table;
use hvdf_common::mongo::DeadLetter;
use hvdf_common::plugin::ColumnBatch;
use hvdf_common::record::{COLUMNS_FORMAT, DELETE_FORMAT, Delete, Encoding, SAMPLES_FORMAT};
use hvdf_common::{Outage, PartitionId, Position, Sample, Timestamp, prefetch, read_limits};
use hvdf_formats::{Fault, Parsed, ReadOptions, SampleReader, decompress, read_samples};
use hvdf_runtime::settings::Settings;

use super::batch::Batch;
use crate::consume::{Inbox, Record};
use crate::writer::Writer;

/// Parsing more than this moves off the threads that also serve other partitions and requests.
const INLINE_PARSE_BYTES: usize = 32 << 10;
/// The index of a dead letter that is a whole record. No sample has it.
pub(super) const WHOLE_RECORD: u32 = 9_999_999;

/// The limits under which a direct producer's record is read.
struct Rules {
    json: ReadOptions,
    body_bytes: usize,
}

impl Rules {
    fn of(settings: &Settings) -> Self {
        let mut json = ReadOptions::default();
        json.limits = read_limits(settings);
        Self { json, body_bytes: settings.limits.body_bytes }
    }
}

#[derive(Debug, Default)]
pub(super) struct DecodedBatch {
    pub(super) partition: PartitionId,
    pub(super) records: Arc<Vec<Record>>,
    /// How many of the records were read. The others wait for the next round.
    pub(super) records_read: usize,
    /// Each of the three in the order of positions.
    pub(super) samples: Vec<Sample>,
    pub(super) deletes: Vec<(Position, Delete)>,
    pub(super) unreadable: Vec<DeadLetter>,
    bytes: usize,
}

pub(super) async fn decode(settings: &Settings, batches: Vec<Batch>) -> Result<Vec<DecodedBatch>, Outage> {
    let mut decoded = Vec::with_capacity(batches.len());
    for batch in batches {
        let rules = Rules::of(settings);
        let is_heavy = batch.bytes > INLINE_PARSE_BYTES && batch.records.iter().any(|record| record.samples.is_none());
        let work = move || read_records(batch.records, batch.partition, &rules, 2 * batch.max_bytes);
        decoded.push(if is_heavy { tokio::task::spawn_blocking(work).await? } else { work() });
    }
    Ok(decoded)
}

/// Counts the samples of the direct producers' records in an inbox, since one of them may hold a whole batch.
pub(crate) async fn count_samples(writer: &Writer, inbox: &Inbox) -> Result<(), Outage> {
    let uncounted = inbox.uncounted();
    if uncounted.is_empty() {
        return Ok(());
    }
    let _memory = writer.memory.reserve_to_store(uncounted.iter().map(Record::bytes).sum()).await;
    let rules = Rules::of(writer.settings());
    let count = move |record: &Record| {
        let parsed = parse(record, &rules, &mut SampleReader::new(&rules.json));
        (record.offset, parsed.map_or(1, |parsed| parsed.samples.len() as u32))
    };
    inbox.set_counts(tokio::task::spawn_blocking(move || uncounted.iter().map(count).collect()).await?);
    Ok(())
}

/// The record that a position lies in.
pub(super) fn record_at(batches: &[DecodedBatch], position: Position) -> Option<&Record> {
    let records = &batches.iter().find(|batch| batch.partition == position.partition)?.records;
    records.get(records.binary_search_by_key(&position.offset, |record| record.offset).ok()?)
}

impl DecodedBatch {
    /// Leaves out all that came from these offsets.
    pub(super) fn drop_records(&mut self, offsets: &HashSet<i64>) {
        if !offsets.is_empty() {
            self.samples.retain(|sample| !offsets.contains(&sample.position().offset));
            self.deletes.retain(|(position, _)| !offsets.contains(&position.offset));
            self.unreadable.retain(|letter| !offsets.contains(&letter.position.offset));
        }
    }

    fn add(&mut self, sample: Sample) {
        self.bytes += sample.bytes().len() + size_of::<Sample>();
        self.samples.push(sample);
    }

    fn refuse(&mut self, record: &Record, position: Position, reason: &str, payload: &[u8], encoding: Encoding) {
        self.bytes += payload.len() + reason.len() + size_of::<DeadLetter>();
        self.unreadable.push(DeadLetter::new(position, reason, payload, encoding, record.arrival_ms()));
    }
}

/// Reads records until they end, or what was read of them takes `max_bytes`.
fn read_records(records: Arc<Vec<Record>>, partition: PartitionId, rules: &Rules, max_bytes: usize) -> DecodedBatch {
    let mut json = SampleReader::new(&rules.json);
    let mut decoded = DecodedBatch { partition, records: records.clone(), ..DecodedBatch::default() };
    decoded.samples.reserve(records.iter().map(Record::samples).sum());
    for record in records.iter() {
        if decoded.bytes >= max_bytes {
            break;
        }
        let position = Position { partition, offset: record.offset, index: 0 };
        let read = match record.format() {
            None => parse(record, rules, &mut json)
                .map(|parsed| add_direct(record, position, parsed, &mut decoded))
                .map_err(|fault| fault.to_string()),
            Some(SAMPLES_FORMAT) => split_samples(record, position, &mut decoded),
            Some(COLUMNS_FORMAT) => rebuild_samples(record, position, &mut decoded),
            Some(DELETE_FORMAT) => bson::deserialize_from_slice(&record.value)
                .map(|delete| decoded.deletes.push((position, delete)))
                .map_err(|error| format!("the record is no {DELETE_FORMAT}: {error}")),
            Some(other) => Err(format!("this writer does not know the hvdf-format {other:?}")),
        };
        if let Err(reason) = read {
            decoded.refuse(
                record,
                Position { index: WHOLE_RECORD, ..position },
                &reason,
                &record.value,
                record.encoding(),
            );
        }
        decoded.records_read += 1;
    }
    decoded
}

/// Cuts a record of ingest's into its samples.
fn split_samples(record: &Record, first: Position, decoded: &mut DecodedBatch) -> Result<(), String> {
    let value = &record.value;
    let before = decoded.samples.len();
    let mut end = 0;
    prefetch(value);
    for (range, index) in record.documents().zip(0..WHOLE_RECORD) {
        let Some(sample) = Sample::new(value.slice(range.clone()), Position { index, ..first }) else { break };
        decoded.add(sample);
        end = range.end;
    }
    if end < value.len() {
        decoded.samples.truncate(before);
        return Err(format!("the record is no {SAMPLES_FORMAT}: there is no sample at byte {end}"));
    }
    Ok(())
}

fn rebuild_samples(record: &Record, first: Position, decoded: &mut DecodedBatch) -> Result<(), String> {
    let mut table = Table::default();
    table.add_record(&record.value).map_err(|damage| format!("the record is no {COLUMNS_FORMAT}: {damage}"))?;
    let positions = (0..table.rows.len() as u32).map(|index| Position { index, ..first }).collect();
    ColumnBatch::new(table, positions).to_samples().into_iter().for_each(|sample| decoded.add(sample));
    Ok(())
}

/// `json` reads the records that need no other options than those of the rules.
fn parse(record: &Record, rules: &Rules, json: &mut SampleReader) -> Result<Parsed, Fault> {
    let encoding = record.headers.as_ref().map(|headers| &headers.encoding);
    let named = encoding.and_then(|encoding| encoding.content_type.as_deref()).map(ReadOptions::from_content_type);
    let named = named.transpose()?.map(|mut options| {
        options.limits = rules.json.limits;
        options
    });
    let compression = encoding.and_then(|encoding| encoding.content_encoding.as_deref());
    let expanded = compression.map(|name| decompress(name, &record.value, rules.body_bytes)).transpose()?;
    let input = expanded.as_deref().unwrap_or(&record.value);
    match (named, Timestamp::new(record.arrival_ms())) {
        (None, Ok(arrival)) => json.read(input, arrival),
        (Some(options), Ok(arrival)) => read_samples(input, &options, arrival),
        // A producer may set any timestamp. One that cannot be a `ts` fails only the samples that would need it.
        (named, Err(_)) => {
            let mut options = named.unwrap_or_else(|| rules.json.clone());
            options.require_ts = true;
            read_samples(input, &options, Timestamp::MIN)
        }
    }
}

fn add_direct(record: &Record, first: Position, parsed: Parsed, decoded: &mut DecodedBatch) {
    let Parsed { mut bytes, samples, rejects, .. } = parsed;
    for sample in &samples {
        Sample::stamp_id(&mut bytes[sample.range.clone()], Position { index: sample.index, ..first }.unique());
    }
    let bytes = Bytes::from(bytes);
    for parsed in samples {
        let sample = Sample::new(bytes.slice(parsed.range), Position { index: parsed.index, ..first });
        decoded.add(sample.expect("the parser lays samples out"));
    }
    for reject in rejects {
        let mut alone = record.encoding();
        alone.content_encoding = None;
        let position = Position { index: reject.index, ..first };
        decoded.refuse(record, position, &reject.fault.to_string(), &reject.input, alone);
    }
}

#[cfg(test)]
mod tests {
    use hvdf_common::record::Headers;

    use super::*;

    fn decode(value: &[u8], format: Option<&str>) -> DecodedBatch {
        let headers = format.map(|format| Box::new(Headers::new(Encoding::own(format))));
        let value = value.to_vec().into();
        let record = Record { offset: 7, timestamp_ms: 99, value, headers, samples: None, sample_bytes: 0 };
        read_records(Arc::new(vec![record]), PartitionId::default(), &Rules::of(&Settings::default()), usize::MAX)
    }

    #[test]
    fn a_bad_sample_keeps_its_index_and_a_missing_ts_is_the_records() {
        let decoded = decode(br#"[{"ts": 1}, 42, {"source": "a"}]"#, None);
        let read: Vec<_> =
            decoded.samples.iter().map(|sample| (sample.position().index, sample.ts().millis())).collect();
        assert_eq!(read, [(0, 1), (2, 99)]);
        assert_eq!((decoded.unreadable[0].position.index, &decoded.unreadable[0].payload.bytes[..]), (1, &b"42"[..]));
    }

    #[test]
    fn ingests_record_is_taken_whole_or_not_at_all() {
        let samples = decode(b"{ts: 1}\n{ts: 2}", None).samples;
        let value: Vec<u8> = samples.iter().flat_map(|sample| sample.bytes().to_vec()).collect();
        for format in [SAMPLES_FORMAT, COLUMNS_FORMAT] {
            assert_eq!(decode(&value, Some(format)).samples[1].bytes(), samples[1].bytes());
        }
        let cut = &value[..value.len() - 1];
        for (value, format) in
            [(cut, SAMPLES_FORMAT), (cut, COLUMNS_FORMAT), (&value, "samples/2"), (b"x", DELETE_FORMAT)]
        {
            let decoded = decode(value, Some(format));
            assert!(decoded.samples.is_empty());
            assert_eq!(
                (decoded.unreadable[0].position.index, &decoded.unreadable[0].payload.bytes[..]),
                (WHOLE_RECORD, value)
            );
        }
    }
}
