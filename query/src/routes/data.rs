//! `GET …/data`: a window's samples in time order, as a page or as an export.

use std::ops::Bound;

use axum::extract::{OriginalUri, State};
use axum::http::{HeaderMap, HeaderValue, Uri, header};
use axum::response::Response;
use hvdf_common::Timestamp;
use hvdf_common::criteria::bad_parameter;
use hvdf_common::plugin::read::{Order, Projection, ReadError, SortKey, Window};
use hvdf_runtime::{ApiError, Params, Path};

use super::parameters::{ChannelPath, CriteriaParams, Failures, ProjParam, Sample};
use crate::admission::ReadKind;
use crate::deadline::Deadline;
use crate::output::{Answer, Array, Encoder, Format, Table, Work, respond};
use crate::reader::Reader;
use crate::request::{
    Criteria, Cursor, CursorKey, Faults, id_digest, next_link, parse_choice, parse_limit, parse_projection,
};
use crate::select::{PageEnd, PageProgress, Scan, Selection, page_end};

const DEFAULT_LIMIT: u64 = 100;
const SHORT_READ_SAMPLES: u64 = 1000;
const ORDERS: [(&str, Order); 2] = [("asc", Order::OldestFirst), ("desc", Order::NewestFirst)];
pub(crate) const SAMPLES_READ: &str = "hvdf_query_samples_total";

/// Read samples
///
/// The samples of a window, newest first. Where more remain, the `Link` header has the next page.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/data", operation_id = "readSamples", tag = "read",
    params(
        ChannelPath, CriteriaParams, ProjParam,
        ("limit" = Option<i64>, Query, minimum = 0, description = "The most samples: 100 for JSON, else no limit."),
        ("order" = Option<String>, Query, pattern = "^(asc|desc)$", description = "`desc`, the default, or `asc`."),
        ("format" = Option<String>, Query, pattern = "^(json|ndjson|csv)$", description = "In place of `Accept`."),
        ("cursor" = Option<String>, Query, description = "From the `Link` header of the page before."),
    ),
    responses(
        (status = 200, description = "The samples.",
            content((Vec<Sample> = "application/json"), (String = "application/x-ndjson"), (String = "text/csv")),
            headers(("Link" = String, description = "The next page, with `rel=\"next\"`."))),
        Failures,
    ),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    OriginalUri(uri): OriginalUri,
    headers: HeaderMap,
    params: Params,
) -> Result<Response, ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    let mut faults = Faults::of_unknown(&params, &Criteria::NAMES, &["proj", "limit", "order", "format", "cursor"]);
    let cursor = faults.parse(&params, "cursor", Cursor::parse);
    let now_ms = cursor.as_ref().map_or_else(|| Timestamp::now().millis(), |cursor| cursor.now_ms);
    let criteria = Criteria::parse(&params, now_ms, &mut faults);
    let projection = faults.parse(&params, "proj", parse_projection).unwrap_or_default();
    let format = Format::parse(&params, &headers, &mut faults);
    let limit = faults.parse(&params, "limit", parse_limit).or((format == Format::Json).then_some(DEFAULT_LIMIT));
    let order = faults.parse(&params, "order", |text| parse_choice("order", text, &ORDERS));
    let order = order.or(cursor.as_ref().map(|cursor| cursor.order)).unwrap_or(Order::NewestFirst);
    if cursor.as_ref().is_some_and(|cursor| cursor.order != order) {
        faults.add("cursor", "it comes from a read in the other order");
    }
    faults.check()?;

    let kind = if limit.is_some_and(|limit| limit <= SHORT_READ_SAMPLES) { ReadKind::Short } else { ReadKind::Long };
    let permit = reader.admit(kind).await?;
    let mut selection = reader.select(&permit, &key, criteria).await?;
    let mut deadline = reader.deadline();
    if let Some(cursor) = cursor {
        let key = whole_key(cursor.key, &selection, &mut deadline).await?;
        let start = if cursor.includes_key { Bound::Included(key) } else { Bound::Excluded(key) };
        selection = selection.starting(order, start);
    }
    let page = Page { selection, order, limit, format, projection, deadline, uri, params, now_ms };
    respond(page, format, permit).await
}

async fn whole_key(key: CursorKey, selection: &Selection, deadline: &mut Deadline) -> Result<SortKey, ApiError> {
    let (ts, digest) = match key {
        CursorKey::Whole(key) => return Ok(key),
        CursorKey::Shortened { ts, id_digest } => (ts, id_digest),
    };
    let millisecond = selection.unfiltered().during(Window { first: ts, last: ts });
    let mut scan = Scan::new(millisecond, Order::OldestFirst, Projection::only_id(), None);
    while let Some(batch) = scan.next(deadline).await? {
        for index in 0..batch.samples().len() {
            let key = batch.key(index)?;
            if id_digest(&key.id).map_err(ReadError::from)?.as_ref() == Some(&digest) {
                return Ok(key);
            }
        }
    }
    Err(bad_parameter("cursor", format!("the sample that it continues from is gone: read again from its ts, {ts}")))
}

