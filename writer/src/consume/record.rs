//! A Kafka record in the writer's own memory.

use std::ops::Range;

use bytes::Bytes;
use hvdf_columns::record::size_of_record;
use hvdf_common::kafka::FetchedRecord;
use hvdf_common::record::{COLUMNS_FORMAT, Encoding, Headers, SAMPLES_FORMAT};

#[derive(Debug, Clone)]
pub(crate) struct Record {
    pub(crate) offset: i64,
    pub(crate) timestamp_ms: i64,
    pub(crate) value: Bytes,
    pub(crate) key: Option<Box<[u8]>>,
    pub(crate) headers: Option<Box<Headers>>,
    /// How many samples it holds. A direct producer's record counts as one until somebody has read it.
    pub(crate) samples: Option<u32>,
    /// Where it holds columns: the size of its samples as BSON.
    pub(crate) sample_bytes: u32,
}

impl Record {
    pub(super) fn copy_of(fetched: &FetchedRecord<'_>, value: &[u8], is_input: bool) -> Self {
        let mut headers = fetched.headers().map(Box::new);
        // Ingest never writes to an input topic, so no record there may pass for one of its deletes or replays.
        if is_input {
            headers.iter_mut().for_each(|headers| headers.keep_only_content());
        }
        let mut record = Self {
            offset: fetched.offset(),
            timestamp_ms: fetched.timestamp_ms(),
            value: Bytes::copy_from_slice(value),
            key: headers.as_mut().and_then(|headers| headers.key.take()).or_else(|| fetched.key().map(Box::from)),
            headers,
            samples: None,
            sample_bytes: 0,
        };
        // Counted in the copy, which is in the processor's cache by now.
        record.samples = match record.format() {
            Some(SAMPLES_FORMAT) => Some(record.documents().count() as u32),
            Some(COLUMNS_FORMAT) => {
                let size = size_of_record(&record.value).unwrap_or_default();
                record.sample_bytes = size.bytes as u32;
                Some(size.samples as u32)
            }
            Some(_) => Some(1),
            None => None,
        };
        record
    }

    /// What it takes of memory. Columns count with what they take in a round, which is about half their size as BSON.
    pub(crate) fn bytes(&self) -> usize {
        let value_bytes = self.value.len().max(self.sample_bytes as usize / 2);
        let key_bytes = self.key.as_ref().map_or(0, |key| key.len());
        value_bytes + key_bytes + size_of::<Self>() + self.headers.as_ref().map_or(0, |_| 2 * size_of::<Headers>())
    }

    pub(crate) fn samples(&self) -> usize {
        self.samples.map_or(1, |count| count.max(1) as usize)
    }

    /// Its `hvdf-format`. `None` for a direct producer's.
    pub(crate) fn format(&self) -> Option<&str> {
        self.headers.as_ref()?.encoding.format.as_deref()
    }

    pub(crate) fn content_type(&self) -> Option<&str> {
        self.headers.as_ref()?.encoding.content_type.as_deref()
    }

    pub(crate) fn encoding(&self) -> Encoding {
        self.headers.as_ref().map(|headers| headers.encoding.clone()).unwrap_or_default()
    }

    /// When it first reached Kafka. The replay of a dead letter keeps that time.
    pub(crate) fn arrival_ms(&self) -> i64 {
        self.headers.as_ref().and_then(|headers| headers.arrival_ms).unwrap_or(self.timestamp_ms)
    }

    /// The ranges of the BSON documents that its value starts with.
    pub(crate) fn documents(&self) -> impl Iterator<Item = Range<usize>> {
        let value = &self.value[..];
        let mut start = 0;
        std::iter::from_fn(move || {
            let length = usize::try_from(i32::from_le_bytes(*value.get(start..)?.first_chunk()?)).ok()?;
            let range = start..start + length;
            start = range.end;
            (length >= 5 && range.end <= value.len()).then_some(range)
        })
    }
}
