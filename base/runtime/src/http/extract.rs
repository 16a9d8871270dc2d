//! Extractors for the query string and the path, which refuse bad input with our error body.
//!
//! Text that is not UTF-8 is refused, never patched: a patched name or sample would be stored as another one.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use crate::{ApiError, ErrorKind, nearest};

const MAX_PARAMETERS: usize = 100;

/// A request's query string, decoded. No name stands twice in it.
#[derive(Debug, Clone, Default)]
pub struct Params(Vec<(String, String)>);

impl Params {
    /// Reads a query string, given without its `?`.
    pub fn parse(query: &str) -> Result<Self, ApiError> {
        let refuse = |message: String| ApiError::new(ErrorKind::BadParameter, message);
        let mut params = Self::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = decode(name).ok_or_else(|| refuse(format!("the parameter name {name:?} is not UTF-8")))?;
            let value = decode(value).ok_or_else(|| refuse(format!("{name}: the value is not UTF-8")))?;
            if params.get(&name).is_some() {
                return Err(refuse(format!("{name}: this parameter is given more than once")));
            }
            if params.0.len() == MAX_PARAMETERS {
                return Err(refuse(format!("the URL has more than {MAX_PARAMETERS} parameters")));
            }
            params.0.push((name, value));
        }
        Ok(params)
    }

    /// The value of a parameter. It is empty for `name=` and for a bare `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(key, _)| *key == name).map(|(_, value)| value)
    }

    /// The value of a parameter that must be there.
    pub fn require(&self, name: &str) -> Result<&str, ApiError> {
        self.get(name)
            .ok_or_else(|| ApiError::new(ErrorKind::BadParameter, format!("{name}: this parameter is required")))
    }

    /// The value of a `true` or `false` parameter. A bare `name` is true.
    pub fn flag(&self, name: &str) -> Result<Option<bool>, ApiError> {
        let Some(value) = self.get(name) else { return Ok(None) };
        match value.to_ascii_lowercase().as_str() {
            "true" | "1" | "" => Ok(Some(true)),
            "false" | "0" => Ok(Some(false)),
            _ => Err(ApiError::new(ErrorKind::BadParameter, format!("{name}: must be true or false, not {value:?}"))),
        }
    }

    /// Names and values, in the order of the URL.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Refuses every parameter that is not in `names`, and says which one was probably meant.
    pub fn expect_only(&self, names: &[&str]) -> Result<(), ApiError> {
        let unknown: Vec<String> = self
            .iter()
            .filter(|(name, _)| !names.contains(name))
            .map(|(name, _)| match nearest(name, names.iter().copied()) {
                Some(meant) => format!("{name}: unknown parameter; did you mean {meant}?"),
                None if names.is_empty() => format!("{name}: unknown parameter; this request takes none"),
                None => format!("{name}: unknown parameter; this request takes {}", names.join(", ")),
            })
            .collect();
        if unknown.is_empty() { Ok(()) } else { Err(ApiError::many(ErrorKind::BadParameter, unknown)) }
    }
}

fn decode(encoded: &str) -> Option<String> {
    if encoded.contains('+') {
        return decode(&encoded.replace('+', " "));
    }
    let mut bytes = Vec::with_capacity(encoded.len());
    bytes.extend(percent_encoding::percent_decode_str(encoded));
    String::from_utf8(bytes).ok()
}

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Self::parse(parts.uri.query().unwrap_or_default())
    }
}

/// The decoded parts of a route's path, like [`axum::extract::Path`].
#[derive(Debug, Clone)]
pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        match axum::extract::Path::<T>::from_request_parts(parts, state).await {
            Ok(axum::extract::Path(value)) => Ok(Self(value)),
            Err(fault) if fault.status().is_server_error() => {
                Err(ApiError::new(ErrorKind::Internal, fault.body_text()))
            }
            Err(fault) => Err(ApiError::new(ErrorKind::InvalidName, fault.body_text())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_decoded_as_forms_encode_them() {
        let params = Params::parse("a=x+y%2B%C3%A9&&wait&b=1=2").unwrap();
        assert_eq!((params.get("a"), params.get("b"), params.get("c")), (Some("x y+é"), Some("1=2"), None));
        assert_eq!(params.flag("wait"), Ok(Some(true)));
        assert!(params.flag("a").is_err());
    }

    #[test]
    fn repeats_and_broken_text_are_refused_by_name() {
        assert_eq!(Params::parse("a=1&%61=2").unwrap_err().to_string(), "a: this parameter is given more than once");
        assert_eq!(Params::parse("source=%E9").unwrap_err().to_string(), "source: the value is not UTF-8");
    }

    #[test]
    fn a_misspelt_parameter_gets_a_suggestion() {
        let error = Params::parse("limti=1&zzz=2").unwrap().expect_only(&["ts", "limit"]).unwrap_err();
        assert_eq!(
            error.messages(),
            ["limti: unknown parameter; did you mean limit?", "zzz: unknown parameter; this request takes ts, limit"]
        );
    }
}
