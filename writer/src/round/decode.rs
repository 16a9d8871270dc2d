//! Step 3: from records to samples, deletes and what cannot be read. The same record always gives the same samples, ids
//! and positions. Ingest's BSON is only cut apart, never copied or parsed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use hvdf_columns::Table;
use hvdf_common::mongo::{DeadLetter, ReadRules, RuleHistory};
use hvdf_common::plugin::ColumnBatch;
use hvdf_common::record::{COLUMNS_FORMAT, DELETE_FORMAT, Delete, Encoding, SAMPLES_FORMAT};
use hvdf_common::{ChannelKey, Outage, PartitionId, Position, Sample, TimeField, prefetch};
use hvdf_formats::Parsed;

use super::batch::Batch;
use super::destination::Destination;
use super::direct::{DirectReader, Read, Rules};
use super::rules::RoundRules;
use crate::avro::Found;
use crate::consume::{Inbox, Record};
use crate::writer::Writer;

/// Parsing more than this moves off the threads that also serve other partitions and requests.
const INLINE_PARSE_BYTES: usize = 32 << 10;
/// The index of a dead letter that is a whole record. No sample has it.
pub(super) const WHOLE_RECORD: u32 = Position::MAX_INDEX;

/// What it takes to read a batch's direct records.
#[derive(Default)]
struct Plan {
    /// In order, each with the offset at which it ends.
    spans: Vec<(i64, Rules)>,
    schemas: HashMap<u32, Found>,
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
    /// The offsets of the direct records that hold more than one sample, in order.
    with_several: Vec<i64>,
    /// These two are the latest that any record gave, for the channel's state.
    time_field: Option<TimeField>,
    notes: Vec<String>,
    bytes: usize,
}

/// Returns once the rules that the direct records were read by are journaled.
pub(super) async fn decode(
    destination: &Destination,
    rules: &RoundRules,
    batches: Vec<Batch>,
) -> Result<Vec<DecodedBatch>, Outage> {
    let partitions: Vec<_> = batches.iter().map(|batch| batch.partition).collect();
    // First, so that an outage of the schema registry fixes no rules.
    let mut plans = Vec::with_capacity(batches.len());
    for batch in &batches {
        plans.push(plan(destination, rules.history(batch.partition), &batch.records).await?);
    }
    let read = async {
        let mut decoded = Vec::with_capacity(batches.len());
        for (batch, plan) in batches.into_iter().zip(plans) {
            let is_heavy =
                batch.bytes > INLINE_PARSE_BYTES && batch.records.iter().any(|record| record.samples.is_none());
            let work = move || read_records(batch.records, batch.partition, &plan, 2 * batch.max_bytes);
            decoded.push(if is_heavy { tokio::task::spawn_blocking(work).await? } else { work() });
        }
        Ok::<_, Outage>(decoded)
    };
    // Side by side, so that the write adds little to the length of a round.
    let (journaled, decoded) = tokio::join!(rules.journal(destination, &partitions), read);
    journaled?;
    let decoded = decoded?;
    let channel = &destination.channel;
    let noticed = destination.writer.pool.context.noticed();
    for batch in &decoded {
        if let Some(field) = batch.time_field.as_ref().filter(|_| !channel.finds_time) {
            noticed.unused_time_field(&channel.key, field);
        }
        if !batch.notes.is_empty() {
            noticed.in_direct_record(&channel.key, &batch.notes);
        }
    }
    Ok(decoded)
}

/// `history` is `None` where no record is a direct one.
async fn plan(destination: &Destination, history: Option<&RuleHistory>, records: &[Record]) -> Result<Plan, Outage> {
    let mut plan = Plan::default();
    let Some(history) = history else { return Ok(plan) };
    let mut ids = BTreeSet::new();
    let mut rest = records;
    while let Some((read_rules, end)) = rest.first().and_then(|first| history.rules_at(first.offset)) {
        let (run, later) = rest.split_at(rest.partition_point(|record| record.offset < end));
        let rules = Rules::new(read_rules, &destination.channel.key, destination.writer.settings())?;
        ids.extend(run.iter().flat_map(|record| rules.schema_ids(record)).flatten());
        plan.spans.push((end, rules));
        rest = later;
    }
    for id in ids {
        plan.schemas.extend(destination.schema(id).await?.map(|found| (id, found)));
    }
    Ok(plan)
}

