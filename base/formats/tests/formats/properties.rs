//! Seeded, so that every run checks the same cases.

use bson::{Bson, Document, RawDocument, RawDocumentBuf, doc};
use hvdf_formats::time::parse_instant;
use hvdf_formats::{Timestamp, json, table};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;

use crate::invariants::{check_after_shape, check_against_serde, check_samples, check_writer};
use crate::support::{document, options, read, samples};

fn text() -> impl Strategy<Value = String> {
    let awkward =
        prop::sample::select(&["", "7", "1,5", "null", "TRUE", "=1", "'", " a ", "[", "\"", "a\r\nb", "\\", "a.b"][..]);
    prop_oneof![
        awkward.prop_map(str::to_owned),
        prop::collection::vec(any::<char>(), 0..12).prop_map(String::from_iter)
    ]
}

fn key() -> impl Strategy<Value = String> {
    text().prop_filter("a key that is refused", |key| !key.starts_with('$') && !key.contains('\0'))
}

fn finite() -> impl Strategy<Value = f64> {
    let short = (any::<i32>(), 0..10).prop_map(|(digits, decimals)| f64::from(digits) / 10_f64.powi(decimals));
    prop_oneof![short, any::<u64>().prop_map(f64::from_bits).prop_filter("not finite", |number| number.is_finite())]
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        finite().prop_map(Value::from),
        text().prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 32, 6, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Value::from),
            prop::collection::vec((key(), inner), 0..6).prop_map(Value::from_iter),
        ]
    })
}

/// Pieces of a format in any order, with stray bytes among them: mostly broken, sometimes not.
fn soup(pieces: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    let stray = any::<u8>().prop_map(|byte| vec![byte]);
    let piece = prop_oneof![20 => prop::sample::select(pieces).prop_map(Vec::from), 1 => stray];
    prop::collection::vec(piece, 0..16).prop_map(|pieces| pieces.concat())
}

/// The value with other leaves, taken from `leaves` for as long as it has any.
fn with_leaves(value: &Value, leaves: &mut Vec<Value>) -> Value {
    match value {
        Value::Object(fields) => fields.iter().map(|(key, value)| (key.clone(), with_leaves(value, leaves))).collect(),
        leaf => leaves.pop().unwrap_or_else(|| leaf.clone()),
    }
}

