//! A direct producer's ids hold a sample's index and time, and its source is compared. So under the first version's
//! rules these stay as the first release gave them.

use hvdf_formats::{ReadOptions, ReadVersion};

use crate::support::{read, texts};

/// Each sample with its index, or nothing for an input that is refused whole.
fn as_first_released(input: &str, content_type: &str) -> Vec<(u32, String)> {
    let options = ReadOptions::from_content_type_in(content_type, ReadVersion::V1).unwrap();
    let parsed = read(input, &options).unwrap_or_default();
    parsed.samples.iter().map(|sample| sample.index).zip(texts(&parsed)).collect()
}

#[test]
fn the_first_version_reads_as_it_did() {
    for (input, content_type, index, sample) in [
        ("d;Zeit\n1.1.1970;06:00", "text/csv; ts_field=d", 0, r#"{"ts":0,"data":{"Zeit":"06:00"}}"#),
        ("date,time\n1970-01-01,00:01", "text/csv", 0, r#"{"ts":60000}"#),
        ("ts,a\nts,b\n1,2", "text/csv", 0, r#"{"ts":1,"data":{"b":2}}"#),
        ("ts,a\n9x,1\nts,b\n1,2", "text/csv", 2, r#"{"ts":1,"data":{"a":2}}"#),
        ("time,v\nUTC,m\n1,2", "text/csv", 1, r#"{"ts":1,"data":{"v":2}}"#),
        ("ts,source\n1,4008e2", "text/csv", 0, r#"{"ts":1,"source":400800.0}"#),
        ("Year\n1750", "text/csv; ts_field=Year", 0, r#"{"ts":1750}"#),
        ("CREATE DATABASE a\nm v=1i 0", "text/plain; format=lp", 1, r#"{"ts":0,"data":{"v":1}}"#),
        ("{ts: 1}", "application/json; source=1.10; records=a", 0, r#"{"ts":1,"source":1.1}"#),
        ("{ts: '1970-01-01 24:00'} {ts: 1}", "application/json", 1, r#"{"ts":1}"#),
        ("{d: '1970-01-01', time: '06:00'}", "application/json; ts_field=d", 0, r#"{"ts":0,"data":{"time":"06:00"}}"#),
        ("{a: {b: 1}}", "text/json; source_field=a.b; source=x", 0, r#"{"ts":777,"source":"x","data":{"a":{"b":1}}}"#),
    ] {
        assert_eq!(as_first_released(input, content_type), [(index, sample.to_owned())], "{input}");
    }
    for (input, content_type) in [
        ("ts,v,v\n1,2,3", "text/csv"),
        ("{ts: 1}", "application/json; source_field=$key"),
        ("P,1,2\nts,v\n1,2", "text/csv"),
        ("{a: {b: 1}}", "application/json; ts_field=a.b"),
        ("\0\0\0\0\x01{ts: 1}", "application/json"),
    ] {
        assert_eq!(as_first_released(input, content_type), [], "{input}");
    }
}
