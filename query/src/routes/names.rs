//! `GET …/sources` and `GET …/fields`: what a channel has, a page at a time, for pickers.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{OriginalUri, State};
use axum::http::{HeaderMap, HeaderValue, Uri, header};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bson::spec::ElementType;
use hvdf_common::criteria::{bad_parameter, failed_read};
use hvdf_common::plugin::read::{FieldList, ListedField, NameSearch, ReadError, SourceList, Window};
use hvdf_common::{ChannelKey, Timestamp};
use hvdf_runtime::{ApiError, ErrorKind, Params, Path};
use serde::Serialize;
use serde_json::value::RawValue;

use super::feeds::INCOMPLETE;
use super::parameters::{ChannelPath, CriteriaParams, Failures, NameParams};
use crate::admission::{ReadKind, ReadPermit};
use crate::deadline::Deadline;
use crate::reader::Reader;
use crate::request::{Criteria, Faults, next_link, parse_duration_ms, parse_limit};
use crate::select::{Selection, Wanted};

const DEFAULT_LIMIT: u64 = 100;
/// A cursor holds the name at which its page starts, after this mark.
const CURSOR_MARK: &str = "name:";
/// In base64 this leaves a quarter of the longest URL for the other parameters.
const MAX_CURSOR_BYTES: usize = 32 << 10;

/// List sources
///
/// The distinct sources of the chosen samples, in the order of their text. Null stands for samples without one.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/sources", operation_id = "listSources", tag = "read",
    params(ChannelPath, CriteriaParams, NameParams),
    responses(
        (status = 200, description = "The sources.", body = Vec<serde_json::Value>, headers(
            ("Link" = String, description = "The next page, with `rel=\"next\"`."),
            ("hvdf-incomplete" = String, description = "`true` if `max_time` ended the search."))),
        Failures,
    ),
)]
pub(crate) async fn sources(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    OriginalUri(uri): OriginalUri,
    params: Params,
) -> Result<(HeaderMap, Json<Vec<Box<RawValue>>>), ApiError> {
    let request = Request::admit(&reader, &reader.context.key(&feed, &channel)?, &params).await?;
    let list = Arc::new(SourceList::new(request.search.clone()));
    let _close = OnDrop(|| drop(list.close()));
    let (channel, wanted, filled) = (request.selection.reader.clone(), request.wanted(), list.clone());
    let mut headers = request.run(async move { channel.list_sources(&wanted, &filled).await }).await?;

    let page = list.close();
    link_next(page.next, &uri, &params, &mut headers)?;
    let sources = page.items.into_iter().map(RawValue::from_string).collect::<Result<_, _>>();
    Ok((headers, Json(sources.map_err(ReadError::unexpected)?)))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct ChannelField {
    /// As an aggregate's `fields` and `by` take it.
    #[schema(example = "data.price")]
    path: String,
    /// The types of its values, as MongoDB's `$type` names them.
    #[schema(example = json!(["double", "int"]))]
    types: Vec<&'static str>,
    /// On a rollup channel, the results that are kept of it, such as `max`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    results: Vec<String>,
}

/// List fields
///
/// The fields of the chosen samples with their types, in the order of their paths.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}/fields", operation_id = "listFields", tag = "read",
    params(ChannelPath, CriteriaParams, NameParams),
    responses(
        (status = 200, description = "The fields.", body = Vec<ChannelField>, headers(
            ("Link" = String, description = "The next page, with `rel=\"next\"`."),
            ("hvdf-incomplete" = String, description = "`true` if `max_time` ended the search."))),
        Failures,
    ),
)]
pub(crate) async fn fields(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    OriginalUri(uri): OriginalUri,
    params: Params,
) -> Result<(HeaderMap, Json<Vec<ChannelField>>), ApiError> {
    let request = Request::admit(&reader, &reader.context.key(&feed, &channel)?, &params).await?;
    let list = Arc::new(FieldList::new(request.search.clone(), request.selection.channel.storage.rollup()));
    let _close = OnDrop(|| drop(list.close()));
    let (channel, wanted, filled) = (request.selection.reader.clone(), request.wanted(), list.clone());
    let mut headers = request.run(async move { channel.list_fields(&wanted, &filled).await }).await?;

    let page = list.close();
    link_next(page.next, &uri, &params, &mut headers)?;
    Ok((headers, Json(page.items.into_iter().map(ChannelField::from).collect())))
}

/// Closes a list also when the client leaves, so that the storage stops filling it.
struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

struct Request {
    selection: Selection,
    search: NameSearch,
    deadline: Deadline,
    /// Whether running out of time gives what has been found, and no error.
    accepts_incomplete: bool,
    _permit: ReadPermit,
}