/// Counts the samples of the direct producers' records in an inbox, since one of them may hold a whole batch.
pub(crate) async fn count_samples(writer: &Writer, key: &ChannelKey, inbox: &Inbox) -> Result<(), Outage> {
    let uncounted = inbox.uncounted();
    if uncounted.is_empty() {
        return Ok(());
    }
    let _memory = writer.memory.reserve_to_store(uncounted.iter().map(Record::bytes).sum()).await;
    let channel = writer.pool.writable_channel(&writer.pool.cached_entry(key))?;
    let rules = Rules::new(&ReadRules::of(&channel), key, writer.settings())?;
    let count = move || {
        // A count only paces the rounds, so an Avro record may count as one.
        let no_schemas = HashMap::new();
        let mut reader = DirectReader::new(&rules, &no_schemas);
        let count =
            |record: &Record| (record.offset, reader.read(record).map_or(1, |read| read.parsed.samples.len() as u32));
        uncounted.iter().map(count).collect()
    };
    inbox.set_counts(tokio::task::spawn_blocking(count).await?);
    Ok(())
}

/// The record that a position lies in.
pub(super) fn record_at(batches: &[DecodedBatch], position: Position) -> Option<&Record> {
    let records = &batches.iter().find(|batch| batch.partition == position.partition)?.records;
    records.get(records.binary_search_by_key(&position.offset, |record| record.offset).ok()?)
}

/// The record that a sample came from, if that is a direct one and holds no other.
pub(super) fn direct_record_of(batches: &[DecodedBatch], position: Position) -> Option<&Record> {
    let batch = batches.iter().find(|batch| batch.partition == position.partition)?;
    let is_alone = batch.with_several.binary_search(&position.offset).is_err();
    record_at(batches, position).filter(|record| is_alone && record.format().is_none())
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
        let key = record.key.as_deref();
        self.bytes += payload.len() + key.map_or(0, <[u8]>::len) + reason.len() + size_of::<DeadLetter>();
        self.unreadable.push(DeadLetter::new(position, reason, payload, encoding, record.arrival_ms()).with_key(key));
    }
}

/// Reads records until they end, or what was read of them takes `max_bytes`.
fn read_records(records: Arc<Vec<Record>>, partition: PartitionId, plan: &Plan, max_bytes: usize) -> DecodedBatch {
    let mut readers: Vec<_> =
        plan.spans.iter().map(|(end, rules)| (*end, DirectReader::new(rules, &plan.schemas))).collect();
    let mut decoded = DecodedBatch { partition, records: records.clone(), ..DecodedBatch::default() };
    decoded.samples.reserve(records.iter().map(Record::samples).sum());
    for record in records.iter() {
        if decoded.bytes >= max_bytes {
            break;
        }
        let position = Position { partition, offset: record.offset, index: 0 };
        let read = match record.format() {
            None => {
                let span = readers.iter_mut().find(|(end, _)| record.offset < *end);
                let (_, reader) = span.expect("the round's rules cover each direct record");
                reader.read(record).map(|read| add_direct(record, position, read, &mut decoded))
            }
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

fn add_direct(record: &Record, first: Position, mut read: Read, decoded: &mut DecodedBatch) {
    if let Some(field) = TimeField::take_from(&mut read.parsed) {
        decoded.time_field = Some(field);
    }
    let Parsed { mut bytes, samples, rejects, notes, .. } = read.parsed;
    if !notes.is_empty() {
        decoded.notes = notes;
    }
    if samples.len() + rejects.len() > 1 {
        decoded.with_several.push(record.offset);
    }
    for sample in &samples {
        Sample::stamp_id(&mut bytes[sample.range.clone()], Position { index: sample.index, ..first }.unique());
    }
    let bytes = Bytes::from(bytes);
    for parsed in samples {
        let sample = Sample::new(bytes.slice(parsed.range), Position { index: parsed.index, ..first });
        decoded.add(sample.expect("the parser lays samples out"));
    }
    for reject in rejects {
        let position = Position { index: reject.index, ..first };
        let reason = reject.fault.to_string();
        match &read.reject_encoding {
            Some(encoding) => decoded.refuse(record, position, &reason, &reject.input, encoding.clone()),
            None => decoded.refuse(record, position, &reason, &record.value, record.encoding()),
        }
    }
}

#[cfg(test)]
mod tests {
    use hvdf_common::record::Headers;
    use hvdf_runtime::settings::Settings;

    use super::*;

    fn decode(value: &[u8], format: Option<&str>) -> DecodedBatch {
        let headers = format.map(|format| Box::new(Headers::new(Encoding::own(format))));
        let value = value.to_vec().into();
        let record = Record { offset: 7, timestamp_ms: 99, value, key: None, headers, samples: None, sample_bytes: 0 };
        let rules = Rules::new(&ReadRules::FIRST_RELEASE, &ChannelKey::parse("f/c").unwrap(), &Settings::default());
        let plan = Plan { spans: vec![(8, rules.unwrap())], ..Plan::default() };
        read_records(Arc::new(vec![record]), PartitionId::default(), &plan, usize::MAX)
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
