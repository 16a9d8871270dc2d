//! A sample on its way to storage: the BSON that the parser wrote, shared and never copied unless an interceptor
//! changes it. Its `_id`, `ts` and `source` cannot be changed.

use std::ops::Range;

use bson::oid::ObjectId;
use bson::{Document, RawBsonRef, RawDocument, RawDocumentBuf};
use bytes::Bytes;
pub use hvdf_formats::BOOKKEEPING_FIELD;
use hvdf_formats::{Limits, Timestamp};
use hvdf_runtime::settings::Settings;

use crate::Position;
use crate::field::field_from;

const ID_HEAD: &[u8] = b"\x07_id\0";
const ID: Range<usize> = 9..21;
const TS_HEAD: &[u8] = b"\x12ts\0";
const TS: Range<usize> = 25..33;
const TEXT_SOURCE_HEAD: &[u8] = b"\x02source\0";
const FIXED_FIELDS: [&str; 3] = ["_id", "ts", "source"];

/// A BSON document that starts with a generated `_id` and a 64-bit `ts`, and the place it came from.
#[derive(Debug, Clone)]
pub struct Sample {
    bytes: Bytes,
    ts: Timestamp,
    position: Position,
}

impl Sample {
    /// `None` where the bytes are not laid out as a sample's are.
    #[inline]
    pub fn new(bytes: Bytes, position: Position) -> Option<Self> {
        RawDocument::from_bytes(&bytes).ok()?;
        let ts = read_ts(&bytes)?;
        Some(Self { bytes, ts, position })
    }

    /// Writes the id into a sample that the parser has just laid out, from its `ts` and 48 bits of `unique`.
    #[doc(hidden)]
    #[inline]
    pub fn stamp_id(bytes: &mut [u8], unique: u64) {
        if let Some(ts) = read_ts(bytes) {
            bytes[ID].copy_from_slice(&time_id(ts, unique).bytes());
        }
    }

    #[inline]
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    #[inline]
    pub fn document(&self) -> &RawDocument {
        RawDocument::from_bytes(&self.bytes).expect("checked when the sample was made")
    }

    /// The `time_only` id that every sample travels with, whichever id it is stored under.
    #[inline]
    pub fn generated_id(&self) -> ObjectId {
        ObjectId::from_bytes(self.bytes[ID].try_into().expect("the range has 12 bytes"))
    }

    #[inline]
    pub fn ts(&self) -> Timestamp {
        self.ts
    }

    /// The time in the bytes of a sample.
    #[doc(hidden)]
    #[inline]
    pub fn ts_in(bytes: &[u8]) -> Option<Timestamp> {
        read_ts(bytes)
    }

    #[inline]
    pub fn source(&self) -> Option<RawBsonRef<'_>> {
        Self::source_in(&self.bytes)
    }

    /// The source in the bytes of a sample.
    #[doc(hidden)]
    #[inline]
    pub fn source_in(bytes: &[u8]) -> Option<RawBsonRef<'_>> {
        // Mostly it is text, and comes first.
        let text = bytes.get(TS.end..)?.strip_prefix(TEXT_SOURCE_HEAD).and_then(|value| {
            let (length, text) = value.split_first_chunk()?;
            str::from_utf8(text.get(..(u32::from_le_bytes(*length) as usize).checked_sub(1)?)?).ok()
        });
        text.map(RawBsonRef::String).or_else(|| field_from(bytes, TS.end, "source"))
    }

    #[inline]
    pub fn position(&self) -> Position {
        self.position
    }

    /// The sample under another id, as a storage or a listener needs it.
    pub fn with_id(&self, id: RawBsonRef<'_>) -> RawDocumentBuf {
        let mut head = RawDocumentBuf::new();
        head.append(bson::raw::cstr!("_id"), id);
        let mut bytes = head.into_bytes();
        bytes.pop();
        bytes.extend_from_slice(&self.bytes[ID.end..]);
        let length = bytes.len() as i32;
        bytes[..4].copy_from_slice(&length.to_le_bytes());
        RawDocumentBuf::from_bytes(bytes).expect("the length and the last byte are in place")
    }

    /// The sample with other content. `_id`, `ts` and `source` stay as they are, whatever `content` says of them.
    pub fn with_content(&self, mut content: Document) -> Result<Self, String> {
        if content.contains_key(BOOKKEEPING_FIELD) {
            return Err(format!("the root field {BOOKKEEPING_FIELD} is reserved"));
        }
        match self.source().map(bson::Bson::try_from).transpose().map_err(|error| error.to_string())? {
            Some(source) => content.insert("source", source),
            None => content.remove("source"),
        };
        let mut whole = bson::doc! { "_id": self.generated_id(), "ts": self.ts.millis() };
        whole.extend(content.into_iter().filter(|(key, _)| !FIXED_FIELDS[..2].contains(&key.as_str())));
        let bytes = whole.to_vec().map_err(|error| error.to_string())?;
        Ok(Self { bytes: bytes.into(), ..*self })
    }

    /// A refusal of this sample.
    pub fn refusal(&self, reason: impl Into<String>) -> Refusal {
        Refusal { position: self.position, reasons: vec![reason.into()] }
    }
}