impl Request {
    async fn admit(reader: &Reader, key: &ChannelKey, params: &Params) -> Result<Self, ApiError> {
        let mut faults = Faults::of_unknown(params, &Criteria::NAMES, &["prefix", "limit", "cursor", "max_time"]);
        let criteria = Criteria::parse(params, Timestamp::now().millis(), &mut faults);
        let limit = faults.parse(params, "limit", parse_limit).unwrap_or(DEFAULT_LIMIT);
        let mut search = NameSearch::first(limit.try_into().unwrap_or(usize::MAX));
        search.prefix = params.get("prefix").unwrap_or_default().to_owned();
        search.start = faults.parse(params, "cursor", parse_cursor).unwrap_or_default();
        let max_time = faults.parse(params, "max_time", parse_max_time);
        faults.check()?;

        let permit = reader.admit(ReadKind::Aggregate).await?;
        let selection = reader.select(&permit, key, criteria).await?;
        let deadline = Deadline::new(reader.deadline().max_time().min(max_time.unwrap_or(Duration::MAX)));
        Ok(Self { selection, search, deadline, accepts_incomplete: max_time.is_some(), _permit: permit })
    }

    fn wanted(&self) -> Wanted {
        let window = if self.search.limit == 0 { Window::EMPTY } else { Window::ALL };
        self.selection.in_window(window, self.deadline.max_time())
    }

    /// Lets the storage fill a list. Gives the headers that say how far it got.
    async fn run(
        mut self,
        fill: impl Future<Output = Result<(), ReadError>> + Send + 'static,
    ) -> Result<HeaderMap, ApiError> {
        match self.deadline.run(fill).await {
            Ok(()) => Ok(HeaderMap::new()),
            Err(ReadError::TimeLimit) if self.accepts_incomplete => {
                Ok(HeaderMap::from_iter([(INCOMPLETE, HeaderValue::from_static("true"))]))
            }
            Err(ReadError::TimeLimit) => {
                let advice = "narrow the window, or give max_time to get what has been found by then";
                let message = format!("the search ran past its time limit (query.timeout): {advice}");
                Err(ApiError::new(ErrorKind::QueryTimeout, message))
            }
            Err(error) => Err(failed_read(error, self.selection.has_filter())),
        }
    }
}

fn parse_max_time(text: &str) -> Result<Duration, ApiError> {
    match parse_duration_ms("max_time", text)? {
        ms @ 1.. => Ok(Duration::from_millis(ms.unsigned_abs())),
        _ => Err(bad_parameter("max_time", "must be at least 1 ms")),
    }
}

fn parse_cursor(text: &str) -> Result<String, ApiError> {
    let decoded = URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let start = decoded.as_deref().and_then(|decoded| decoded.strip_prefix(CURSOR_MARK));
    start.map(str::to_owned).ok_or_else(|| bad_parameter("cursor", "it does not come from this route's Link header"))
}

fn link_next(next: Option<String>, uri: &Uri, params: &Params, headers: &mut HeaderMap) -> Result<(), ApiError> {
    let Some(start) = next else { return Ok(()) };
    if start.len() > MAX_CURSOR_BYTES {
        let message =
            "limit: the page ends between two names that are too long and alike for a link: try another limit";
        return Err(ApiError::new(ErrorKind::TooLarge, message));
    }
    headers.insert(header::LINK, next_link(uri, params, &URL_SAFE_NO_PAD.encode(format!("{CURSOR_MARK}{start}"))));
    Ok(())
}

impl From<ListedField> for ChannelField {
    fn from(ListedField { path, types, mut results, .. }: ListedField) -> Self {
        let mut types: Vec<_> = types.into_iter().map(type_name).collect();
        types.sort_unstable();
        results.sort_unstable();
        Self { path, types, results }
    }
}

fn type_name(kind: ElementType) -> &'static str {
    match kind {
        ElementType::Double => "double",
        ElementType::String => "string",
        ElementType::EmbeddedDocument => "object",
        ElementType::Array => "array",
        ElementType::Binary => "binData",
        ElementType::Undefined => "undefined",
        ElementType::ObjectId => "objectId",
        ElementType::Boolean => "bool",
        ElementType::DateTime => "date",
        ElementType::Null => "null",
        ElementType::RegularExpression => "regex",
        ElementType::DbPointer => "dbPointer",
        ElementType::JavaScriptCode => "javascript",
        ElementType::Symbol => "symbol",
        ElementType::JavaScriptCodeWithScope => "javascriptWithScope",
        ElementType::Int32 => "int",
        ElementType::Timestamp => "timestamp",
        ElementType::Int64 => "long",
        ElementType::Decimal128 => "decimal",
        ElementType::MaxKey => "maxKey",
        ElementType::MinKey => "minKey",
    }
}
