//! A time under another name than `ts`.

use hvdf_formats::Parsed;

use crate::support::{ARRIVAL_MILLIS, options, read, texts};

const MILLIS: i64 = 1_700_000_000_000;

fn finding(input: &str, pairs: &str) -> Parsed {
    let mut options = options(pairs);
    options.finds_time = true;
    read(input, &options).unwrap()
}

#[track_caller]
fn ts(input: &str, pairs: &str) -> i64 {
    i64::from_le_bytes(finding(input, pairs).bytes[25..33].try_into().unwrap())
}

#[test]
fn a_full_date_or_a_plausible_count_is_the_time() {
    for field in [
        "timestamp: 1700000000000",
        "TimeStamp: 1700000000",
        "time: 1700000000.0",
        "TIME: 1700000000000000",
        "dateTime: 1700000000000000000",
        "time: '1700000000'",
        "'@timestamp': '2023-11-14T22:13:20Z'",
        "time: {$date: 1700000000000}",
        "time: 12.5, timestamp: 1700000000",
        "time: 1700000000, timestamp: 1700000000000",
        "time: 1600000000, ts: 1700000000000",
    ] {
        assert_eq!(ts(&format!("{{v: 1, {field}}}"), ""), MILLIS, "{field}");
    }
    assert_eq!(ts("{time: '2023-11-14 23:13:20'}", "tz=Europe/Paris"), MILLIS);
    assert_eq!(ts("{s: 'a', time: 1700000000}", "source_field=s"), MILLIS);
    let shaped = texts(&finding(&"{timestamp: 1700000000, v: 1}\n".repeat(20), ""));
    assert_eq!(shaped, [r#"{"ts":1700000000000,"timestamp":1700000000,"v":1}"#; 20]);
}

#[test]
fn anything_else_leaves_the_time_of_arrival() {
    for field in [
        "time: 12.5",
        "time: 86400000",
        "time: 20240304",
        "time: '06:00'",
        "time: '2024-03'",
        "time: 'soon'",
        "time: null",
        "date: '2024-03-04'",
        "data: {time: 1700000000}",
    ] {
        let input = format!("{{{field}}}");
        assert_eq!((ts(&input, ""), finding(&input, "").other_time_field), (ARRIVAL_MILLIS, None), "{field}");
    }
}

#[test]
fn what_could_be_two_times_is_not_guessed() {
    let two = "{time: 1600000000, timestamp: 1700000000}";
    assert_eq!(ts(two, ""), ARRIVAL_MILLIS);
    assert!(finding(two, "").notes[0].contains("ts_field names one"));
    let open_order = "{time: '03/04/2024'}";
    assert_eq!(ts(open_order, ""), ARRIVAL_MILLIS);
    assert!(finding(open_order, "").notes[0].contains("ts_format"));
    assert_eq!(ts(open_order, "ts_format=dmy"), 1_712_102_400_000);
    assert_eq!(ts(&format!("{open_order} {{time: '13/04/2024'}}"), ""), 1_712_102_400_000);
}

#[test]
fn without_the_switch_the_field_is_only_reported() {
    let parsed = read("{time: '03/04/2024'} {Timestamp: 1700000000}", &options("")).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":777,"time":"03/04/2024"}"#, r#"{"ts":777,"Timestamp":1700000000}"#]);
    assert_eq!((parsed.other_time_field.as_deref(), parsed.other_time_precision), (Some("Timestamp"), Some("s")));
}
