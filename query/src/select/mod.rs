//! The samples that a read is about, and the filters that find them slice by slice.
//!
//! Only slices that exist are visited. A selection can be narrowed, and never widened.

mod boundary;
mod indexes;
mod layout;
mod scan;

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bson::{Bson, Document, RawDocumentBuf, doc};
use hvdf_common::channel::Channel;
use hvdf_common::mongo::MongoDb;
use hvdf_common::{BOOKKEEPING_FIELD, SliceId};
use mongodb::raw_batch_cursor::RawBatchCursor;
use mongodb::{Collection, Database};

pub(crate) use self::boundary::{PageEnd, page_end};
pub(crate) use self::indexes::Indexes;
pub(crate) use self::layout::{Layout, Mark, Order, whole_number};
pub(crate) use self::scan::Scan;
use crate::budget::{Batches, Budget};
use crate::error::ReadError;
use crate::request::{Criteria, Window, lift_into_id};

#[derive(Clone)]
pub(crate) struct Selection {
    pub(crate) channel: Arc<Channel>,
    pub(crate) layout: Layout,
    database: Database,
    /// Oldest first.
    slices: Arc<[SliceId]>,
    window: Window,
    sources: Option<Arc<[Bson]>>,
    query: Option<Arc<Document>>,
    /// The places where the selection starts or ends within a millisecond, each with the operator that ids must meet.
    edges: [Option<(Mark, &'static str)>; 2],
}

/// A stretch of time within one slice, in which one filter and one sort give the samples in order.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Part {
    pub(crate) slice: SliceId,
    pub(crate) window: Window,
}

/// How to find a part's samples in order.
pub(crate) struct Plan {
    pub(crate) collection: Collection<RawDocumentBuf>,
    pub(crate) filter: Document,
    pub(crate) sort: Document,
}

impl Selection {
    pub(crate) fn new(mongo: &MongoDb, channel: Arc<Channel>, slices: Vec<SliceId>, criteria: Criteria) -> Self {
        let layout = Layout::of(&channel);
        let query = criteria.query.map(|query| if layout == Layout::Rollup { lift_into_id(query) } else { query });
        Self {
            database: mongo.feed(&channel.key.feed),
            channel,
            layout,
            slices: slices.into(),
            window: criteria.window.resolve(layout.has_document_ids()),
            sources: criteria.sources.map(Into::into),
            query: query.map(Arc::new),
            edges: [None, None],
        }
    }

    pub(crate) fn sources(&self) -> Option<&[Bson]> {
        self.sources.as_deref()
    }

    pub(crate) fn has_query(&self) -> bool {
        self.query.is_some()
    }

    /// Keeps one of the selection's sources.
    pub(crate) fn of_source(&self, source: Bson) -> Self {
        Self { sources: Some([source].into()), ..self.clone() }
    }

    /// Keeps what a reader in this `order` meets from `start` on, where `start` lies past any earlier one.
    pub(crate) fn starting(mut self, order: Order, start: Bound<Mark>) -> Self {
        let (mark, operator) = match (order, start) {
            (_, Bound::Unbounded) => return self,
            (Order::OldestFirst, Bound::Included(mark)) => (mark, "$gte"),
            (Order::OldestFirst, Bound::Excluded(mark)) => (mark, "$gt"),
            (Order::NewestFirst, Bound::Included(mark)) => (mark, "$lte"),
            (Order::NewestFirst, Bound::Excluded(mark)) => (mark, "$lt"),
        };
        self.window = match order {
            Order::OldestFirst => self.window.within(mark.ts, i64::MAX),
            Order::NewestFirst => self.window.within(i64::MIN, mark.ts),
        };
        self.edges[usize::from(order == Order::NewestFirst)] = Some((mark, operator));
        self
    }

    /// Keeps what a reader in this `order` meets up to `end`.
    pub(crate) fn ending(self, order: Order, end: Bound<Mark>) -> Self {
        self.starting(order.reversed(), end)
    }

    /// The selection's time without its sources and query.
    fn unfiltered(&self) -> Self {
        Self { sources: None, query: None, ..self.clone() }
    }

    /// Keeps the samples of a window.
    pub(crate) fn during(&self, window: Window) -> Self {
        Self { window: self.window.within(window.first, window.last), ..self.clone() }
    }

    /// The times of the first and the last sample, whatever their sources and content.
    pub(crate) async fn extent(&self, budget: &mut Budget) -> Result<Option<Window>, ReadError> {
        let Some(first) = Scan::first(self.unfiltered(), Order::OldestFirst, budget).await? else { return Ok(None) };
        let last = Scan::first(self.unfiltered(), Order::NewestFirst, budget).await?;
        Ok(last.map(|last| Window { first: first.ts, last: last.ts }))
    }

