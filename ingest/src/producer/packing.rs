//! What requests hand to the producer, and how they come to share a record.

use std::sync::Arc;

use bytes::Bytes;
use hvdf_columns::record::MAX_RECORD_BLOCK_BYTES;
use hvdf_common::Outage;
use hvdf_common::record::{COLUMNS_FORMAT, Encoding, Headers, SAMPLES_FORMAT};
use rdkafka::message::OwnedHeaders;
use tokio::sync::oneshot;

use crate::memory::MemoryPermit;

/// The most in one record; a larger sample goes alone. Changing this would change the parts of keyed requests that are
/// being retried.
pub(crate) const RECORD_BYTES: usize = 512 << 10;

pub(crate) struct Content {
    pub(crate) value: Bytes,
    pub(crate) kind: Kind,
}

#[derive(Clone)]
pub(crate) enum Kind {
    /// Samples whose place in a record matters to nobody.
    Samples,
    /// The same as columns, with their size as BSON.
    Columns { sample_bytes: usize },
    /// A record of its own.
    Record(OwnedHeaders),
}

/// Resolves to the record's offset.
pub(crate) type Receipt = oneshot::Receiver<Result<i64, Undelivered>>;

pub(crate) struct Undelivered {
    pub(crate) outage: Outage,
    /// Kafka has refused the record as invalid, so it surely does not have it.
    pub(crate) is_invalid: bool,
    /// What was sent, unless it may have reached Kafka after all.
    pub(crate) content: Option<Content>,
}

/// A record, and those who wait for it in the order of their bytes.
pub(super) struct PackedRecord {
    pub(super) content: Content,
    pub(super) waiters: Vec<Waiter>,
}

pub(super) struct Waiter {
    bytes: usize,
    receipt: oneshot::Sender<Result<i64, Undelivered>>,
    /// Held for as long as librdkafka holds its copy, which can be longer than the request lasts.
    memory: Arc<MemoryPermit>,
}

impl Content {
    /// Appends columns to columns, if they may share a record. Answers whether it did.
    pub(crate) fn append_columns(&mut self, next: &Self) -> bool {
        let Some(kind @ Kind::Columns { .. }) = self.kind.joined(&next.kind) else { return false };
        let fits = self.value.len() + next.value.len() <= RECORD_BYTES;
        if fits {
            *self = Self { value: [&self.value[..], &next.value].concat().into(), kind };
        }
        fits
    }
}

impl Kind {
    pub(super) fn into_headers(self) -> OwnedHeaders {
        match self {
            Self::Samples => Headers::new(Encoding::own(SAMPLES_FORMAT)).to_kafka(),
            Self::Columns { .. } => Headers::new(Encoding::own(COLUMNS_FORMAT)).to_kafka(),
            Self::Record(headers) => headers,
        }
    }

    /// The kind of a record that has content of both kinds, if they may share one.
    fn joined(&self, next: &Self) -> Option<Self> {
        match (self, next) {
            (Self::Samples, Self::Samples) => Some(Self::Samples),
            (Self::Columns { sample_bytes }, Self::Columns { sample_bytes: more }) => {
                let sample_bytes = sample_bytes + more;
                (sample_bytes <= MAX_RECORD_BLOCK_BYTES).then_some(Self::Columns { sample_bytes })
            }
            _ => None,
        }
    }
}

impl Waiter {
    pub(super) fn new(content: &Content, memory: Arc<MemoryPermit>) -> (Self, Receipt) {
        let (sender, receipt) = oneshot::channel();
        (Self { bytes: content.value.len(), receipt: sender, memory }, receipt)
    }

    fn answer(self, outcome: Result<i64, Undelivered>) {
        // Before the answer, so that a client's next request finds the memory free.
        drop(self.memory);
        self.receipt.send(outcome).ok();
    }
}

/// Joins neighbours that may share a record.
pub(super) fn pack(items: Vec<(Content, Waiter)>) -> impl Iterator<Item = PackedRecord> {
    let mut items = items.into_iter().peekable();
    std::iter::from_fn(move || {
        let (Content { value, mut kind }, waiter) = items.next()?;
        let (mut bytes, mut values, mut waiters) = (value.len(), vec![value], vec![waiter]);
        while let Some(joined) = items.peek().and_then(|(next, _)| kind.joined(&next.kind))
            && let Some((next, waiter)) = items.next_if(|(next, _)| bytes + next.value.len() <= RECORD_BYTES)
        {
            kind = joined;
            bytes += next.value.len();
            values.push(next.value);
            waiters.push(waiter);
        }
        let value = if values.len() == 1 { values.remove(0) } else { values.concat().into() };
        Some(PackedRecord { content: Content { value, kind }, waiters })
    })
}

pub(super) fn confirm(waiters: Vec<Waiter>, offset: i64) {
    waiters.into_iter().for_each(|waiter| waiter.answer(Ok(offset)));
}

/// Gives each its own bytes of the record back, where that surely has not reached Kafka.
pub(super) fn fail(waiters: Vec<Waiter>, Undelivered { outage, is_invalid, content: mut record }: Undelivered) {
    for waiter in waiters {
        let split = |rest: &mut Content| Content { value: rest.value.split_to(waiter.bytes), kind: rest.kind.clone() };
        let content = record.as_mut().map(split);
        waiter.answer(Err(Undelivered { outage: outage.clone(), is_invalid, content }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::RequestMemory;

    fn packed(contents: Vec<(Vec<u8>, Kind)>) -> (Vec<PackedRecord>, Vec<Receipt>) {
        let memory = Arc::new(RequestMemory::new(1).reserve(1).unwrap());
        let (items, receipts) = contents
            .into_iter()
            .map(|(value, kind)| {
                let content = Content { value: value.into(), kind };
                let (waiter, receipt) = Waiter::new(&content, memory.clone());
                ((content, waiter), receipt)
            })
            .unzip();
        (pack(items).collect(), receipts)
    }

    #[test]
    fn only_neighbouring_samples_that_fit_share_a_record() {
        let (samples, own) = (|bytes| (vec![0; bytes], Kind::Samples), (vec![0; 4], Kind::Record(OwnedHeaders::new())));
        let (records, _) =
            packed(vec![samples(1), samples(2), own, samples(8), samples(RECORD_BYTES - 8), samples(16)]);
        let sizes: Vec<_> = records.iter().map(|record| (record.content.value.len(), record.waiters.len())).collect();
        assert_eq!(sizes, [(3, 2), (4, 1), (RECORD_BYTES, 2), (16, 1)]);
    }

    #[test]
    fn columns_share_a_record_only_with_columns_and_within_their_size_as_samples() {
        let columns = |sample_bytes| (vec![0; 8], Kind::Columns { sample_bytes });
        let (records, _) =
            packed(vec![columns(100), columns(MAX_RECORD_BLOCK_BYTES - 100), columns(1), (vec![0], Kind::Samples)]);
        assert_eq!(records.iter().map(|record| record.waiters.len()).collect::<Vec<_>>(), [2, 1, 1]);
    }

    #[test]
    fn a_refused_record_gives_each_request_its_own_samples_back() {
        let (mut records, receipts) = packed(["a", "bcd", "ef"].map(|text| (text.into(), Kind::Samples)).into());
        let PackedRecord { content, waiters } = records.remove(0);
        fail(waiters, Undelivered { outage: Outage::new("gone"), is_invalid: false, content: Some(content) });
        let returned = |mut receipt: Receipt| receipt.try_recv().unwrap().unwrap_err().content.unwrap().value;
        assert_eq!(receipts.into_iter().map(returned).collect::<Vec<_>>(), ["a", "bcd", "ef"]);
    }
}
