//! Reading an input and showing what came of it.

use bson::{Document, RawDocument};
use hvdf_formats::{Fault, FaultKind, Parsed, ReadOptions, SampleReader, Timestamp, json, read_samples};

pub(crate) const ARRIVAL_MILLIS: i64 = 777;

/// Options from `name=value` pairs joined by `&`, as for a file that a person saved.
pub(crate) fn options(pairs: &str) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.guess_charset = true;
    for (name, value) in pairs.split('&').filter_map(|pair| pair.split_once('=')) {
        options.set(name, value).unwrap();
    }
    options
}

pub(crate) fn read(input: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Parsed, Fault> {
    read_samples(input.as_ref(), options, Timestamp::new(ARRIVAL_MILLIS).unwrap())
}

/// Each usable sample as JSON, without its id.
pub(crate) fn texts(parsed: &Parsed) -> Vec<String> {
    let text = |bytes| {
        let mut out = Vec::new();
        json::write_sample(RawDocument::from_bytes(bytes).unwrap(), &mut out).unwrap();
        String::from_utf8(out).unwrap().replacen(r#""_id":"000000000000000000000000","#, "", 1)
    };
    parsed.samples.iter().map(|sample| text(&parsed.bytes[sample.range.clone()])).collect()
}

/// The samples of an input that must have no fault.
#[track_caller]
pub(crate) fn samples(input: impl AsRef<[u8]>, pairs: &str) -> Vec<String> {
    let parsed = read(input, &options(pairs)).unwrap();
    assert!(parsed.rejects.is_empty(), "{}", parsed.rejects[0].fault);
    texts(&parsed)
}

/// The notes on an input, one a line.
#[track_caller]
pub(crate) fn notes(input: impl AsRef<[u8]>, pairs: &str) -> String {
    read(input, &options(pairs)).unwrap().notes.join("\n")
}

/// The one sample of an input, without its id.
#[track_caller]
pub(crate) fn document(input: impl AsRef<[u8]>, pairs: &str) -> Document {
    let parsed = read(input, &options(pairs)).unwrap();
    assert_eq!(parsed.samples.len(), 1, "{:?}", parsed.rejects);
    let mut document = Document::try_from(RawDocument::from_bytes(&parsed.bytes).unwrap()).unwrap();
    document.remove("_id");
    document
}

/// Asserts that the input, or its first bad sample, is refused with a message that contains `part`.
#[track_caller]
pub(crate) fn refused(input: impl AsRef<[u8]>, pairs: &str, kind: FaultKind, part: &str) {
    let fault = match read(&input, &options(pairs)) {
        Ok(parsed) => parsed.rejects.first().unwrap_or_else(|| panic!("accepted: {:?}", texts(&parsed))).fault.clone(),
        Err(fault) => fault,
    };
    assert!(fault.kind() == kind && fault.to_string().contains(part), "{fault:?} is not {kind:?} with {part:?}");
}

/// As [`read`], for a Kafka record with its `own` options in a channel with `defaults`.
#[track_caller]
pub(crate) fn in_channel(value: impl AsRef<[u8]>, key: Option<&[u8]>, own: &str, defaults: &str) -> Parsed {
    let options = options(own).with_record_defaults(&options(defaults));
    SampleReader::new(&options).read_record(value.as_ref(), key, Timestamp::new(ARRIVAL_MILLIS).unwrap()).unwrap()
}
