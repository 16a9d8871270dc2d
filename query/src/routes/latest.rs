//! `GET …/latest`: the newest sample of each source.
//!
//! Slices are visited from the newest, so a source's first sample to turn up is its latest, and only the set of
//! sources seen is kept in memory.

use std::collections::HashSet;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use bson::{Bson, RawBsonRef, RawDocument, doc};
use hvdf_common::{Timestamp, append_equality_key};
use hvdf_runtime::{ApiError, Params, Path};
use mongodb::raw_batch_cursor::RawBatchCursor;

use super::parameters::{ChannelPath, CriteriaParams, Failures, ProjParam, Sample};
use crate::budget::{Batches, Budget, Sweep, documents};
use crate::error::ReadError;
use crate::output::{Answer, Array, Encoder, Format, View, Work, respond};
use crate::reader::{Reader, Size};
use crate::request::{Criteria, Faults, Projection};
use crate::select::{Indexes, Layout, Mark, Order, Part, Scan, Selection};

/// Up to this many named sources are looked up one by one, each of which stops at its first sample.
const FEW_SOURCES: usize = 16;
const MAX_SEEN_BYTES: usize = 32 << 20;
/// What a key costs in the set, beside its own bytes.
const ENTRY_BYTES: usize = 48;

/// Read each source's newest sample
///
/// One sample for each source that has any in the window, newest first.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/latest", operation_id = "readLatest", tag = "read",
    params(ChannelPath, CriteriaParams, ProjParam),
    responses((status = 200, description = "The samples.", body = Vec<Sample>), Failures),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    params: Params,
) -> Result<Response, ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    let mut faults = Faults::of_unknown(&params, &Criteria::NAMES, &["proj"]);
    let criteria = Criteria::parse(&params, Timestamp::now().millis(), &mut faults);
    let projection = faults.parse(&params, "proj", Projection::parse).unwrap_or_default();
    faults.check()?;

    let turn = reader.turn(Size::Short).await?;
    let selection = reader.select(&key, criteria).await?;
    let (view, encoder) = (View::new(selection.layout, &projection), Encoder::Json(Array::default()));
    respond(Latest { selection, view, encoder, budget: reader.budget() }, Format::Json, turn).await
}

struct Latest {
    selection: Selection,
    view: View,
    encoder: Encoder,
    budget: Budget,
}

impl Work for Latest {
    async fn write(mut self, answer: &mut Answer) -> Result<(), ApiError> {
        match self.selection.sources().filter(|sources| sources.len() <= FEW_SOURCES).map(<[Bson]>::to_vec) {
            Some(sources) => self.write_named(sources, answer).await?,
            None => self.write_all(answer).await?,
        }
        self.encoder.finish(&mut answer.bytes);
        Ok(())
    }
}

impl Latest {
    async fn write_named(&mut self, sources: Vec<Bson>, answer: &mut Answer) -> Result<(), ReadError> {
        let mut marks = Vec::new();
        for source in sources {
            let newest = Scan::first(self.selection.of_source(source), Order::NewestFirst, &mut self.budget).await?;
            marks.extend(newest.filter(|mark| !marks.contains(mark)));
        }
        marks.sort_by_key(|mark| std::cmp::Reverse(mark.ts));
        for mark in marks {
            self.fetch_and_write(mark, answer).await?;
        }
        Ok(())
    }

    async fn write_all(&mut self, answer: &mut Answer) -> Result<(), ReadError> {
        let selection = self.selection.clone();
        let open = |part, max_time| Batches::open(newest_in(selection.clone(), part, max_time));
        let mut sweep = Sweep::new(self.selection.parts(Order::NewestFirst), open);
        let mut seen = Seen::default();
        while let Some(batch) = sweep.next(&mut self.budget).await? {
            for row in documents(&batch)? {
                let row = row?;
                if !seen.insert(row.get("_id")?.unwrap_or(RawBsonRef::Null))? {
                    continue;
                }
                let stored = row.get_document("sample")?;
                if self.view.projection.is_empty() {
                    self.write_sample(stored, answer).await?;
                } else {
                    self.fetch_and_write(self.selection.layout.mark_of(stored)?, answer).await?;
                }
            }
        }
        Ok(())
    }

    /// A pipeline's `$project` is not quite the projection that a range read takes, so that takes a `find`.
    async fn fetch_and_write(&mut self, mark: Mark, answer: &mut Answer) -> Result<(), ReadError> {
        let ts = Timestamp::new(mark.ts)?;
        let collection = self.selection.collection(self.selection.channel.slicing.slice_of(ts));
        let (projection, max_time) = (self.view.projection.clone(), self.budget.max_time());
        let filter = doc! { "_id": { "$eq": mark.id } };
        let find = async move { collection.find_one(filter).projection(projection).max_time(max_time).await };
        match self.budget.run(find).await? {
            Some(stored) => self.write_sample(&stored, answer).await,
            None => Ok(()),
        }
    }

    async fn write_sample(&mut self, stored: &RawDocument, answer: &mut Answer) -> Result<(), ReadError> {
        self.encoder.write(self.view.show(stored)?, &mut answer.bytes)?;
        if answer.is_full() {
            answer.send().await;
        }
        Ok(())
    }
}

/// A row `{_id: source, sample}` for each source in a part, newest first.
async fn newest_in(selection: Selection, part: Part, max_time: Duration) -> Result<RawBatchCursor, ReadError> {
    let layout = selection.layout;
    let mut plan = selection.plan(part, Order::NewestFirst, max_time).await?;
    if layout == Layout::TimeId
        && !selection.has_query()
        && let Some(sort) = Indexes::of(&plan.collection).await?.newest_by_source()
    {
        // With this sort, and a condition on the source that all meet, MongoDB hops from source to source in the index.
        plan.filter.insert("source", doc! { "$gte": Bson::MinKey });
        plan.sort = sort;
    }
    let newest_first: bson::Document =
        layout.sort(Order::NewestFirst).into_iter().map(|(path, sign)| (format!("sample.{path}"), sign)).collect();
    let stages = vec![
        doc! { "$sort": &plan.sort },
        doc! { "$group": { "_id": format!("${}", layout.source_path()), "sample": { "$first": "$$ROOT" } } },
        doc! { "$sort": newest_first },
    ];
    plan.aggregate(stages, max_time).await
}

#[derive(Default)]
struct Seen {
    sources: HashSet<Vec<u8>>,
    bytes: usize,
}

impl Seen {
    /// Whether the source is new.
    fn insert(&mut self, source: RawBsonRef<'_>) -> Result<bool, ReadError> {
        if self.bytes > MAX_SEEN_BYTES {
            let count = self.sources.len();
            return Err(ReadError::TooLarge(format!(
                "there are over {count} sources: choose some with source or query"
            )));
        }
        let mut key = Vec::new();
        append_equality_key(source, &mut key);
        let bytes = key.len() + ENTRY_BYTES;
        let is_new = self.sources.insert(key);
        self.bytes += if is_new { bytes } else { 0 };
        Ok(is_new)
    }
}
