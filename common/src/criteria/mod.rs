//! The parameters that choose samples, for a read and for a range delete.

mod filter;
mod time;

use std::fmt::Display;

use bson::{Bson, Document};
use hvdf_formats::{Fault, FaultKind, json};
use hvdf_runtime::{ApiError, ErrorKind, Params};

pub use self::filter::{find_key, refuse_code};
pub use self::time::{WindowRequest, parse_duration_ms};
use crate::plugin::read::ReadError;

/// Which samples a read is about.
#[derive(Debug, Clone, Default)]
pub struct Criteria {
    pub window: WindowRequest,
    /// `None` means all.
    pub sources: Option<Vec<Bson>>,
    /// The parameter `query`.
    pub filter: Option<Document>,
}

impl Criteria {
    pub const NAMES: [&str; 6] = ["ts", "range", "from", "to", "source", "query"];

    /// `now_ms` is what `now` and a lone `range` refer to.
    pub fn parse(params: &Params, now_ms: i64, faults: &mut Faults) -> Self {
        Self {
            window: WindowRequest::parse(params, now_ms, faults),
            sources: faults.parse(params, "source", parse_sources),
            filter: faults.parse(params, "query", filter::parse).filter(|filter| !filter.is_empty()),
        }
    }
}

/// Collects what is wrong with a request's parameters, so that one answer lists it all.
#[derive(Debug, Default)]
pub struct Faults(Vec<ApiError>);

impl Faults {
    /// Starts with the parameters that are in neither list.
    pub fn of_unknown(params: &Params, shared: &[&str], own: &[&str]) -> Self {
        Self(params.expect_only(&[shared, own].concat()).err().into_iter().collect())
    }

    /// A parameter's value: `None` where it is absent or at fault.
    pub fn parse<T>(
        &mut self,
        params: &Params,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, ApiError>,
    ) -> Option<T> {
        self.keep(parse(params.get(name)?))
    }

    pub fn keep<T>(&mut self, outcome: Result<T, ApiError>) -> Option<T> {
        outcome.map_err(|error| self.0.push(error)).ok()
    }

    pub fn add(&mut self, name: &str, cause: impl Display) {
        self.0.push(bad_parameter(name, cause));
    }

    /// The same as [`parse`](Self::parse) for a parameter that must be there.
    pub fn require<T>(
        &mut self,
        params: &Params,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, ApiError>,
    ) -> Option<T> {
        self.keep(params.require(name).and_then(parse))
    }

    pub fn check(self) -> Result<(), ApiError> {
        self.check_with(Some(()))
    }

    /// The `required` values, which are all there unless something is at fault.
    pub fn check_with<T>(self, required: Option<T>) -> Result<T, ApiError> {
        required.filter(|_| self.0.is_empty()).ok_or_else(|| {
            let kind = self.0.first().map_or(ErrorKind::BadParameter, ApiError::kind);
            ApiError::many(kind, self.0.iter().flat_map(ApiError::messages).cloned().collect())
        })
    }
}

/// The 400 for one parameter.
pub fn bad_parameter(name: &str, cause: impl Display) -> ApiError {
    ApiError::new(ErrorKind::BadParameter, format!("{name}: {cause}"))
}

/// The answer to a read that failed. MongoDB's refusal is the client's fault only if the client sent it an expression.
pub fn failed_read(error: ReadError, has_expressions: bool) -> ApiError {
    match error {
        ReadError::Refused(cause) if has_expressions => {
            ApiError::new(ErrorKind::BadParameter, format!("MongoDB refuses the request's query or proj: {cause}"))
        }
        other => other.into(),
    }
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

pub fn parse_document(name: &str, text: &str) -> Result<Document, ApiError> {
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
