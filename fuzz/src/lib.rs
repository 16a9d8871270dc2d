//! What the fuzz targets run. The checks are those of the property tests.

pub mod columns;
#[path = "../../base/formats/tests/formats/invariants.rs"]
mod invariants;

use hvdf_formats::stream::Survey;
use hvdf_formats::{ReadOptions, json, text, time};

/// Options from `name=value` pairs joined by `&`. Those with a bad value are left out.
fn options(pairs: &str) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.guess_charset = true;
    for (name, value) in pairs.split('&').filter_map(|pair| pair.split_once('=')) {
        options.set(name, value).ok();
    }
    options
}

pub fn json(input: &[u8]) {
    invariants::check_samples(input, &options(""));
    invariants::check_samples(input, &options("format=ndjson&ts_field=a&source_field=b&precision=s"));
    let head = r#"{"source":"a","data":{"v":"#;
    let second = [head.as_bytes(), input, br#"},"ts":2}"#].concat();
    invariants::check_after_shape(&format!(r#"{head}1}},"ts":1}}"#), &second, &options("format=ndjson"));
    if let Ok(text) = str::from_utf8(input) {
        invariants::check_against_serde(text);
        json::read_source(text).ok();
    }
}

pub fn table(input: &[u8]) {
    let options = options("format=csv");
    invariants::check_samples(input, &options);
    Survey::take(|| Ok(input), &options).ok();
    text::decode(input).ok();
}

pub fn line_protocol(input: &[u8]) {
    invariants::check_samples(input, &options("format=lp"));
}

/// The first line is a time. A second one is both options and a content type.
pub fn time(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let (value, pairs) = text.split_once('\n').unwrap_or((&text, ""));
    if let Ok(instant) = time::parse_instant(value) {
        assert!(instant.millis() < 0 || time::parse_instant(&instant.to_string()) == Ok(instant));
    }
    ReadOptions::from_content_type(pairs).ok();
    let object = serde_json::json!({"date": value}).to_string();
    invariants::check_samples(object.as_bytes(), &options(&format!("ts_field=date&{pairs}")));
}

pub fn bson_writer(input: &[u8]) {
    invariants::check_writer(input);
}
