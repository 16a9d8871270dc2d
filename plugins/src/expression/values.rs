//! Values between BSON and CEL. What comes out is something that a POST would have accepted.

use std::collections::{BTreeMap, HashMap};

use bson::spec::BinarySubtype;
use bson::{Binary, Bson, DateTime, RawBsonRef};
use cel::common::types::{
    CelBool, CelBytes, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelOptional, CelString, CelTimestamp,
};
use cel::common::value::Val;
use hvdf_common::Number;

use super::arithmetic;
use crate::excerpt::{excerpt, shortened};
use crate::path::is_storable_key;

pub(super) fn from_bson<'a>(value: RawBsonRef<'a>) -> Box<dyn Val + 'a> {
    match value {
        RawBsonRef::Null | RawBsonRef::Undefined => Box::new(CelNull),
        RawBsonRef::Boolean(value) => Box::new(CelBool::from(value)),
        RawBsonRef::String(text) | RawBsonRef::Symbol(text) => Box::new(CelString::from(text)),
        RawBsonRef::ObjectId(id) => Box::new(CelString::from(id.to_hex())),
        RawBsonRef::Binary(binary) => Box::new(CelBytes::from(binary.bytes)),
        RawBsonRef::DateTime(time) => match chrono::DateTime::from_timestamp_millis(time.timestamp_millis()) {
            Some(time) => Box::new(CelTimestamp::from(time.fixed_offset())),
            None => Box::new(CelInt::from(time.timestamp_millis())),
        },
        RawBsonRef::Array(items) => {
            Box::new(CelList::from(items.into_iter().map_while(Result::ok).map(from_bson).collect::<Vec<_>>()))
        }
        RawBsonRef::Document(document) => {
            let fields = document.iter().map_while(Result::ok);
            let entries = fields.map(|(key, value)| (CelMapKey::from(key.as_str()), from_bson(value)));
            Box::new(CelMap::from(entries.collect::<HashMap<_, _>>()))
        }
        other => match Number::of(other) {
            Some(Number::Integer(number)) => Box::new(CelInt::from(number)),
            Some(Number::Double(number)) => Box::new(CelDouble::from(number)),
            None => Box::new(CelString::from(excerpt(other))),
        },
    }
}

/// `None` for an optional that holds nothing.
pub(super) fn to_bson(value: &dyn Val) -> Result<Option<Bson>, String> {
    match value.downcast_ref::<CelOptional>() {
        Some(optional) => optional.option().map_or(Ok(None), to_bson),
        None => present_to_bson(value).map(Some),
    }
}

fn present_to_bson(value: &dyn Val) -> Result<Bson, String> {
    if let Some(number) = arithmetic::number(value) {
        Ok(number.into())
    } else if let Some(text) = value.downcast_ref::<CelString>() {
        Ok(text.inner().into())
    } else if let Some(flag) = value.downcast_ref::<CelBool>() {
        Ok((*flag.inner()).into())
    } else if value.downcast_ref::<CelNull>().is_some() {
        Ok(Bson::Null)
    } else if let Some(time) = value.downcast_ref::<CelTimestamp>() {
        Ok(DateTime::from_millis(time.inner().timestamp_millis()).into())
    } else if let Some(bytes) = value.downcast_ref::<CelBytes>() {
        Ok(Binary { subtype: BinarySubtype::Generic, bytes: bytes.inner().to_vec() }.into())
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        list.inner().iter().map(|item| present_to_bson(&**item)).collect::<Result<_, _>>().map(Bson::Array)
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        document(map)
    } else {
        Err(format!("a {} cannot be stored", value.get_type().name()))
    }
}

/// CEL's maps have no order, and a replay has to give the same document, so the keys are sorted.
fn document(map: &CelMap<'_>) -> Result<Bson, String> {
    let mut fields = BTreeMap::new();
    for (key, value) in map.inner() {
        let key = key.inner().downcast_ref::<CelString>().ok_or("the keys of a stored map must be text")?.inner();
        if !is_storable_key(key) {
            return Err(format!("the key {:?} cannot be stored", shortened(key, 80)));
        }
        fields.insert(key.to_owned(), present_to_bson(&**value)?);
    }
    Ok(Bson::Document(fields.into_iter().collect()))
}
