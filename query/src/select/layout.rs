//! Where a channel's documents keep their time and source, and so how to find and order them.
//!
//! Samples have one total order: by time, then by `_id`. A [`Mark`] is a place in it.

use bson::{Bson, Document, RawBsonRef, RawDocument, doc};
use hvdf_common::channel::Channel;
use hvdf_common::plugin::IdShape;
use hvdf_common::{Timestamp, time_id, time_of_id};

use crate::error::ReadError;
use crate::request::Window;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    OldestFirst,
    NewestFirst,
}

impl Order {
    /// The direction in a sort.
    pub(crate) fn sign(self) -> i32 {
        if self == Self::OldestFirst { 1 } else { -1 }
    }

    pub(crate) fn reversed(self) -> Self {
        if self == Self::OldestFirst { Self::NewestFirst } else { Self::OldestFirst }
    }
}

/// A sample's place in the order.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mark {
    pub(crate) ts: i64,
    pub(crate) id: Bson,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// The id starts with the time, in two's complement.
    TimeId,
    /// Raw samples under `{source, ts}`. Only the root has the source for sure: the original wrote null in the id.
    DocumentId,
    /// Summaries under `{source, ts}` or `{ts}`, with neither at the root.
    Rollup,
    /// Ids that say nothing to a reader.
    Opaque,
}

impl Layout {
    pub(crate) fn of(channel: &Channel) -> Self {
        match channel.storage.id_factory().shape() {
            IdShape::TimeOnly => Self::TimeId,
            IdShape::SourceTime if channel.storage.rollup().is_some() => Self::Rollup,
            IdShape::SourceTime => Self::DocumentId,
            _ => Self::Opaque,
        }
    }

    pub(crate) fn has_document_ids(self) -> bool {
        matches!(self, Self::DocumentId | Self::Rollup)
    }

    pub(crate) fn time_path(self) -> &'static str {
        if self.has_document_ids() { "_id.ts" } else { "ts" }
    }

    pub(crate) fn source_path(self) -> &'static str {
        if self == Self::Rollup { "_id.source" } else { "source" }
    }

    /// The root fields that a [`Mark`] is read from.
    pub(crate) fn mark_fields(self) -> &'static [&'static str] {
        if self == Self::Opaque { &["_id", "ts"] } else { &["_id"] }
    }

    /// The projection that returns no more than a [`Mark`] needs.
    pub(crate) fn mark_projection(self) -> Document {
        self.mark_fields().iter().map(|field| ((*field).to_owned(), Bson::Int32(1))).collect()
    }

    /// The sort for the order of samples, which is also the index that it needs.
    pub(crate) fn sort(self, order: Order) -> Document {
        match self {
            Self::TimeId => doc! { "_id": order.sign() },
            _ => doc! { self.time_path(): order.sign(), "_id": order.sign() },
        }
    }

    /// Matches a window. With time ids it must not hold times of both signs.
    pub(super) fn during(self, window: Window) -> Document {
        if self != Self::TimeId {
            return doc! { self.time_path(): { "$gte": window.first, "$lte": window.last } };
        }
        let first = time_id(Timestamp::new(window.first).unwrap_or(Timestamp::MIN), 0);
        let last = time_id(Timestamp::new(window.last).unwrap_or(Timestamp::MAX), u64::MAX);
        doc! { "_id": { "$gte": first, "$lte": last } }
    }

    /// Puts a mark that lies in the window in place of one end of [`during`](Self::during), and tells whether it could.
    /// MongoDB tests each condition on each document of a clustered slice, also one that another implies.
    pub(super) fn tighten(self, during: &mut Document, mark: &Mark, operator: &str) -> bool {
        // A cursor comes from the client, and must not move an end outward with an id of another time.
        let is_sound = mark.id.as_object_id().and_then(time_of_id).is_some_and(|ts| ts.millis() == mark.ts);
        let Some(range) = during.get_document_mut("_id").ok().filter(|_| self == Self::TimeId && is_sound) else {
            return false;
        };
        range.remove(if operator.starts_with("$gt") { "$gte" } else { "$lte" });
        range.insert(operator, &mark.id);
        true
    }

    /// Of the samples in the mark's millisecond, matches those whose id compares so with the mark's; and all others.
    pub(super) fn beside(self, mark: &Mark, operator: &str) -> Document {
        if self == Self::TimeId {
            return doc! { "_id": { operator: &mark.id } };
        }
        // Only an expression compares values of different types, as a sort does.
        let by_id = doc! { "$expr": { operator: ["$_id", { "$literal": &mark.id }] } };
        doc! { "$nor": [{ self.time_path(): mark.ts, "$nor": [by_id] }] }
    }

    pub(crate) fn mark_of(self, document: &RawDocument) -> Result<Mark, ReadError> {
        let id = document.get("_id")?;
        let ts = match (self, id) {
            (Self::TimeId, Some(RawBsonRef::ObjectId(id))) => time_of_id(id).map(Timestamp::millis),
            (Self::DocumentId | Self::Rollup, Some(RawBsonRef::Document(id))) => id.get("ts")?.and_then(whole_number),
            _ => document.get("ts")?.and_then(whole_number),
        };
        let (ts, id) = ts.zip(id).ok_or_else(|| ReadError::unexpected("a stored sample has no time or no id"))?;
        Ok(Mark { ts, id: id.try_into()? })
    }
}

pub(crate) fn whole_number(value: RawBsonRef<'_>) -> Option<i64> {
    value.as_i64().or(value.as_i32().map(i64::from)).or(value.as_f64().map(|number| number as i64))
}
