//! Says what an input is, where nothing of it could be read in the format that was asked for.

use super::Reader;
use crate::conventions::Conventions;
use crate::reading::Reading;
use crate::{Fault, FaultKind, Format, ReadOptions, Timestamp, registry, text};

/// What is looked at to tell a text's format.
const HEAD_BYTES: usize = 16 << 10;
const READABLE: &str = "hvdf reads JSON, CSV, TSV and line protocol";

/// A better message than `fault`, if `input` is recognisably something other than `format`.
#[cold]
pub(crate) fn explain(fault: &Fault, input: &[u8], format: Format) -> Option<Fault> {
    if fault.kind() == FaultKind::TooLarge
        || text::marked_encoding(input).is_err()
        || text::unmarked_utf16(input).is_some()
    {
        return None;
    }
    if let Some(what) = binary_format(input) {
        return Some(Fault::syntax(format!("the input {what}")));
    }
    let text = input.strip_prefix(text::UTF8_MARK).unwrap_or(input);
    let head = &text[..text.len().min(HEAD_BYTES)];
    let what = match head.trim_ascii_start() {
        [b'{' | b'[', ..] => return None,
        _ if is_prometheus_text(head) => format!("Prometheus text, which cannot be read; {READABLE}"),
        _ if format != Format::LineProtocol && reads_as(Format::LineProtocol, head) => {
            "line protocol, which needs format=lp".to_owned()
        }
        _ if !format.is_table() && reads_as(Format::Csv, head) => "a table, which needs format=csv".to_owned(),
        _ => return None,
    };
    Some(Fault::syntax(format!("the input looks like {what} ({fault})")))
}

fn binary_format(input: &[u8]) -> Option<String> {
    Some(match (input, registry::split_registry_prefix(input)) {
        ([b'O', b'b', b'j', 1, ..], _) => format!("is an Avro container file, which cannot be read; {READABLE}"),
        ([b'P', b'A', b'R', b'1', 0x15, ..], _) => format!("is a Parquet file, which cannot be read; {READABLE}"),
        _ if registry::json_after_prefix(input).is_some() => {
            "is JSON after the schema registry's prefix, which needs format=json".to_owned()
        }
        (_, Some((id, _))) => format!(
            "has the schema registry's prefix, for schema {id}, and no JSON after it: \
             Avro is read from Kafka with the setting kafka.schema_registry, and Protobuf cannot be read"
        ),
        _ if is_protobuf(input) => format!("looks like Protobuf, which cannot be read; {READABLE}"),
        _ => return None,
    })
}

/// Whether the input is not plain text, and is from end to end a sequence of Protobuf's fields.
fn is_protobuf(input: &[u8]) -> bool {
    let is_binary = input.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
    let mut rest = input;
    while skip_protobuf_field(&mut rest).is_some() {
        if rest.is_empty() {
            return is_binary;
        }
    }
    false
}

fn skip_protobuf_field(rest: &mut &[u8]) -> Option<()> {
    let key = varint(rest).filter(|key| key >> 3 != 0)?;
    let length = match key & 7 {
        0 => varint(rest).map(|_| 0)?,
        1 => 8,
        2 => varint(rest)?,
        5 => 4,
        _ => return None,
    };
    *rest = rest.get(usize::try_from(length).ok()?..)?;
    Some(())
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let length = rest.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    Some(rest.split_off(..length)?.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7F)))
}

/// Whether it starts as `# TYPE up gauge`, `up{job="a"} 1` or `node_load1 0.5 1700000000000` do.
fn is_prometheus_text(head: &[u8]) -> bool {
    let head = String::from_utf8_lossy(head);
    let Some(line) = head.lines().map(str::trim).find(|line| !line.is_empty()) else { return false };
    if line.starts_with("# HELP ") || line.starts_with("# TYPE ") {
        return true;
    }
    let name_bytes = line.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"_:".contains(byte)).count();
    let (name, rest) = line.split_at(name_bytes);
    let numbers = match rest.strip_prefix('{') {
        Some(labels) => labels.rsplit_once('}').map(|(_, numbers)| numbers),
        None => rest.strip_prefix(' ').filter(|_| name.contains('_')),
    };
    numbers.is_some_and(|numbers| {
        matches!(numbers.split_whitespace().count(), 1 | 2)
            && numbers.split_whitespace().all(|number| number.parse::<f64>().is_ok())
    })
}

fn reads_as(format: Format, head: &[u8]) -> bool {
    let mut options = ReadOptions::default();
    options.set_format(format);
    options.guess_precision = true;
    let mut reading = Reading::new(&options, Timestamp::MIN, Conventions::default());
    reading.begin_window(head.len());
    Reader::new(&options).read(head, true, &mut reading).is_ok()
        && reading.parsed.samples.len() >= reading.parsed.rejects.len().max(1)
}