struct Page {
    selection: Selection,
    order: Order,
    limit: Option<u64>,
    format: Format,
    projection: Projection,
    deadline: Deadline,
    uri: Uri,
    params: Params,
    now_ms: i64,
}

/// How far a page got while its headers could still be changed.
enum Held {
    /// To its end.
    All,
    /// To this many samples, of which the last has this key.
    Some { count: u64, last: SortKey },
}

impl Work for Page {
    fn has_expressions(&self) -> bool {
        self.selection.has_filter() || !self.projection.spec().is_empty()
    }

    async fn write(mut self, answer: &mut Answer) -> Result<(), ReadError> {
        answer.headers.insert(header::VARY, HeaderValue::from_static("accept"));
        let mut encoder = match self.format {
            Format::Json => Encoder::Json(Array::default()),
            Format::Ndjson => Encoder::Ndjson,
            Format::Csv => Encoder::Csv(self.start_table(answer).await?),
        };
        let rest = match self.limit {
            Some(0) => None,
            Some(limit) => match self.hold(limit, &mut encoder, answer).await? {
                Held::All => None,
                Held::Some { count, last } => {
                    self.rest_of_page(last, PageProgress { read: count, limit }, answer).await?
                }
            },
            None => Some(self.selection.clone()),
        };
        if let Some(rest) = rest {
            self.stream(rest, &mut encoder, answer).await?;
        }
        encoder.finish(&mut answer.bytes);
        Ok(())
    }
}

impl Page {
    fn scan(&self, limit: Option<u64>) -> Scan {
        Scan::new(self.selection.clone(), self.order, self.projection.clone(), limit)
    }

    async fn start_table(&mut self, answer: &mut Answer) -> Result<Table, ReadError> {
        let mut table = Table::default();
        let mut scan = self.scan(self.limit);
        while let Some(batch) = scan.next(&mut self.deadline).await? {
            for sample in batch.samples().iter() {
                table.learn(sample)?;
            }
        }
        self.deadline.renew();
        table.write_header(&mut answer.bytes);
        Ok(table)
    }

    /// Writes samples without sending any. One more than the limit is asked for, to tell whether a page follows.
    async fn hold(&mut self, limit: u64, encoder: &mut Encoder, answer: &mut Answer) -> Result<Held, ReadError> {
        let mut scan = self.scan(Some(limit + 1));
        let (mut count, mut last) = (0, None);
        let held = 'page: loop {
            let Some(batch) = scan.next(&mut self.deadline).await? else { break Held::All };
            for (index, sample) in batch.samples().iter().enumerate() {
                if let Some(last) = last.take() {
                    if count < limit {
                        break 'page Held::Some { count, last };
                    }
                    self.link(Bound::Excluded(last), answer)?;
                    break 'page Held::All;
                }
                encoder.write(sample, &mut answer.bytes)?;
                count += 1;
                if count == limit || answer.is_full() {
                    last = Some(batch.key(index)?);
                }
            }
        };
        metrics::counter!(SAMPLES_READ).increment(count);
        Ok(held)
    }

    /// What remains of a page that is too large to hold, once its `Link` is settled.
    async fn rest_of_page(
        &mut self,
        last: SortKey,
        progress: PageProgress,
        answer: &mut Answer,
    ) -> Result<Option<Selection>, ReadError> {
        let rest = self.selection.clone().starting(self.order, Bound::Excluded(last));
        let end = match page_end(&self.selection, &rest, self.order, progress, &mut self.deadline).await? {
            PageEnd::Here => return Ok(None),
            PageEnd::At(key) => Bound::Included(key),
            PageEnd::Before(key) => {
                self.link(Bound::Included(key.clone()), answer)?;
                Bound::Excluded(key)
            }
        };
        self.deadline.renew();
        Ok(Some(rest.ending(self.order, end)))
    }

    async fn stream(&mut self, rest: Selection, encoder: &mut Encoder, answer: &mut Answer) -> Result<(), ReadError> {
        let mut export = Scan::export(rest, self.order, self.projection.clone());
        while let Some(batch) = export.next(&mut self.deadline).await? {
            for sample in batch.samples().iter() {
                encoder.write(sample, &mut answer.bytes)?;
                if answer.is_full() {
                    answer.send().await;
                }
            }
            metrics::counter!(SAMPLES_READ).increment(batch.samples().len() as u64);
        }
        Ok(())
    }

    /// Links to the page that starts at `start`.
    fn link(&self, start: Bound<SortKey>, answer: &mut Answer) -> Result<(), ReadError> {
        let includes_key = matches!(start, Bound::Included(_));
        let (Bound::Included(key) | Bound::Excluded(key)) = start else { return Ok(()) };
        let cursor = Cursor { order: self.order, now_ms: self.now_ms, key: CursorKey::of(key)?, includes_key };
        answer.headers.insert(header::LINK, next_link(&self.uri, &self.params, &cursor.encode()?));
        Ok(())
    }
}
