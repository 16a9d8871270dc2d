//! Titles, rows of units, and several tables in one input.

use hvdf_formats::FaultKind::Rule;

use crate::support::{notes, options, read, refused, samples, texts};

const CSV: &str = "format=csv";

#[test]
fn a_new_header_starts_a_new_table() {
    let expected = [r#"{"ts":1,"data":{"v":1.5,"host":"web1"}}"#, r#"{"ts":2,"data":{"v":21.5,"room":"attic"}}"#];
    for input in [
        "time,v,host\n1,1.5,web1\ntime,v,room\n2,21.5,attic",
        "time,v,host\n1,1.5,web1\n\nv,room,Timestamp\n21.5,attic,2",
        "time,v,host\n1,1.5,web1\ntime,empty\ntime,v,room\ns,°C,\n2,21.5,attic",
        "# time;v;host\n1;1.5;web1\n# time;v;room\n2;21.5;attic",
        "#group,false,false,true\n#datatype,dateTime:RFC3339,double,string\n#default,,,\n,_time,v,host\n,1,1.5,web1\n\n\
         #group,false,false,true\n#datatype,dateTime:RFC3339,double,string\n#default,,,\n,_time,v,room\n,2,21.5,attic\n",
    ] {
        assert_eq!(samples(input, CSV), expected, "{input}");
    }
}

#[test]
fn a_bad_row_is_no_header_and_comes_with_its_own() {
    let input = "time,metric,v\n1,a,1\nnever,time,5\n# time, in UTC,x\n3,cpu0,4\ntime,w\n4,5\nnever,6\n";
    let parsed = read(input, &options(CSV)).unwrap();
    assert_eq!(texts(&parsed)[1..], [r#"{"ts":3,"data":{"metric":"cpu0","v":4}}"#, r#"{"ts":4,"data":{"w":5}}"#]);
    assert_eq!((parsed.rejects.len(), &parsed.rejects[2].input[..]), (3, &b"time,w\nnever,6\n"[..]));
}

#[test]
fn rows_under_a_header_without_a_time_are_not_read_by_the_one_before() {
    let parsed = read("time,v,host\n1,1,web1\nwhen,v,room\n2,2,attic\ntime,w\n3,3", &options(CSV)).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":1,"data":{"v":1,"host":"web1"}}"#, r#"{"ts":3,"data":{"w":3}}"#]);
    assert_eq!(parsed.rejects[1].input, b"when,v,room\n2,2,attic\n");
}

#[test]
fn a_title_may_hold_numbers() {
    for title in ["Position,59.9,10.7", "lat,lon,zone\n52.52,13.41,GMT\n", "Time,UTC\nA,1,2\nB,3,4"] {
        for (table, data) in
            [("time,t\n2024-03-04 05:00,20.5", r#""t":20.5"#), ("time,t,u\n2024-03-04 05:00,1,2", r#""t":1,"u":2"#)]
        {
            let input = format!("{title}\n{table}");
            assert_eq!(samples(&input, CSV), [format!(r#"{{"ts":1709528400000,"data":{{{data}}}}}"#)], "{input}");
            assert!(notes(&input, CSV).contains("passed over as a title"), "{input}");
        }
    }
}

#[test]
fn rows_of_data_are_never_a_title() {
    refused("2024-03-03,1,2\ntime,v,w\n2024-03-04,1,2", CSV, Rule, "no header");
    refused(
        "at,v,w\n1700000000,1,2\n1700000001,1,2\ntime,v\n2024-03-04,1",
        CSV,
        Rule,
        "another of \"at\", \"v\", \"w\"",
    );
}

#[test]
fn rows_of_units_are_passed_over_with_a_note() {
    let header = "\"TOA5\",\"Site\",\"CR1000\",\"2754\",\"Std.06\",\"CPU:a.CR1\",\"49836\",\"Hourly\"\n\
                  \"TIMESTAMP\",\"RECORD\",\"AirT\"\n\"TS\",\"RN\",\"Deg C\"\n";
    let row = "\"2024-03-04 05:00:00\",0,20.5\n";
    let expected = r#"{"ts":1709528400000,"data":{"RECORD":0,"AirT":20.5}}"#;
    let toa5 = format!("{header}\"\",\"\",\"Avg\"\n{row}");
    assert_eq!(samples(&toa5, CSV), [expected]);
    assert!(notes(&toa5, CSV).ends_with("lines 3 to 4 are passed over: they hold units, and no values"));
    assert_eq!(samples(toa5.repeat(2), CSV), [expected; 2]);
    assert_eq!(samples(format!("{header}{row}"), CSV), [expected]);
    assert_eq!(notes("time;v\nUTC;m/s2\n2024-03-04;1,5", CSV), "line 2 is passed over: it holds units, and no values");
}

#[test]
fn a_bad_first_row_is_not_taken_for_units() {
    for row in ["never,1,a", ",,boot", "2024-13-45,x,a"] {
        refused(format!("time,v,event\n{row}\n2024-03-04,1,a"), CSV, Rule, "line 2");
    }
}

#[test]
fn a_header_may_have_only_new_names() {
    let around = |row: &str| {
        let input = format!("time,v,host\n2024-01-01,1.5,web1\n{row}\n2024-01-02,21.5,2nd");
        let parsed = read(input, &options(CSV)).unwrap();
        (parsed.samples.len(), parsed.rejects.len())
    };
    assert_eq!(around("when,temp,room"), (1, 2));
    for bad in [",7,time", "never,broken,web1", "never,NA,web2", "x,x,x", "Total,,all"] {
        assert_eq!(around(bad), (2, 1), "{bad}");
    }
}
