//! `source_time_document`: the id `{source, ts}`, so one document for each source and millisecond.

use std::sync::Arc;

use bson::raw::cstr;
use bson::{Bson, Document, RawBson, RawBsonRef, RawDocumentBuf, doc};
use hvdf_common::plugin::{IdFactory, IdShape, NoConfig, Registry};
use hvdf_common::{Sample, Timestamp};
use hvdf_formats::json;

const USUAL_BYTES: usize = 64;

pub(super) fn register(registry: &mut Registry) {
    let names = ["source_time_document", "com.mongodb.hvdf.oid.SourceTimeDocumentIdFactory"];
    registry.register::<dyn IdFactory, NoConfig>(&names, |_, _| Ok(Arc::new(SourceTime)));
}

pub(crate) fn id(source: Option<RawBsonRef<'_>>, ts: Timestamp) -> RawBson {
    // A raw channel makes one for each sample, and growing it step by step would be most of that cost.
    let mut empty = Vec::with_capacity(USUAL_BYTES);
    empty.extend_from_slice(&[5, 0, 0, 0, 0]);
    let mut id = RawDocumentBuf::from_bytes(empty).expect("these are the bytes of an empty document");
    id.append(cstr!("source"), source.unwrap_or(RawBsonRef::Null));
    id.append(cstr!("ts"), ts.millis());
    id.into()
}

/// Appends [`id`] as JSON.
pub(crate) fn write_id(source: Option<RawBsonRef<'_>>, ts: Timestamp, out: &mut Vec<u8>) -> Result<(), String> {
    out.extend_from_slice(br#"{"source":"#);
    json::write_value(source.unwrap_or(RawBsonRef::Null), out).map_err(|fault| fault.to_string())?;
    out.extend_from_slice(br#","ts":"#);
    json::write_value(ts.millis().into(), out).map_err(|fault| fault.to_string())?;
    out.push(b'}');
    Ok(())
}

/// These ids sort by source first, which serves reads of one source. Reads across sources need this index.
pub(crate) fn time_index() -> Document {
    doc! { "key": { "_id.ts": 1, "_id": 1 }, "name": "_id.ts_1__id_1" }
}

struct SourceTime;

impl IdFactory for SourceTime {
    fn id(&self, sample: &Sample) -> RawBson {
        id(sample.source(), sample.ts())
    }

    fn layout(&self) -> String {
        "source_time_document".into()
    }

    fn time_of(&self, id: &Bson) -> Option<Timestamp> {
        let millis = match id.as_document()?.get("ts")? {
            Bson::Int32(millis) => (*millis).into(),
            Bson::Int64(millis) => *millis,
            Bson::Double(millis) => *millis as i64,
            _ => return None,
        };
        Timestamp::new(millis).ok()
    }

    fn shape(&self) -> IdShape {
        IdShape::SourceTime
    }
}
