use hvdf_formats::FaultKind::Rule;
use hvdf_formats::Timestamp;
use hvdf_formats::time::parse_instant;

use crate::support::{document, notes, refused, samples};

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

#[track_caller]
fn only_time(input: &str, pairs: &str) -> i64 {
    let sample = document(input, pairs);
    assert_eq!(sample.get_document("data").unwrap().len(), 1, "{sample}");
    sample.get_i64("ts").unwrap()
}

#[test]
fn a_time_of_day_may_have_a_column_of_its_own() {
    for (clock, millis) in [
        ("06:00", 6 * HOUR),
        ("18.00.00", 18 * HOUR),
        ("0035", 35 * 60_000),
        ("1800", 18 * HOUR),
        ("180000", 18 * HOUR),
        ("6:00 PM", 18 * HOUR),
        ("08:00:00.5+02:00", 6 * HOUR + 500),
        ("24:00", 24 * HOUR),
        ("2400", 24 * HOUR),
    ] {
        for (header, pairs) in [("Tag;x", "ts_field=Tag&time_field=x"), ("Date;Time", "")] {
            let table = format!("{header};v\n04.03.2024;{clock};1,5");
            assert_eq!(only_time(&table, &format!("format=csv&{pairs}")), DAY + millis, "{table}");
        }
        let object = format!("{{x: '{clock}', d: '04.03.2024', v: 1}}");
        assert_eq!(only_time(&object, "ts_field=d&time_field=x"), DAY + millis, "{object}");
    }
    for (row, pairs) in [
        ("20240304,0600", ""),
        ("2024-03-04 00:00,07:00", "tz=Europe/Paris"),
        ("04/03/24,0600", "ts_format=%d/%m/%y"),
        ("04/03/24,6", "ts_format=%d/%m/%y %H"),
        ("45355,06:00", "ts_format=excel"),
    ] {
        let pairs = format!("format=csv&ts_field=d&time_field=t&{pairs}");
        assert_eq!(only_time(&format!("d,t,v\n{row},1"), &pairs), DAY + 6 * HOUR, "{row}");
    }
    let unpadded = samples("date,t\n1970-01-01,5\n1970-01-01,100", "format=csv&time_field=t");
    assert_eq!(unpadded, [r#"{"ts":300000}"#, r#"{"ts":3600000}"#]);
}

#[test]
fn a_bad_time_of_day_is_never_midnight() {
    for (row, part) in [
        ("2024-03-04,", "column 2: t is empty"),
        ("2024-03-04,25:00", "column 2: t must be a time of day"),
        ("2024-03-04,24:30", "must be a time of day"),
        ("2024-03-04,06:00-06:15", "must be a time of day"),
        ("2024-03-04,6", "ambiguous"),
        ("2024-03-04 05:00,06:00", "column 1: date is \"2024-03-04 05:00\", which has a time of day of its own"),
    ] {
        refused(format!("date,t\n{row}"), "format=csv&time_field=t", Rule, part);
    }
    refused("Tag,Zeit\n2024-03-04,25:00", "format=csv&ts_field=Tag", Rule, "must be a time of day");
    refused("date,v\n2024-03-04,1", "format=csv&time_field=t", Rule, "no column \"t\", which time_field names");
    refused("{d: '2024-03-04'}", "ts_field=d&time_field=t", Rule, "no field \"t\", which time_field names");
}

#[test]
fn a_clock_beside_bare_dates_is_used_or_pointed_out() {
    for (input, pairs) in [
        ("Datum;Uhrzeit;kWh\n04.03.2024;06:00;1,5", "format=csv&ts_field=Datum"),
        ("StartDate,v,Start time (UTC)\n2024-03-04,1,0600", "format=csv&ts_field=StartDate"),
        ("{Datum: '04.03.2024', Uhrzeit: '06:00', kWh: 1.5}", "ts_field=Datum"),
    ] {
        assert_eq!(only_time(input, pairs), DAY + 6 * HOUR, "{input}");
    }
    for (input, pairs, name) in [
        ("date,Lap time\n2024-03-04,01:30", "format=csv", "Lap time"),
        ("date,time\n2024-03-04,12.35", "format=csv&ts_field=date", "time"),
        ("{d: '2024-03-04', sunrise: '06:00'}", "ts_field=d", "sunrise"),
    ] {
        assert_eq!(only_time(input, pairs), DAY, "{input}");
        assert!(notes(input, pairs).contains(&format!("time_field=\"{name}\"")), "{input}");
    }
    assert_eq!(only_time("Tag,Zeit\n2024-03-04,01:30", "format=csv&ts_field=Tag&text=Zeit"), DAY);
}

#[test]
fn a_day_may_end_at_24() {
    assert_eq!(only_time("Date,Time,v\n03/14/2024,24:00,1", "format=csv"), DAY + 11 * 24 * HOUR);
    assert_eq!(ts("'2024-03-04T24:00:00Z'", ""), DAY + 24 * HOUR);
    assert_eq!(ts("'04/Mar/2024:24:00:00 +0100'", ""), DAY + 23 * HOUR);
    assert_eq!(ts("'04/03/24 24:00'", "ts_format=%d/%m/%y %H:%M"), DAY + 24 * HOUR);
    refused("{ts: '2024-03-04T24:00:01Z'}", "", Rule, "must be a time");
}

#[test]
fn years_are_never_counts_since_1970() {
    let table = "Entity,Year,co2\nUtopia,1750,5\nUtopia,2020,6";
    refused(
        table,
        "format=csv&ts_field=Year",
        Rule,
        "line 2, column 2: Year is 1750, which is ambiguous: ts_format=%Y",
    );
    refused("Jahr,v\n800,1", "format=csv&ts_field=Jahr", Rule, "ts_format=%Y");
    refused("{year: -1000}", "ts_field=year", Rule, "ts_format=%Y");
    let years = samples(table, "format=csv&ts_field=Year&ts_format=%Y");
    assert!(years[0].starts_with(r#"{"ts":-6942499200000,"#) && years[1].starts_with(r#"{"ts":1577836800000,"#));
}