fn escaped(text: &str) -> String {
    text.replace(',', "\\,").replace('=', "\\=").replace(' ', "\\ ")
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 512, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn strict_json_has_the_value_that_serde_json_gives(value in value()) {
        for text in [format!("{value}"), format!("{value:#}")] {
            prop_assert_eq!(json::read_value(&text).unwrap().into_relaxed_extjson().to_string(), value.to_string());
        }
    }

    #[test]
    fn numbers_are_rounded_as_serde_json_rounds_them(
        number in "-?(0|[1-9][0-9]{0,19})(\\.[0-9]{1,19})?([eE][-+]?[0-9]{1,3})?",
    ) {
        check_against_serde(&number);
    }

    #[test]
    fn what_is_written_is_the_value_that_was_read(value in value()) {
        let parsed = read(format!(r#"{{"data":{value}}}"#), &options("")).unwrap();
        let mut text = Vec::new();
        json::write_document(RawDocument::from_bytes(&parsed.bytes).unwrap(), &mut text).unwrap();
        prop_assert_eq!(serde_json::from_slice::<Value>(&text).unwrap()["data"].to_string(), value.to_string());
    }

    #[test]
    fn a_sample_is_read_alike_after_one_with_its_keys(
        fields in prop::collection::vec((key(), value()), 0..6), mut leaves in prop::collection::vec(value(), 0..8),
    ) {
        let first = Value::from_iter(fields);
        let sample = |data: &Value| format!(r#"{{"ts":1,"data":{data}}}"#);
        check_after_shape(&sample(&first), sample(&with_leaves(&first, &mut leaves)).as_bytes(), &options(""));
    }

    #[test]
    fn small_integers_are_written_and_read_exactly(number in prop_oneof![-20..11_000, 0..200_000_000]) {
        let sample = format!(r#"{{"ts":1,"v":{number},"padding":true}}"#);
        prop_assert_eq!(document(&sample, "").get_i32("v").unwrap(), number);
        prop_assert_eq!(samples(&sample, ""), [sample]);
    }

    #[test]
    fn an_exported_cell_reads_back_and_is_no_formula(key in key(), value in value()) {
        let data = doc! {&key: Bson::try_from(value).unwrap()};
        let raw = RawDocumentBuf::try_from(&data).unwrap();
        let (mut heading, mut cell) = (Vec::new(), Vec::new());
        table::write_heading(&["data", &key], &mut heading);
        table::write_cell(raw.get(&key).unwrap().unwrap(), &mut cell).unwrap();
        let is_text = data.get_str(&key).is_ok();
        prop_assert!(
            !is_text || !matches!(cell[..], [b'=' | b'+' | b'-' | b'@', ..] | [b'"', b'=' | b'+' | b'-' | b'@', ..])
        );
        let export = [&b"_id,ts,"[..], &heading, b"\nx,1,", &cell].concat();
        prop_assert_eq!(document(export, "format=csv"), doc! {"ts": 1_i64, "data": data});
    }

    #[test]
    fn a_table_gives_its_numbers_in_either_convention(number in finite(), whole in any::<i64>()) {
        let expected = doc! {"ts": 1_i64, "data": {"a": number, "b": Bson::try_from(Value::from(whole)).unwrap()}};
        let points = format!("ts,a,b\n1,{number:?},{whole}");
        prop_assert_eq!(document(points.replace(',', ";").replace('.', ","), "format=csv"), expected.clone());
        prop_assert_eq!(document(points, "format=csv"), expected);
    }

    #[test]
    fn a_point_gives_its_tags_and_fields(
        name in "[a-zé,= \"]{1,8}", tag in "[a-zé,= \"]{1,8}", text in text(), number in finite(), ts in any::<i32>(),
    ) {
        let quoted = text.replace('\\', "\\\\").replace('"', "\\\"");
        let line = format!("m,{0}={1} {0}=\"{quoted}\",N={number:?} {ts}", escaped(&name), escaped(&tag));
        let mut sample: Document = document(line, "format=lp&precision=ms");
        sample.remove("source");
        prop_assert_eq!(sample, doc! {"ts": i64::from(ts), "tags": {&name: tag}, "data": {&name: text, "N": number}});
    }

    #[test]
    fn times_are_read_as_jiff_writes_them(
        seconds in -30_000_000_000_i64..130_000_000_000, millis in 0..1000_i64, minutes in -800..800_i32,
    ) {
        let instant = Timestamp::new(seconds * 1000 + millis).unwrap();
        prop_assert_eq!(parse_instant(&instant.to_string()).unwrap(), instant);
        let zone = jiff::tz::Offset::from_seconds(minutes * 60).unwrap().to_time_zone();
        let local = jiff::Timestamp::from_second(seconds).unwrap().to_zoned_datetime(zone);
        for pattern in ["%Y-%m-%dT%H:%M:%S%:z", "%a, %d %b %Y %T %z", "%B %-d, %Y %-I:%M:%S %p %z", "%d.%m.%Y %T %:z"] {
            let sample = document(format!("{{ts:'{}'}}", local.strftime(pattern)), "");
            prop_assert_eq!(sample.get_i64("ts").unwrap(), seconds * 1000);
        }
    }

    #[test]
    fn any_json_keeps_the_invariants(input in soup(&[
        "{", "}", "[", "]", "{a:", "{ts:", "{$date:", "1}", "'x'", "\"", ",", "\n", "-", "1e9", "//", "/*", "\\u",
    ])) {
        check_samples(&input, &options(""));
        check_samples(&input, &options("format=ndjson&ts_field=a"));
        check_against_serde(&String::from_utf8_lossy(&input));
    }

    #[test]
    fn any_table_keeps_the_invariants(rows in soup(&[
        "\n1,", "\n", "\r", ",", ";", "\"", "1", ".", "234", " ", "é", "3/4/2024", "{", "'",
    ])) {
        for header in [&b"ts,v\n"[..], b"date;source;v\n", b"ts,data.a,data\n"] {
            check_samples(&[header, &rows].concat(), &options("format=csv"));
        }
    }

    #[test]
    fn any_line_protocol_keeps_the_invariants(input in soup(&[
        "\nm v=1", "m", " ", ",", "=", "a=b", "\\", "\"", "1", "i", "\n", "#", "$",
    ])) {
        check_samples(&input, &options("format=lp"));
    }

    #[test]
    fn any_bytes_give_strict_json_or_a_fault(elements in soup(&[
        "\x02", "\x03", "\x04", "\x10", "\x0B", "a\0", "\0", "\x05\0\0\0", "\x01\0\0\0", "\"",
    ])) {
        check_writer(&elements);
    }
}
