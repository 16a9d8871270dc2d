//! A read's parameters, checked before anything is asked of MongoDB.

mod cursor;
mod filter;
mod projection;
mod time;

use bson::{Bson, Document};
use hvdf_formats::{Fault, FaultKind, json};
use hvdf_runtime::{ApiError, ErrorKind, Params};

pub(crate) use self::cursor::{Cursor, CursorKey, id_digest, next_link};
pub(crate) use self::projection::parse_projection;
pub(crate) use self::time::{WindowRequest, parse_duration_ms};
use crate::error::bad_parameter;

/// Which samples a read is about.
#[derive(Debug, Clone, Default)]
pub(crate) struct Criteria {
    pub(crate) window: WindowRequest,
    /// `None` means all.
    pub(crate) sources: Option<Vec<Bson>>,
    /// The parameter `query`.
    pub(crate) filter: Option<Document>,
}

impl Criteria {
    pub(crate) const NAMES: [&str; 6] = ["ts", "range", "from", "to", "source", "query"];

    /// `now_ms` is what `now` and a lone `range` refer to.
    pub(crate) fn parse(params: &Params, now_ms: i64, faults: &mut Faults) -> Self {
        Self {
            window: WindowRequest::parse(params, now_ms, faults),
            sources: faults.parse(params, "source", parse_sources),
            filter: faults.parse(params, "query", filter::parse).filter(|filter| !filter.is_empty()),
        }
    }
}

/// Collects what is wrong with a request's parameters, so that one answer lists it all.
#[derive(Debug, Default)]
pub(crate) struct Faults(Vec<ApiError>);

impl Faults {
    /// Starts with the parameters that are in neither list.
    pub(crate) fn of_unknown(params: &Params, shared: &[&str], own: &[&str]) -> Self {
        Self(params.expect_only(&[shared, own].concat()).err().into_iter().collect())
    }

    /// A parameter's value: `None` where it is absent or at fault.
    pub(crate) fn parse<T>(
        &mut self,
        params: &Params,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, ApiError>,
    ) -> Option<T> {
        self.keep(parse(params.get(name)?))
    }

    pub(crate) fn keep<T>(&mut self, outcome: Result<T, ApiError>) -> Option<T> {
        outcome.map_err(|error| self.0.push(error)).ok()
    }

    pub(crate) fn add(&mut self, name: &str, cause: impl std::fmt::Display) {
        self.0.push(bad_parameter(name, cause));
    }

    /// The same as [`parse`](Self::parse) for a parameter that must be there.
    pub(crate) fn require<T>(
        &mut self,
        params: &Params,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, ApiError>,
    ) -> Option<T> {
        self.keep(params.require(name).and_then(parse))
    }

    pub(crate) fn check(self) -> Result<(), ApiError> {
        self.check_with(Some(()))
    }

    /// The `required` values, which are all there unless something is at fault.
    pub(crate) fn check_with<T>(self, required: Option<T>) -> Result<T, ApiError> {
        required.filter(|_| self.0.is_empty()).ok_or_else(|| {
            let kind = self.0.first().map_or(ErrorKind::BadParameter, ApiError::kind);
            ApiError::many(kind, self.0.iter().flat_map(ApiError::messages).cloned().collect())
        })
    }
}

/// Reads one of a few words, in any letter case.
pub(crate) fn parse_choice<T: Copy>(name: &str, text: &str, choices: &[(&str, T)]) -> Result<T, ApiError> {
    if let Some((_, choice)) = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim())) {
        return Ok(*choice);
    }
    let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
    Err(bad_parameter(name, format!("{text:?} is not one of: {}", words.join(", "))))
}

pub(crate) fn parse_limit(text: &str) -> Result<u64, ApiError> {
    let limit = text.trim().parse::<i64>().ok().and_then(|limit| u64::try_from(limit).ok());
    limit.ok_or_else(|| bad_parameter("limit", format!("must be a whole number from 0 to 2^63 - 1, not {text:?}")))
}

fn parse_sources(text: &str) -> Result<Vec<Bson>, ApiError> {
    let sources = match json::read_source(text).map_err(|fault| unreadable("source", &fault))? {
        Bson::Array(sources) => sources,
        source => vec![source],
    };
    let is_condition = |source: &Bson| match source {
        Bson::Document(document) => document.keys().any(|key| key.starts_with('$')),
        other => matches!(other, Bson::RegularExpression(_) | Bson::Undefined),
    };
    if sources.iter().any(is_condition) {
        return Err(bad_parameter("source", "takes a value or an array of values; a condition belongs in query"));
    }
    Ok(sources)
}

fn parse_document(name: &str, text: &str) -> Result<Document, ApiError> {
    match json::read_value(text).map_err(|fault| unreadable(name, &fault))? {
        Bson::Document(document) => Ok(document),
        _ => Err(bad_parameter(name, "must be a document, such as {\"data.v\": 1}")),
    }
}

fn unreadable(name: &str, fault: &Fault) -> ApiError {
    let kind = if fault.kind() == FaultKind::Syntax { ErrorKind::CannotParseJson } else { ErrorKind::BadParameter };
    ApiError::new(kind, format!("{name}: {fault}"))
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    #[test]
    fn a_source_is_one_value_or_a_list_and_never_a_condition() {
        assert_eq!(parse_sources("reuters").unwrap(), [bson!("reuters")]);
        assert_eq!(parse_sources("[42, '42']").unwrap(), [bson!(42), bson!("42")]);
        assert_eq!(parse_sources("[oops").unwrap_err().kind(), ErrorKind::CannotParseJson);
        assert_eq!(parse_sources("{$ne: 1}").unwrap_err().kind(), ErrorKind::BadParameter);
    }

    #[test]
    fn every_bad_parameter_is_listed() {
        let params = Params::parse("form=1&to=x&query=5").unwrap();
        let mut faults = Faults::of_unknown(&params, &Criteria::NAMES, &[]);
        Criteria::parse(&params, 0, &mut faults);
        let error = faults.check().unwrap_err();
        let places: Vec<_> = error.messages().iter().filter_map(|message| message.split(':').next()).collect();
        assert_eq!(places, ["form", "to", "query"]);
    }
}
