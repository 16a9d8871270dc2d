//! From records to samples, deletes and what cannot be read. The same record always gives the same samples, ids and
//! positions. Ingest's samples are only cut apart, never copied or parsed.

use std::collections::HashSet;

use bytes::Bytes;
use hvdf_common::mongo::DeadLetter;
use hvdf_common::record::{DELETE_FORMAT, Delete, Encoding, Headers, SAMPLES_FORMAT};
use hvdf_common::{PartitionId, Position, Sample, Timestamp, prefetch, read_limits};
use hvdf_formats::{Fault, Parsed, ReadOptions, SampleReader, decompress, read_samples};
use hvdf_runtime::settings::Settings;

use crate::consume::Record;

/// The index of a dead letter that is a whole record. No sample has it.
pub(crate) const WHOLE_RECORD: u32 = 9_999_999;

/// The limits under which a direct producer's record is read.
pub(crate) struct Rules {
    json: ReadOptions,
    body_bytes: usize,
}

impl Rules {
    pub(crate) fn of(settings: &Settings) -> Self {
        let mut json = ReadOptions::default();
        json.limits = read_limits(settings);
        Self { json, body_bytes: settings.limits.body_bytes }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Decoded {
    /// How many of the records were read.
    pub(crate) records: usize,
    /// Each of the three in the order of positions.
    pub(crate) samples: Vec<Sample>,
    pub(crate) deletes: Vec<(Position, Delete)>,
    pub(crate) unreadable: Vec<DeadLetter>,
    bytes: usize,
}

impl Decoded {
    /// Leaves out all that came from these offsets.
    pub(crate) fn pass_over(&mut self, offsets: &HashSet<i64>) {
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
        self.unreadable.push(DeadLetter::new(position, reason, payload, encoding, arrival_ms(record)));
    }
}

/// Reads records until they end, or what was read of them takes `most_bytes`.
pub(crate) fn batch(records: &[Record], partition: PartitionId, rules: &Rules, most_bytes: usize) -> Decoded {
    let (mut decoded, mut json) = (Decoded::default(), SampleReader::new(&rules.json));
    decoded.samples.reserve(records.iter().map(Record::samples).sum());
    for record in records {
        if decoded.bytes >= most_bytes {
            break;
        }
        let position = Position { partition, offset: record.offset, index: 0 };
        let read = match record.headers.as_ref().and_then(|headers| headers.encoding.format.as_deref()) {
            None => parse(record, rules, &mut json)
                .map(|parsed| add_direct(record, position, parsed, &mut decoded))
                .map_err(|fault| fault.to_string()),
            Some(SAMPLES_FORMAT) => cut_own(&record.value, position, &mut decoded),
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
                encoding(record),
            );
        }
        decoded.records += 1;
    }
    decoded
}

/// How many samples a record of ingest's holds. `None` for any other.
pub(crate) fn count_own(headers: &Headers, value: &[u8]) -> Option<u32> {
    Some(match headers.encoding.format.as_deref()? {
        SAMPLES_FORMAT => documents(value).count() as u32,
        _ => 1,
    })
}

/// How many samples a direct producer's record holds.
pub(crate) fn count(record: &Record, rules: &Rules) -> u32 {
    parse(record, rules, &mut SampleReader::new(&rules.json)).map_or(1, |parsed| parsed.samples.len() as u32)
}

pub(crate) fn arrival_ms(record: &Record) -> i64 {
    record.headers.as_ref().and_then(|headers| headers.arrival_ms).unwrap_or(record.timestamp_ms)
}

fn encoding(record: &Record) -> Encoding {
    record.headers.as_ref().map(|headers| headers.encoding.clone()).unwrap_or_default()
}

/// The ranges of the BSON documents that `value` starts with.
fn documents(value: &[u8]) -> impl Iterator<Item = std::ops::Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let length = usize::try_from(i32::from_le_bytes(*value.get(start..)?.first_chunk()?)).ok()?;
        let range = start..start + length;
        start = range.end;
        (length >= 5 && range.end <= value.len()).then_some(range)
    })
}

fn cut_own(value: &Bytes, first: Position, decoded: &mut Decoded) -> Result<(), String> {
    let (before, mut end) = (decoded.samples.len(), 0);
    prefetch(value);
    for (range, index) in documents(value).zip(0..WHOLE_RECORD) {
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
    match (named, Timestamp::new(arrival_ms(record))) {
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

fn add_direct(record: &Record, first: Position, parsed: Parsed, decoded: &mut Decoded) {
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
        let mut alone = encoding(record);
        alone.content_encoding = None;
        let position = Position { index: reject.index, ..first };
        decoded.refuse(record, position, &reject.fault.to_string(), &reject.input, alone);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(value: &[u8], format: Option<&str>) -> Decoded {
        let headers = format.map(|format| Box::new(Headers::new(Encoding::own(format))));
        let record = Record { offset: 7, timestamp_ms: 99, value: value.to_vec().into(), headers, samples: None };
        batch(&[record], PartitionId::default(), &Rules::of(&Settings::default()), usize::MAX)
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
        let whole = decode(&value, Some(SAMPLES_FORMAT));
        assert_eq!(whole.samples[1].bytes(), samples[1].bytes());
        for (value, format) in
            [(&value[..value.len() - 1], SAMPLES_FORMAT), (&value, "samples/2"), (b"x", DELETE_FORMAT)]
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
