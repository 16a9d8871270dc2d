//! The records in a channel's topic. One without the `hvdf-format` header is a direct producer's.
//!
//! | `hvdf-format` | value |
//! | --- | --- |
//! | `samples/1` | BSON documents end to end, each laid out as a [`Sample`](crate::Sample) |
//! | `columns/1` | the same, where a document may also be a block of samples: see [`hvdf_columns::record`] |
//! | `delete/1` | the BSON document `{id, request}` |

use bson::Bson;
use bson::oid::ObjectId;
use rdkafka::message::{Header, OwnedHeaders};
use serde::{Deserialize, Serialize};

use crate::Position;

pub const SAMPLES_FORMAT: &str = "samples/1";
pub const COLUMNS_FORMAT: &str = "columns/1";
pub const DELETE_FORMAT: &str = "delete/1";

const FORMAT: &str = "hvdf-format";
const CONTENT_TYPE: &str = "content-type";
const CONTENT_ENCODING: &str = "content-encoding";
const PART: &str = "hvdf-part";
const REPLAYS: &str = "hvdf-replays";
const ARRIVAL: &str = "hvdf-arrival";
const KEY: &str = "hvdf-key";
const AWAITED: &str = "hvdf-awaited";
const MAX_HEADER_BYTES: usize = 1024;

/// How a record's value is to be read. A dead letter keeps it beside the bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Encoding {
    pub format: Option<String>,
    pub content_type: Option<String>,
    pub content_encoding: Option<String>,
}

impl Encoding {
    /// One of hvdf's own formats.
    pub fn own(format: &str) -> Self {
        Self { format: Some(format.to_owned()), ..Self::default() }
    }
}

/// The headers of a record that mean something to hvdf.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Headers {
    pub encoding: Encoding,
    /// Names one part of a keyed request. Of the records with one name, writers store the first.
    pub part: Option<String>,
    /// The dead letter that this record publishes again.
    pub replays: Option<Position>,
    /// When a replayed record first arrived, in milliseconds: the `ts` of a sample that has none.
    pub arrival_ms: Option<i64>,
    /// The key that a replayed record first had.
    pub key: Option<Box<[u8]>>,
    /// A client waits for these few samples before it sends more, so a writer gains nothing by holding them.
    pub awaited: bool,
}

impl Headers {
    pub fn new(encoding: Encoding) -> Self {
        Self { encoding, ..Self::default() }
    }

    /// Takes note of one header. Those of other programs are passed over.
    pub fn read(&mut self, name: &str, value: &[u8]) {
        let text = || String::from_utf8_lossy(&value[..value.len().min(MAX_HEADER_BYTES)]).into_owned();
        match name {
            FORMAT => self.encoding.format = Some(text()),
            PART => self.part = Some(text()),
            REPLAYS => self.replays = text().parse().ok(),
            ARRIVAL => self.arrival_ms = text().parse().ok(),
            KEY => self.key = Some(value.into()),
            AWAITED => self.awaited = true,
            _ if name.eq_ignore_ascii_case(CONTENT_TYPE) => self.encoding.content_type = Some(text()),
            _ if name.eq_ignore_ascii_case(CONTENT_ENCODING) => self.encoding.content_encoding = Some(text()),
            _ => {}
        }
    }

    /// Forgets the headers that only ingest may set.
    pub fn keep_only_content(&mut self) {
        *self = Self::new(Encoding { format: None, ..std::mem::take(&mut self.encoding) });
    }

    pub fn to_kafka(&self) -> OwnedHeaders {
        let replays = self.replays.map(|position| position.to_string());
        let arrival = self.arrival_ms.map(|millis| millis.to_string());
        let all = [
            (FORMAT, &self.encoding.format),
            (CONTENT_TYPE, &self.encoding.content_type),
            (CONTENT_ENCODING, &self.encoding.content_encoding),
            (PART, &self.part),
            (REPLAYS, &replays),
            (ARRIVAL, &arrival),
            (AWAITED, &self.awaited.then(String::new)),
        ];
        all.into_iter()
            .map(|(name, text)| (name, text.as_deref().map(str::as_bytes)))
            .chain([(KEY, self.key.as_deref())])
            .filter(|(_, value)| value.is_some())
            .fold(OwnedHeaders::new(), |headers, (key, value)| headers.insert(Header { key, value }))
    }
}

/// The value of a `delete/1` record. A delete goes to every partition, so that it follows its insert wherever that is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Delete {
    /// The stored document's `_id`.
    pub id: Bson,
    /// The same in each partition's copy, so that storage can apply the request once.
    pub request: ObjectId,
}

#[cfg(test)]
mod tests {
    use rdkafka::message::Headers as _;

    use super::*;

    #[test]
    fn headers_come_back() {
        let mut sent = Headers::new(Encoding::own(SAMPLES_FORMAT));
        sent.encoding.content_type = Some("text/csv".into());
        (sent.part, sent.replays, sent.arrival_ms) = (Some("k-0".into()), Some(Position::default()), Some(-5));
        sent.awaited = true;
        sent.key = Some([0, 255].into());
        let mut read = Headers::default();
        sent.to_kafka().iter().for_each(|header| read.read(header.key, header.value.unwrap()));
        assert_eq!(read, sent);
    }
}
