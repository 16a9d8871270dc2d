//! The schema registry's prefix, and inputs in another format than the one that is read.

use hvdf_formats::FaultKind::Syntax;
use hvdf_formats::stream::Survey;

use crate::support::{options, refused, samples};

#[test]
fn the_registrys_prefix_before_json_is_passed_over() {
    let value = b"\0\0\0\x01\x2A{\"ts\": 1}";
    assert_eq!(samples(value, ""), [r#"{"ts":1}"#]);
    assert_eq!(Survey::take(|| Ok(&value[..]), &options("")).unwrap().samples, 1);
    let utf16: Vec<u8> = "[\n{ts: 1}]".encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(samples(utf16, "charset=utf-16be"), [r#"{"ts":1}"#]);
}

#[test]
fn what_cannot_be_read_is_named() {
    let cases: [(&[u8], &[&str], &str); 8] = [
        (b"\0\0\0\0\x07\0\x0A\x02s1\x10\x05", &["json", "csv"], "for schema 7, and no JSON after it"),
        (b"\x0A\x02s1\x11\0\0\0\0\0\0\x12\x40", &["json", "lp"], "Protobuf"),
        (b"\x08\x96\x01", &["json"], "Protobuf"),
        (b"# HELP up Is it up.\n# TYPE up gauge\nup 1\n", &["json", "ndjson", "csv", "lp"], "Prometheus text"),
        (b"up{job=\"a\",path=\"/\"} 1 1700000000000\n", &["json", "csv", "lp"], "Prometheus text"),
        (
            b"cpu,host=a used=2 1700000000000000000\n",
            &["json", "ndjson", "csv"],
            "line protocol, which needs format=lp",
        ),
        (b"time,v\n2024-03-04,1\n", &["json", "lp"], "format=csv"),
        (b"Obj\x01\x04\x14avro.codec", &["json"], "Avro container"),
    ];
    for (input, formats, part) in cases {
        for format in formats {
            let pairs = format!("format={format}");
            refused(input, &pairs, Syntax, part);
            let error = Survey::take(|| Ok(input), &options(&pairs)).unwrap_err().to_string();
            assert!(error.contains(part), "{error}");
        }
    }
}
