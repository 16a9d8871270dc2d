use hvdf_formats::FaultKind::Rule;
use hvdf_formats::Timestamp;
use hvdf_formats::time::parse_instant;

use crate::support::{document, refused};

/// 4 March 2024, 00:00 UTC.
const DAY: i64 = 1_709_510_400_000;
const HOUR: i64 = 3_600_000;

#[track_caller]
fn ts(value: &str, pairs: &str) -> i64 {
    document(format!("{{ts: {value}}}"), pairs).get_i64("ts").unwrap()
}

#[test]
fn a_number_is_cut_off_at_the_millisecond() {
    for (value, pairs, millis) in [
        ("100.9", "", 100),
        ("-100.9", "", -100),
        ("1.5e3", "", 1500),
        ("1.001", "precision=s", 1001),
        ("2", "precision=m", 120_000),
        ("-1.5", "precision=h", -5_400_000),
        ("1700000000123456789", "precision=ns", 1_700_000_000_123),
        ("17000000001234567890", "precision=ns", 17_000_000_001_234),
        ("{$numberLong: '2000'}", "precision=us", 2),
        ("{$date: 5}", "precision=s", 5),
        ("-140737488355328", "", Timestamp::MIN.millis()),
    ] {
        assert_eq!(ts(value, pairs), millis, "{value}");
    }
}

#[test]
fn a_number_past_the_range_names_its_likely_unit() {
    refused("{ts: 1700000000123456}", "", Rule, "probably microseconds, which need precision=us");
    refused("{ts: 1700000000123456789}", "", Rule, "precision=ns");
    refused("{ts: 1700000000123}", "precision=s", Rule, "precision=ms");
    refused("{ts: 1e999}", "", Rule, "ts must be within");
    assert!(Timestamp::new(1 << 47).is_err());
}

#[test]
fn the_usual_spellings_are_read() {
    for (text, millis) in [
        ("2024-03-04", DAY),
        ("2024/3/4", DAY),
        ("4.3.2024", DAY),
        ("04-Mar-2024", DAY),
        ("March 4th, 2024", DAY),
        ("2024年3月4日", DAY),
        ("2024-03", DAY - 72 * HOUR),
        ("2024-03-04T17:00:00.1239Z", DAY + 17 * HOUR + 123),
        ("2024-03-04 17:00:00,5", DAY + 17 * HOUR + 500),
        ("2024-03-04T19:00:00+02:00[Europe/Athens]", DAY + 17 * HOUR),
        ("2024-03-04 17:00:00 +0000 UTC", DAY + 17 * HOUR),
        ("20240304T170000Z", DAY + 17 * HOUR),
        ("Mon, 04 Mar 2024 12:00:00 -0500", DAY + 17 * HOUR),
        ("Mon Mar  4 17:00:00 UTC 2024", DAY + 17 * HOUR),
        ("04/Mar/2024:17:00:00 +0000", DAY + 17 * HOUR),
        ("Mar 4, 2024 at 5:00\u{202F}PM", DAY + 17 * HOUR),
        ("4 March 2024 12 a.m.", DAY),
        ("1969-12-31T23:59:59.9995Z", -1),
    ] {
        assert_eq!(ts(&format!("'{text}'"), ""), millis, "{text}");
    }
}

#[test]
fn what_could_be_two_times_names_the_option() {
    for (cell, pairs, part) in [
        ("03/04/2024", "", "ts_format=dmy reads the day first"),
        ("3/14/24", "", "two-digit year"),
        ("20240304", "", "ts_format=%Y%m%d"),
        ("45355.5", "", "ts_format=excel"),
        ("1.70951E+12", "", "rounded"),
        ("2024-03-04 12:00 CST", "", "ts_format"),
        ("2024-02-30", "", "not a day of the calendar"),
        ("2024-11-03 01:30", "tz=America/New_York", "dst=earlier"),
        ("13/01/2024\n01/13/2024", "", "in an input that has the day first"),
    ] {
        refused(format!("date\n{cell}"), &format!("format=csv&{pairs}"), Rule, part);
    }
}

#[test]
fn options_settle_it() {
    for (value, pairs, millis) in [
        ("'04/03/2024'", "ts_format=dmy", DAY),
        ("'03/04/2024'", "ts_format=mdy", DAY),
        ("'04/03/24 17h'", "ts_format=%d/%m/%y %Hh", DAY + 17 * HOUR),
        ("20240304", "ts_format=%Y%m%d", DAY),
        ("1970", "ts_format=%Y", 0),
        ("45355.5", "ts_format=excel", DAY + 12 * HOUR),
        ("'2024-03-04 01:00'", "tz=Europe/Paris", DAY),
        ("'2024-03-04 02:00'", "tz= 02:00", DAY),
        ("'2024-03-04 00:00Z'", "tz=Europe/Paris", DAY),
        ("'2024-11-03 01:30'", "tz=America/New_York&dst=earlier", 1_730_611_800_000),
        ("'2024-11-03 01:30'", "tz=America/New_York&dst=later", 1_730_611_800_000 + HOUR),
    ] {
        assert_eq!(ts(value, pairs), millis, "{value}");
    }
}

#[test]
fn an_instant_is_milliseconds_or_rfc_3339() {
    assert_eq!(parse_instant("-5").unwrap().millis(), -5);
    assert_eq!(parse_instant("2024-03-04T02:00:00+02:00").unwrap().millis(), DAY);
    assert_eq!(parse_instant("2024-03-04").unwrap().to_string(), "2024-03-04T00:00:00Z");
    assert!(parse_instant("03/04/2024").is_err());
}
