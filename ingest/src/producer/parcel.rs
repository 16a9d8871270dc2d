//! What requests hand to the producer, and how they come to share a record.

use std::sync::Arc;

use bytes::Bytes;
use hvdf_common::Outage;
use hvdf_common::record::{Encoding, Headers, SAMPLES_FORMAT};
use rdkafka::message::OwnedHeaders;
use tokio::sync::oneshot;

use crate::budget::Room;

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
    /// A record of its own.
    Record(OwnedHeaders),
}

/// Resolves to the record's offset.
pub(crate) type Receipt = oneshot::Receiver<Result<i64, Undelivered>>;

pub(crate) struct Undelivered {
    pub(crate) outage: Outage,
    /// What was sent, unless it may have reached Kafka after all.
    pub(crate) content: Option<Content>,
}

/// A record, and those who wait for it in the order of their bytes.
pub(super) struct Parcel {
    pub(super) content: Content,
    pub(super) tickets: Vec<Ticket>,
}

pub(super) struct Ticket {
    bytes: usize,
    receipt: oneshot::Sender<Result<i64, Undelivered>>,
    /// Held for as long as librdkafka holds its copy, which can be longer than the request lasts.
    room: Arc<Room>,
}

impl Kind {
    pub(super) fn into_headers(self) -> OwnedHeaders {
        match self {
            Self::Samples => Headers::new(Encoding::own(SAMPLES_FORMAT)).to_kafka(),
            Self::Record(headers) => headers,
        }
    }
}

impl Ticket {
    pub(super) fn new(content: &Content, room: Arc<Room>) -> (Self, Receipt) {
        let (sender, receipt) = oneshot::channel();
        (Self { bytes: content.value.len(), receipt: sender, room }, receipt)
    }

    fn answer(self, outcome: Result<i64, Undelivered>) {
        // Before the answer, so that a client's next request finds the room free.
        drop(self.room);
        self.receipt.send(outcome).ok();
    }
}

/// Joins neighbours that may share a record.
pub(super) fn pack(items: Vec<(Content, Ticket)>) -> impl Iterator<Item = Parcel> {
    let mut items = items.into_iter().peekable();
    std::iter::from_fn(move || {
        let (Content { value, kind }, ticket) = items.next()?;
        let (mut bytes, mut values, mut tickets) = (value.len(), vec![value], vec![ticket]);
        while let Some((next, ticket)) = items.next_if(|(next, _)| {
            matches!((&kind, &next.kind), (Kind::Samples, Kind::Samples)) && bytes + next.value.len() <= RECORD_BYTES
        }) {
            bytes += next.value.len();
            values.push(next.value);
            tickets.push(ticket);
        }
        let value = if values.len() == 1 { values.remove(0) } else { values.concat().into() };
        Some(Parcel { content: Content { value, kind }, tickets })
    })
}

pub(super) fn confirm(tickets: Vec<Ticket>, offset: i64) {
    tickets.into_iter().for_each(|ticket| ticket.answer(Ok(offset)));
}

/// Gives each its own part of the record back, where that surely has not reached Kafka.
pub(super) fn fail(tickets: Vec<Ticket>, outage: &Outage, mut record: Option<Content>) {
    for ticket in tickets {
        let part = |rest: &mut Content| Content { value: rest.value.split_to(ticket.bytes), kind: rest.kind.clone() };
        let content = record.as_mut().map(part);
        ticket.answer(Err(Undelivered { outage: outage.clone(), content }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::budget::Budget;

    fn packed(contents: Vec<(Vec<u8>, Kind)>) -> (Vec<Parcel>, Vec<Receipt>) {
        let room = Arc::new(Budget::new(1).reserve(1).unwrap());
        let (items, receipts) = contents
            .into_iter()
            .map(|(value, kind)| {
                let content = Content { value: value.into(), kind };
                let (ticket, receipt) = Ticket::new(&content, room.clone());
                ((content, ticket), receipt)
            })
            .unzip();
        (pack(items).collect(), receipts)
    }

    #[test]
    fn only_neighbouring_samples_that_fit_share_a_record() {
        let (samples, own) = (|bytes| (vec![0; bytes], Kind::Samples), (vec![0; 4], Kind::Record(OwnedHeaders::new())));
        let (parcels, _) =
            packed(vec![samples(1), samples(2), own, samples(8), samples(RECORD_BYTES - 8), samples(16)]);
        let sizes: Vec<_> = parcels.iter().map(|parcel| (parcel.content.value.len(), parcel.tickets.len())).collect();
        assert_eq!(sizes, [(3, 2), (4, 1), (RECORD_BYTES, 2), (16, 1)]);
    }

    #[test]
    fn a_refused_record_gives_each_request_its_own_samples_back() {
        let (mut parcels, receipts) = packed(["a", "bcd", "ef"].map(|text| (text.into(), Kind::Samples)).into());
        let Parcel { content, tickets } = parcels.remove(0);
        fail(tickets, &Outage::new("gone"), Some(content));
        let returned = |mut receipt: Receipt| receipt.try_recv().unwrap().unwrap_err().content.unwrap().value;
        assert_eq!(receipts.into_iter().map(returned).collect::<Vec<_>>(), ["a", "bcd", "ef"]);
    }
}