#[inline]
fn read_ts(bytes: &[u8]) -> Option<Timestamp> {
    let laid_out = bytes.len() > TS.end && &bytes[4..ID.start] == ID_HEAD && &bytes[ID.end..TS.start] == TS_HEAD;
    if !laid_out {
        return None;
    }
    Timestamp::new(i64::from_le_bytes(bytes[TS].try_into().ok()?)).ok()
}

/// The bounds under which samples are read, the same for a request and for a direct producer's record.
pub fn read_limits(settings: &Settings) -> Limits {
    let limits = &settings.limits;
    Limits { sample_bytes: limits.sample_bytes, depth: limits.depth, samples: limits.samples_per_request }
}

/// A `time_only` id: 6 bytes of `ts` in two's complement, then the low 6 bytes of `unique`, both big-endian.
#[inline]
pub fn time_id(ts: Timestamp, unique: u64) -> ObjectId {
    let mut bytes = [0; 12];
    bytes[..6].copy_from_slice(&ts.millis().to_be_bytes()[2..]);
    bytes[6..].copy_from_slice(&unique.to_be_bytes()[2..]);
    ObjectId::from_bytes(bytes)
}

/// The time in a `time_only` id.
pub fn time_of_id(id: ObjectId) -> Option<Timestamp> {
    let mut bytes = [0; 8];
    bytes[..6].copy_from_slice(&id.bytes()[..6]);
    Timestamp::new(i64::from_be_bytes(bytes) >> 16).ok()
}

/// A failure that belongs to one sample. In a writer it makes a dead letter, and the neighbours go on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    pub position: Position,
    pub reasons: Vec<String>,
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    fn sample() -> Sample {
        let mut bytes = doc! {"_id": ObjectId::new(), "ts": 100i64, "source": "a", "data": 1}.to_vec().unwrap();
        Sample::stamp_id(&mut bytes, 0xAB);
        Sample::new(bytes.into(), Position::default()).unwrap()
    }

    #[test]
    fn ids_carry_the_time_as_the_original_wrote_it() {
        assert_eq!(sample().generated_id().to_hex(), "0000000000640000000000ab");
        let before_1970 = Timestamp::new(-2).unwrap();
        assert_eq!(time_id(before_1970, 0).to_hex(), "fffffffffffe000000000000");
        assert_eq!(time_of_id(time_id(before_1970, 9)), Some(before_1970));
    }

    #[test]
    fn new_content_cannot_move_a_sample() {
        let changed = sample().with_content(doc! {"ts": 5, "source": "b", "_id": 1, "data": 2}).unwrap();
        let expected = doc! {"_id": sample().generated_id(), "ts": 100i64, "source": "a", "data": 2};
        assert_eq!(changed.bytes()[..], expected.to_vec().unwrap());
        assert!(sample().with_content(doc! {"_hvdf": 1}).is_err());
    }

    #[test]
    fn another_id_leaves_the_rest() {
        let expected = doc! {"_id": "x", "ts": 100i64, "source": "a", "data": 1};
        assert_eq!(sample().with_id("x".into()).as_bytes(), expected.to_vec().unwrap());
    }

    #[test]
    fn other_documents_are_no_sample() {
        for document in [doc! {}, doc! {"ts": 1i64, "_id": ObjectId::new()}, doc! {"_id": ObjectId::new(), "ts": 1}] {
            assert!(Sample::new(document.to_vec().unwrap().into(), Position::default()).is_none());
        }
    }
}
