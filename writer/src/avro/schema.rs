//! A parsed Avro schema, and the reading of one datum with it.

use apache_avro::Schema;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::schema::ResolvedSchema;
use apache_avro::util::{max_allocation_bytes, max_decode_recursion_depth};
use bson::RawBson;
use hvdf_common::catch_panic;
use hvdf_common::mongo::SchemaText;
use hvdf_formats::json;

use super::value::Converter;

/// What one datum may take in memory. A few bytes can announce an array of any length.
const MAX_DATUM_BYTES: usize = 64 << 20;
/// Unions and named types count as a level too. A debug build takes about 40 KiB of a thread's 2 MiB of stack for each.
const MAX_DEPTH: usize = 32;

pub(crate) struct AvroSchema {
    root: Schema,
    references: Vec<Schema>,
}

pub(crate) struct AvroReader<'a> {
    root: &'a Schema,
    resolved: ResolvedSchema<'a>,
    reader: GenericDatumReader<'a>,
}

impl AvroSchema {
    pub(super) fn parse(text: &SchemaText) -> Result<Self, String> {
        max_allocation_bytes(MAX_DATUM_BYTES);
        max_decode_recursion_depth(MAX_DEPTH);
        let schema = without_defaults(&text.schema)?;
        let references = text.references.iter().map(|text| without_defaults(text)).collect::<Result<Vec<_>, _>>()?;
        let (root, references) = Schema::parse_str_with_list(&schema, references).map_err(|error| error.to_string())?;
        Ok(Self { root, references })
    }

    pub(crate) fn reader(&self) -> Result<AvroReader<'_>, String> {
        let build = || {
            let resolved = ResolvedSchema::new_with_schemata(self.references.iter().chain([&self.root]).collect())?;
            let reader = GenericDatumReader::builder(&self.root).resolved_writer_schemata(resolved.clone()).build()?;
            Ok(AvroReader { root: &self.root, resolved, reader })
        };
        build().map_err(|error: apache_avro::Error| error.to_string())
    }
}

/// A datum has every field, so defaults play no part in reading it. Registries hold schemas whose defaults the parser
/// would refuse.
fn without_defaults(schema: &str) -> Result<String, String> {
    fn remove(value: &mut serde_json::Value) {
        match value {
            serde_json::Value::Object(keys) => {
                keys.shift_remove("default");
                keys.values_mut().for_each(remove);
            }
            serde_json::Value::Array(items) => items.iter_mut().for_each(remove),
            _ => {}
        }
    }
    let mut value = serde_json::from_str(schema).map_err(|error| format!("it is no JSON: {error}"))?;
    remove(&mut value);
    Ok(value.to_string())
}

impl AvroReader<'_> {
    /// The datum as Extended JSON.
    pub(crate) fn read_value(&self, datum: &[u8]) -> Result<Vec<u8>, String> {
        to_json(&self.read(datum)?)
    }

    /// The same for a key, of which null is none.
    pub(crate) fn read_key(&self, datum: &[u8]) -> Result<Option<Vec<u8>>, String> {
        match self.read(datum)? {
            RawBson::Null => Ok(None),
            other => to_json(&other).map(Some),
        }
    }

    fn read(&self, mut datum: &[u8]) -> Result<RawBson, String> {
        let read = || {
            let value = self.reader.read_value(&mut datum).map_err(|error| error.to_string())?;
            if !datum.is_empty() {
                return Err(format!("{} bytes follow its end", datum.len()));
            }
            Converter { resolved: &self.resolved }.convert(value, self.root, None)
        };
        catch_panic(read).flatten()
    }
}

fn to_json(value: &RawBson) -> Result<Vec<u8>, String> {
    let mut out = Vec::new();
    json::write_value(value.as_raw_bson_ref(), &mut out).map_err(|fault| fault.to_string())?;
    Ok(out)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(schema: &Value, datum: &[u8]) -> Result<String, String> {
        let schema = AvroSchema::parse(&SchemaText { schema: schema.to_string(), references: Vec::new() })?;
        schema.reader()?.read_value(datum).map(|json| String::from_utf8(json).unwrap())
    }

    #[test]
    fn the_rarer_logical_types_keep_their_meaning() {
        let logical = |kind: &str, name: &str| json!({"type": kind, "logicalType": name});
        let duration = json!({"type": "fixed", "name": "d", "size": 12, "logicalType": "duration"});
        let wide = json!({"type": "bytes", "logicalType": "decimal", "precision": 40, "scale": 2});
        let cases: [(Value, &[u8], &str); 6] = [
            (logical("long", "timestamp-nanos"), &[1], r#"{"$date":{"$numberLong":"-1"}}"#),
            (logical("long", "time-micros"), &[2], r#""00:00:00.000001""#),
            (logical("bytes", "big-decimal"), &[6, 2, 123, 4], r#"{"$numberDecimal":"1.23"}"#),
            (logical("long", "of-our-own"), &[4], "2"),
            (duration, &[1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0], r#"{"months":1,"days":2,"millis":3}"#),
            (wide, &[&[32][..], &i128::MAX.to_be_bytes()].concat(), r#""170141183460469231731687303715884105727E-2""#),
        ];
        for (schema, datum, expected) in cases {
            assert_eq!(read(&schema, datum).as_deref(), Ok(expected), "{schema}");
        }
    }

    #[test]
    fn a_default_that_does_not_fit_its_type_does_no_harm() {
        let schema =
            json!({"type": "record", "name": "r", "fields": [{"name": "default", "type": "int", "default": null}]});
        assert_eq!(read(&schema, &[2]).as_deref(), Ok(r#"{"default":1}"#));
    }

    #[test]
    fn a_datum_is_bounded_in_depth_and_in_memory() {
        let list = json!({"type": "record", "name": "r", "fields": [{"name": "next", "type": ["null", "r"]}]});
        assert_eq!(read(&list, &[2, 0]).as_deref(), Ok(r#"{"next":{"next":null}}"#));
        assert!(read(&list, &[2; 100_000]).is_err());
        // An array of 2^27 nulls.
        assert!(read(&json!({"type": "array", "items": "null"}), &[0x80, 0x80, 0x80, 0x80, 1, 0]).is_err());
    }
}
