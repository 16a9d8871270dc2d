//! Which column or field holds the time of day, where no option names one.

use hvdf_formats::FaultKind::Rule;
use hvdf_formats::ReadVersion;

use crate::support::{in_channel, notes, options, read, refused, samples, texts};

const DATUM: &str = "format=csv&ts_field=Datum";
const AT_SIX: &str = r#"{"ts":21600000,"data":{"v":1}}"#;

#[test]
fn a_row_without_its_time_of_day_is_refused_in_its_replay_too() {
    let rows = "1.1.1970;06:00;1\n1.1.1970;;2\n1.1.1970;xx;3\n1.1.1970;25:00;4\n1.1.1970;06:00-06:15;5\n";
    for (header, own, defaults) in
        [("Datum;Uhrzeit;v", "", DATUM), ("Datum;Uhrzeit;v", DATUM, ""), ("date;Uhrzeit;v", "", "format=csv")]
    {
        let parsed = in_channel(format!("{header}\n{rows}"), None, own, defaults);
        assert_eq!((texts(&parsed), parsed.rejects.len()), (vec![AT_SIX.to_owned()], 4));
        for reject in &parsed.rejects {
            let replayed = in_channel(&reject.input, None, own, defaults);
            assert_eq!((replayed.samples.len(), replayed.rejects.len()), (0, 1), "{}", reject.fault);
        }
    }
    let mended = in_channel("Datum;Uhrzeit\n1.1.1970;xx", None, "", &format!("{DATUM}&text=Uhrzeit"));
    assert_eq!(texts(&mended), [r#"{"ts":0,"data":{"Uhrzeit":"xx"}}"#]);
}

#[test]
fn bad_first_rows_do_not_put_the_others_at_midnight() {
    for bad in ["1.1.1970;;2\n", "1.1.1970;xx;2\n", ";05:00;2\n", ";;2\n", "x1;05:00;2\n", "1.1.1970;2\n"] {
        for (header, pairs) in
            [("Datum;Uhrzeit;v", DATUM), ("Date;Time;v", "format=csv"), ("Date;Time;v", "format=csv&ts_field=Date")]
        {
            let input = format!("{header}\n{}1.1.1970;06:00;1", bad.repeat(20));
            let parsed = read(&input, &options(pairs)).unwrap();
            assert_eq!((texts(&parsed), parsed.rejects.len()), (vec![AT_SIX.to_owned()], 20), "{input}");
        }
    }
}

#[test]
fn a_request_whose_column_has_no_time_of_day_is_read_as_before() {
    let input = "Datum;Zeit\n1.1.1970;früh\n1.1.1970;";
    assert_eq!(samples(input, DATUM), [r#"{"ts":0,"data":{"Zeit":"früh"}}"#, r#"{"ts":0}"#]);
    assert!(notes(input, DATUM).contains("time_field=\"Zeit\""));
}

#[test]
fn a_quantity_under_time_is_no_time_of_day() {
    for cell in ["9.58", "0.25", "12.35", "958", "12345", "9999"] {
        refused(format!("Date,Time,v\n2009-08-16,{cell},1"), "format=csv", Rule, "time_field=time");
    }
    refused("Date,Time,v\n2009-08-16,1000,1\n2009-08-17,9.58,1", "format=csv", Rule, "line 3, column 2");
    assert_eq!(samples("Date,Time,v\n1970-01-01,6.00,1", "format=csv&time_field=Time"), [AT_SIX]);
}

#[test]
fn a_repeated_header_needs_no_row() {
    let (header, row) = ("Date,Time,v\n", "1970-01-01,06:00,1\n");
    assert_eq!(samples([header, row, header].concat(), "format=csv"), [AT_SIX]);
    assert_eq!(samples([header, header, row, header, header, row].concat(), "format=csv"), [AT_SIX; 2]);
    assert_eq!(samples(["Date,v\n1970-01-01 06:00,1\n", header, header, row].concat(), "format=csv"), [AT_SIX; 2]);
    let parsed = read([header, row, header, "1970-01-01,,2"].concat(), &options("format=csv")).unwrap();
    assert_eq!((parsed.samples.len(), parsed.rejects.len()), (1, 1));
}

#[test]
fn midnight_beside_a_time_of_day_has_a_note() {
    for (input, pairs, part) in [
        ("Datum;Uhrzeit;v\n14.03.2024 00:00:00;06:00;1", DATUM, "time_field=\"Uhrzeit\""),
        ("Datum;Uhrzeit\n14.03.2024 00:00;00:00\n14.03.2024 00:00;00:15", DATUM, "time_field=\"Uhrzeit\""),
        ("Datum;Intervall;v\n14.03.2024;06:00-06:15;1", DATUM, "\"Intervall\" holds spans"),
        ("Datum;Uhrzeit;v\n14.03.2024;06:00 - 06:15;1", DATUM, "\"Uhrzeit\" holds spans"),
        ("{d: '2024-01-01', slot: '06:00-06:15'}", "ts_field=d", "\"slot\" holds spans"),
        ("{d: '2024-01-01', time: 'xx'}", "ts_field=d", "time_field=\"time\""),
        ("{d: '2024-01-01 00:00:00', time: '06:00'}", "ts_field=d&tz=Europe/Paris", "time_field=\"time\""),
        ("{d: {$date: 0}, time: '06:00'}", "ts_field=d", "time_field=\"time\""),
        ("{timestamp: '2024-01-01', time: '06:00'}", "", "together with ts_field=\"timestamp\""),
        ("{ts: '2024-01-01', time: '06:00'}", "", "together with ts_field=\"ts\""),
    ] {
        let mut options = options(pairs);
        options.finds_time = true;
        let parsed = read(input, &options).unwrap();
        assert!(parsed.rejects.is_empty() && parsed.notes.concat().contains(part), "{input}: {parsed:?}");
        options.version = ReadVersion::V1;
        assert_eq!(read(input, &options).unwrap().notes, [""; 0], "{input}");
    }
    assert_eq!(notes("Datum;Uhrzeit\n14.03.2024 00:00;00:00\n14.03.2024 00:15;00:15", DATUM), "");
    assert_eq!(notes("{ts: '2024-01-01', time: '00:00'} {ts: '2024-01-01 06:00', time: '06:00'}", ""), "");
}
