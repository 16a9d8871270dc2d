//! The cursor of a page. It is a place in the order of samples and not a count, so writes cannot shift it, and it
//! holds all that it needs, so any query process can continue from it.

use std::ops::Bound;

use axum::http::{HeaderValue, Uri};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bson::raw::cstr;
use bson::{RawDocument, RawDocumentBuf};
use hvdf_runtime::{ApiError, Params};

use crate::error::bad_parameter;
use crate::select::{Mark, Order};

/// Deeper than any stored id. A cursor comes from outside, and converting BSON recurses.
const MAX_ID_DEPTH: usize = 100;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Cursor {
    pub(crate) order: Order,
    /// The present as the first page saw it, which keeps a window such as `from=now-1h` in place.
    pub(crate) now_ms: i64,
    pub(crate) mark: Mark,
    /// The page starts with the marked sample, and not after it.
    pub(crate) includes_mark: bool,
}

impl Cursor {
    pub(crate) fn parse(text: &str) -> Result<Self, ApiError> {
        let read = || {
            let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
            let fields = RawDocument::from_bytes(&bytes).ok()?;
            let id = fields.get("i").ok()?.filter(|id| is_shallow(*id, MAX_ID_DEPTH))?;
            Some(Self {
                order: if fields.get_bool("a").ok()? { Order::OldestFirst } else { Order::NewestFirst },
                now_ms: fields.get_i64("n").ok()?,
                mark: Mark { ts: fields.get_i64("t").ok()?, id: id.try_into().ok()? },
                includes_mark: fields.get_bool("m").ok()?,
            })
        };
        read().ok_or_else(|| bad_parameter("cursor", "this is not a cursor from a Link header"))
    }

    pub(crate) fn encode(&self) -> Result<String, bson::error::Error> {
        let mut fields = RawDocumentBuf::new();
        fields.append(cstr!("a"), self.order == Order::OldestFirst);
        fields.append(cstr!("n"), self.now_ms);
        fields.append(cstr!("t"), self.mark.ts);
        fields.append(cstr!("i"), bson::RawBson::try_from(self.mark.id.clone())?);
        fields.append(cstr!("m"), self.includes_mark);
        Ok(URL_SAFE_NO_PAD.encode(fields.as_bytes()))
    }

    pub(crate) fn into_start(self) -> Bound<Mark> {
        if self.includes_mark { Bound::Included(self.mark) } else { Bound::Excluded(self.mark) }
    }
}

fn is_shallow(value: bson::RawBsonRef<'_>, depth: usize) -> bool {
    let nested = match value {
        bson::RawBsonRef::Document(document) => document.as_bytes(),
        bson::RawBsonRef::Array(array) => array.as_bytes(),
        other => return !matches!(other, bson::RawBsonRef::JavaScriptCodeWithScope(_)),
    };
    let all_shallow =
        |fields: &RawDocument| fields.iter().all(|field| field.is_ok_and(|(_, v)| is_shallow(v, depth - 1)));
    depth > 0 && RawDocument::from_bytes(nested).is_ok_and(all_shallow)
}

/// The `Link` header that repeats a request with another cursor.
pub(crate) fn next_link(uri: &Uri, params: &Params, cursor: &str) -> HeaderValue {
    const OUTSIDE_A_PATH: &percent_encoding::AsciiSet =
        &percent_encoding::CONTROLS.add(b'<').add(b'>').add(b'"').add(b',').add(b';');
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(params.iter().filter(|(name, _)| *name != "cursor")).append_pair("cursor", cursor);
    let path = percent_encoding::utf8_percent_encode(uri.path(), OUTSIDE_A_PATH);
    HeaderValue::try_from(format!("<{path}?{}>; rel=\"next\"", query.finish())).expect("all of it is printable ASCII")
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    #[test]
    fn a_cursor_comes_back_and_a_damaged_one_is_refused() {
        let mark = Mark { ts: -5, id: bson!({"source": ["é", 1.5], "ts": -5_i64}) };
        let cursor = Cursor { order: Order::OldestFirst, now_ms: 7, mark, includes_mark: true };
        let text = cursor.encode().unwrap();
        assert_eq!(Cursor::parse(&text), Ok(cursor));
        assert!((0..text.len()).all(|length| Cursor::parse(&text[..length]).is_err()));
    }

    #[test]
    fn a_link_keeps_the_parameters_and_replaces_the_cursor() {
        let uri: Uri = "/root/feed/f/a;b/data?cursor=old&source=%3E%0D%0A".parse().unwrap();
        let link = next_link(&uri, &Params::parse(uri.query().unwrap()).unwrap(), "new");
        assert_eq!(link, "</root/feed/f/a%3Bb/data?source=%3E%0D%0A&cursor=new>; rel=\"next\"");
    }
}
