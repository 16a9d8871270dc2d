//! The cursor of a page. It is a sample's sort key and not a count, so writes cannot shift it, and it holds all that it
//! needs, so any query process can continue from it.

use axum::http::{HeaderValue, Uri};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bson::raw::cstr;
use bson::{Bson, RawBsonRef, RawDocument, RawDocumentBuf, doc};
use hvdf_common::criteria::bad_parameter;
use hvdf_common::plugin::read::{Order, SortKey};
use hvdf_runtime::{ApiError, Params};

/// Deeper than any stored id. A cursor comes from outside, and converting BSON recurses.
const MAX_ID_DEPTH: usize = 100;
/// In base64 an id of this size leaves a quarter of the longest URL for the other parameters.
const MAX_ID_BYTES: usize = 32 << 10;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Cursor {
    pub(crate) order: Order,
    /// The present as the first page saw it, which keeps a window such as `from=now-1h` in place.
    pub(crate) now_ms: i64,
    pub(crate) key: CursorKey,
    /// The page starts with the sample that has the key, and not after it.
    pub(crate) includes_key: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum CursorKey {
    Whole(SortKey),
    /// A key whose id is too long for a URL. The id is looked up again among the samples of its millisecond.
    Shortened {
        ts: i64,
        id_digest: String,
    },
}

impl CursorKey {
    pub(crate) fn of(key: SortKey) -> Result<Self, bson::error::Error> {
        Ok(match id_digest(&key.id)? {
            Some(id_digest) => Self::Shortened { ts: key.ts, id_digest },
            None => Self::Whole(key),
        })
    }
}

/// What stands for an id in a cursor. `None` for an id that is short enough to stand there itself.
pub(crate) fn id_digest(id: &Bson) -> Result<Option<String>, bson::error::Error> {
    let bytes = doc! { "": id }.to_vec()?;
    Ok((bytes.len() > MAX_ID_BYTES).then(|| format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&bytes))))
}

impl Cursor {
    pub(crate) fn parse(text: &str) -> Result<Self, ApiError> {
        let read = || {
            let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
            let fields = RawDocument::from_bytes(&bytes).ok()?;
            let ts = fields.get_i64("t").ok()?;
            let key = match fields.get("i").ok()? {
                Some(id) if can_be_id(id) => CursorKey::Whole(SortKey { ts, id: id.try_into().ok()? }),
                Some(_) => return None,
                None => CursorKey::Shortened { ts, id_digest: fields.get_str("d").ok()?.to_owned() },
            };
            Some(Self {
                order: if fields.get_bool("a").ok()? { Order::OldestFirst } else { Order::NewestFirst },
                now_ms: fields.get_i64("n").ok()?,
                key,
                includes_key: fields.get_bool("m").ok()?,
            })
        };
        read().ok_or_else(|| bad_parameter("cursor", "this is not a cursor from a Link header"))
    }

    pub(crate) fn encode(&self) -> Result<String, bson::error::Error> {
        let mut fields = RawDocumentBuf::new();
        fields.append(cstr!("a"), self.order == Order::OldestFirst);
        fields.append(cstr!("n"), self.now_ms);
        match &self.key {
            CursorKey::Whole(SortKey { ts, id }) => {
                fields.append(cstr!("t"), *ts);
                fields.append(cstr!("i"), bson::RawBson::try_from(id.clone())?);
            }
            CursorKey::Shortened { ts, id_digest } => {
                fields.append(cstr!("t"), *ts);
                fields.append(cstr!("d"), id_digest.as_str());
            }
        }
        fields.append(cstr!("m"), self.includes_key);
        Ok(URL_SAFE_NO_PAD.encode(fields.as_bytes()))
    }
}

/// MongoDB would refuse to compare with the others.
fn can_be_id(value: RawBsonRef<'_>) -> bool {
    !matches!(value, RawBsonRef::RegularExpression(_) | RawBsonRef::Undefined) && is_shallow(value, MAX_ID_DEPTH)
}

fn is_shallow(value: RawBsonRef<'_>, depth: usize) -> bool {
    let nested = match value {
        RawBsonRef::Document(document) => document.as_bytes(),
        RawBsonRef::Array(array) => array.as_bytes(),
        other => return !matches!(other, RawBsonRef::JavaScriptCodeWithScope(_)),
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
        let key = CursorKey::of(SortKey { ts: -5, id: bson!({"source": ["é", 1.5], "ts": -5_i64}) }).unwrap();
        let cursor = Cursor { order: Order::OldestFirst, now_ms: 7, key, includes_key: true };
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