    pub(crate) fn parts(&self, order: Order) -> Vec<Part> {
        let mut parts = Vec::new();
        for &slice in self.slices.iter() {
            let Some(span) = self.channel.slicing.span_ms(slice) else { continue };
            let window = self.window.within(*span.start(), *span.end());
            // The ids of times before 1970 sort after all others.
            let split = [window.within(i64::MIN, -1), window.within(0, i64::MAX)];
            let windows = if self.layout == Layout::TimeId { &split[..] } else { &[window] };
            parts.extend(windows.iter().filter(|window| !window.is_empty()).map(|&window| Part { slice, window }));
        }
        if order == Order::NewestFirst {
            parts.reverse();
        }
        parts
    }

    pub(crate) fn collection(&self, slice: SliceId) -> Collection<RawDocumentBuf> {
        self.database.collection(&slice.collection(&self.channel.key.channel))
    }

    /// May ask MongoDB, and so belongs in a step of a [`Budget`].
    pub(crate) async fn plan(&self, part: Part, order: Order, max_time: Duration) -> Result<Plan, ReadError> {
        let collection = self.collection(part.slice);
        let mut edges: Vec<_> = self.edges.iter().flatten().filter(|(mark, _)| part.window.contains(mark.ts)).collect();
        let (mut conditions, sort) = match self.source_in_ids(&collection, part, max_time).await? {
            Some(source) => (vec![ids_of_source(source, part.window)], doc! { "_id": order.sign() }),
            None => {
                let sources = self.sources().map(|sources| doc! { self.layout.source_path(): { "$in": sources } });
                let mut during = self.layout.during(part.window);
                edges.retain(|(mark, operator)| !self.layout.tighten(&mut during, mark, operator));
                ([during].into_iter().chain(sources).collect(), self.layout.sort(order))
            }
        };
        conditions.extend(edges.into_iter().map(|(mark, operator)| self.layout.beside(mark, operator)));
        if self.channel.storage.rollup().is_some() {
            conditions.push(doc! { format!("{BOOKKEEPING_FIELD}.deleted"): { "$ne": true } });
        }
        conditions.extend(self.query.as_deref().cloned());
        Ok(Plan { collection, filter: doc! { "$and": conditions }, sort })
    }

    /// Starts to read up to `limit` of a part's samples, `batch_samples` at a time.
    fn find(
        &self,
        part: Part,
        order: Order,
        projection: &Document,
        (limit, batch_samples): (u64, u64),
        budget: &Budget,
    ) -> Batches {
        let (selection, projection, max_time) = (self.clone(), projection.clone(), budget.max_time());
        Batches::open(async move {
            let plan = selection.plan(part, order, max_time).await?;
            let find = plan.collection.find(plan.filter).sort(plan.sort).projection(projection).limit(limit as i64);
            // One more than the limit, so that the server sees the end and closes its cursor.
            let find = find.batch_size(batch_samples.min(limit) as u32 + 1).allow_disk_use(true);
            Ok(find.max_time(max_time).batch().await?)
        })
    }

    /// The one source that is asked for, where its samples in this part are one range of the `_id` index.
    async fn source_in_ids(
        &self,
        collection: &Collection<RawDocumentBuf>,
        part: Part,
        max_time: Duration,
    ) -> Result<Option<&Bson>, ReadError> {
        let source = match self.sources() {
            Some([source]) if self.layout.has_document_ids() && *source != Bson::Null => source,
            _ => return Ok(None),
        };
        if self.layout == Layout::Rollup {
            return Ok(Some(source));
        }
        let nameless = collection.find_one(ids_of_source(&Bson::Null, part.window)).projection(doc! { "_id": 1 });
        Ok(nameless.max_time(max_time).await?.is_none().then_some(source))
    }
}

impl Plan {
    /// Runs stages over the part's samples.
    pub(crate) async fn aggregate(
        self,
        stages: Vec<Document>,
        max_time: Duration,
    ) -> Result<RawBatchCursor, ReadError> {
        const BATCH_DOCUMENTS: u32 = 2000;
        let pipeline = [doc! { "$match": self.filter }].into_iter().chain(stages);
        let command = self.collection.aggregate(pipeline).allow_disk_use(true).batch_size(BATCH_DOCUMENTS);
        Ok(command.max_time(max_time).batch().await?)
    }
}

fn ids_of_source(source: &Bson, window: Window) -> Document {
    let id = |ts: i64| doc! { "source": source, "ts": ts };
    doc! { "_id": { "$gte": id(window.first), "$lte": id(window.last) } }
}
