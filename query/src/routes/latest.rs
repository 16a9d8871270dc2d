//! `GET …/latest`: the newest sample of each source.
//!
//! Slices are visited from the newest, so a source's first sample to turn up is its latest, and only the set of
//! sources seen is kept in memory.

use std::collections::HashSet;

use axum::extract::State;
use axum::response::Response;
use bson::{Bson, RawBsonRef, RawDocument};
use hvdf_common::plugin::read::{Order, Projection, ReadError, SortKey, Window};
use hvdf_common::{Timestamp, append_equality_key, field};
use hvdf_runtime::{ApiError, Params, Path};

use super::parameters::{ChannelPath, CriteriaParams, Failures, ProjParam, Sample};
use crate::admission::ReadKind;
use crate::deadline::Deadline;
use crate::output::{Answer, Array, Encoder, Format, Work, respond};
use crate::prefetch::{ParallelReads, Prefetch};
use crate::reader::Reader;
use crate::request::{Criteria, Faults, parse_projection};
use crate::select::{Scan, Selection};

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
    let projection = faults.parse(&params, "proj", parse_projection).unwrap_or_default();
    faults.check()?;

    let few_sources = criteria.sources.clone().filter(|sources| sources.len() <= FEW_SOURCES);
    let permit = reader.admit(if few_sources.is_some() { ReadKind::Short } else { ReadKind::Aggregate }).await?;
    let selection = reader.select(&permit, &key, criteria).await?;
    let encoder = Encoder::Json(Array::default());
    let latest = Latest { selection, few_sources, projection, encoder, deadline: reader.deadline() };
    respond(latest, Format::Json, permit).await
}

struct Latest {
    selection: Selection,
    few_sources: Option<Vec<Bson>>,
    projection: Projection,
    encoder: Encoder,
    deadline: Deadline,
}

impl Work for Latest {
    fn has_expressions(&self) -> bool {
        self.selection.has_filter() || !self.projection.spec().is_empty()
    }

    async fn write(mut self, answer: &mut Answer) -> Result<(), ReadError> {
        match self.few_sources.take() {
            Some(sources) => self.write_named(sources, answer).await?,
            None => self.write_all(answer).await?,
        }
        self.encoder.finish(&mut answer.bytes);
        Ok(())
    }
}

impl Latest {
    async fn write_named(&mut self, sources: Vec<Bson>, answer: &mut Answer) -> Result<(), ReadError> {
        let mut keys = Vec::new();
        for source in sources {
            let newest = Scan::first(self.selection.of_source(source), Order::NewestFirst, &mut self.deadline).await?;
            keys.extend(newest.filter(|key| !keys.contains(key)));
        }
        keys.sort_by_key(|key| std::cmp::Reverse(key.ts));
        for key in keys {
            self.fetch_and_write(key, answer).await?;
        }
        Ok(())
    }

    async fn write_all(&mut self, answer: &mut Answer) -> Result<(), ReadError> {
        let selection = self.selection.clone();
        let windows = selection.slice_windows(Order::NewestFirst);
        let mut reads = ParallelReads::new(windows, |window, deadline: &Deadline| {
            Prefetch::start(deadline, selection.reader.latest(selection.in_window(window, deadline.max_time())))
        });
        let mut seen = Seen::default();
        while let Some(batch) = reads.next(&mut self.deadline).await? {
            for (index, sample) in batch.samples().iter().enumerate() {
                if !seen.insert(field(sample, "source").unwrap_or(RawBsonRef::Null))? {
                    continue;
                }
                if self.projection.spec().is_empty() {
                    self.write_sample(sample, answer).await?;
                } else {
                    self.fetch_and_write(batch.key(index)?, answer).await?;
                }
            }
        }
        Ok(())
    }

    /// Reads one sample with the projection.
    async fn fetch_and_write(&mut self, key: SortKey, answer: &mut Answer) -> Result<(), ReadError> {
        let wanted = self.selection.unfiltered().in_window(Window::ALL, self.deadline.max_time());
        let (reader, projection) = (self.selection.reader.clone(), self.projection.clone());
        let found = self.deadline.run(async move { reader.sample_at(&wanted, &key, &projection).await }).await?;
        if let Some(sample) = found.as_ref().and_then(|batch| batch.samples().iter().next()) {
            self.write_sample(sample, answer).await?;
        }
        Ok(())
    }

    async fn write_sample(&mut self, sample: &RawDocument, answer: &mut Answer) -> Result<(), ReadError> {
        self.encoder.write(sample, &mut answer.bytes)?;
        if answer.is_full() {
            answer.send().await;
        }
        Ok(())
    }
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
