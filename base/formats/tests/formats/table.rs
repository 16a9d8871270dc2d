use hvdf_formats::FaultKind::{Rule, Syntax, TooLarge};
use hvdf_formats::{json, text};

use crate::support::{notes, options, read, refused, samples, texts};

const CSV: &str = "format=csv";
const CLEAN: &str = "time,source,v,note\n2024-03-04 05:06:00,a,1234.5,café\n2024-03-14 17:00:00,b,0.25,\n";

fn data(input: &str, pairs: &str) -> Vec<String> {
    let values = |sample: String| sample.split_once(r#""data":"#).unwrap().1.strip_suffix('}').unwrap().to_owned();
    samples(input, pairs).into_iter().map(values).collect()
}

#[test]
fn a_row_becomes_a_sample() {
    let expected = [
        r#"{"ts":1709528760000,"source":"a","data":{"v":1234.5,"note":"café"}}"#,
        r#"{"ts":1710435600000,"source":"b","data":{"v":0.25}}"#,
    ];
    assert_eq!(samples(CLEAN, CSV), expected);
    let named = samples("at,Place,v\n1,x,2\n2,,3", "format=csv&ts_field=at&source_field=place&source=y");
    assert_eq!(named, [r#"{"ts":1,"source":"x","data":{"v":2}}"#, r#"{"ts":2,"source":"y","data":{"v":3}}"#]);
}

#[test]
fn files_as_people_save_them_give_the_same_samples() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{FEFF}{CLEAN}");
    let variants: Vec<Vec<u8>> = vec![
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.chars().map(|c| c as u8).collect(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', ",,\n,,,,,\n\n").into(),
        CLEAN.replace(',', " , ").into(),
        CLEAN.replace(',', "\t").into(),
        CLEAN.replace(',', ";").replace('.', ",").into(),
        CLEAN.replace(',', ";").replace("1234.5", "1.234,5").replace("0.25", "0,25").into(),
        CLEAN.replace("1234.5", "\"1,234.5\"").into(),
        CLEAN.replace("time,source", "\"TIME\",Source").into(),
        CLEAN.replace("time,", "Date,Time,").replace(' ', ",").into(),
        CLEAN.replace("2024-03-04", "04/03/2024").replace("2024-03-14", "14/03/2024").into(),
        CLEAN.replace("2024-03-04", "3/4/2024").replace("2024-03-14 17:00:00", "3/14/2024 5:00 PM").into(),
        CLEAN.replace("café\n", "café\n# a note\ntime,source,v,note\n").into(),
        format!("sep=,\n{CLEAN}").into(),
        format!("Readings; March, 2024\nDate,2024-04-01\n\n{CLEAN}").into(),
    ];
    for variant in variants {
        assert_eq!(samples(&variant, CSV), samples(CLEAN, CSV), "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_cell_is_a_number_only_if_nothing_is_lost() {
    for (cell, value) in [
        ("7", "7"),
        ("\"7\"", "7"),
        ("42.0", "42.0"),
        ("1.5E+03", "1500.0"),
        ("−2", "-2"),
        ("２．５", "2.5"),
        ("2.5-", "-2.5"),
        ("(2.5)", "\"(2.5)\""),
        ("TRUE", "true"),
        ("007", "\"007\""),
        ("00.5", "\"00.5\""),
        ("+4915112345678", "\"+4915112345678\""),
        ("12345678901234567890", "\"12345678901234567890\""),
        ("1e999", "\"1e999\""),
        ("192.168.100.200", "\"192.168.100.200\""),
        ("1.2.3", "\"1.2.3\""),
        ("NA", "\"NA\""),
        ("\"a \"\"b\"\",\nc\"", r#""a \"b\",\nc""#),
    ] {
        assert_eq!(data(&format!("ts,v\n1,{cell}"), CSV), [format!(r#"{{"v":{value}}}"#)]);
    }
}

#[test]
fn later_rows_settle_a_mark_before_three_digits() {
    assert_eq!(data("ts;v\n1;1,234", CSV), [r#"{"v":1.234}"#]);
    assert_eq!(data("ts;v\n1;1,234\n2;0.5", CSV), [r#"{"v":1234}"#, r#"{"v":0.5}"#]);
    assert_eq!(data("ts\tv\n1\t1.234\n2\t0,5", CSV), [r#"{"v":1234}"#, r#"{"v":0.5}"#]);
    assert_eq!(data("ts,a,v\n1,\"1,2\",44.508", CSV), [r#"{"a":"1,2","v":44.508}"#]);
    refused("ts;v\n1;1.234", CSV, Rule, "line 2, column 2: v is 1.234, which is ambiguous: decimal=point");
    refused("ts,v\n1,\"1,234\"", CSV, Rule, "decimal=");
    assert_eq!(data("ts;v\n1;1.234", "format=csv&decimal=comma"), [r#"{"v":1234}"#]);
}

#[test]
fn a_bad_header_names_the_option_or_the_column() {
    refused("at,v\n1,2", CSV, Rule, "ts_field names another of \"at\", \"v\"");
    refused("ts,v\n1,2", "format=csv&source_field=host", Rule, "no column \"host\"");
    refused("ts,data.v,data.v\n1,2,3", CSV, Rule, "line 1, column 3: the header has two columns named \"data.v\"");
    refused("ts,v\n1,2", "format=csv&text=w", Rule, "no column \"w\", which text names");
    refused(format!("ts,{}", "v".repeat(1025)), CSV, TooLarge, "1024 bytes");
    refused("date,time\n2024-03-04,1709528760000", CSV, Rule, "ts_field says which");
    refused("ts,$v\n1,2", CSV, Rule, "cannot start with $");
    refused("1,2,3\nts,v,w\n4,5,6", CSV, Rule, "no header");
    refused("\n", CSV, Syntax, "empty");
    refused(b"PK\x03\x04", CSV, Syntax, "save it as CSV");
}

#[test]
fn a_bad_row_comes_with_its_header_and_leaves_the_others() {
    let parsed = read("Title\r\nts,v\r\n1,2\r\n2,3,4\r\n3,\"open\r\n,5\r\n4\r\n5,\"6\"\r\n", &options(CSV)).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":1,"data":{"v":2}}"#, r#"{"ts":5,"data":{"v":6}}"#]);
    assert_eq!(parsed.rejects[0].input, b"ts,v\r\n2,3,4\r\n");
    let faults: Vec<String> = parsed.rejects.iter().map(|reject| reject.fault.to_string()).collect();
    assert!(faults[0].starts_with("line 4, column 3: the row has 3 cells and the header 2"), "{faults:?}");
    assert_eq!(
        faults[1..3],
        ["line 5, column 2: a quote is not closed", "line 6, column 1: ts is empty, and a row needs a time"]
    );
    assert!(faults[3].starts_with("line 7, column 2:"));
}

#[test]
fn a_charset_is_guessed_only_where_that_is_safe() {
    let mut strict = options(CSV);
    strict.guess_charset = false;
    assert!(read(b"ts,v\n1,caf\xE9", &strict).unwrap().rejects[0].fault.to_string().contains("not UTF-8"));
    refused(["ts,v\n1,café\n2,caf".as_bytes(), b"\xE9"].concat(), CSV, Syntax, "line 3, column 2");
    refused(b"ts,v\n1,\xCC\xEE\xF1\xEA\xE2\xE0", CSV, Syntax, "charset names another encoding");
    assert_eq!(text::decode(b"caf\xE9 \x80").unwrap(), "café €");
    assert_eq!(text::decode(b"\xFF\xFEa\0\xE9\0").unwrap(), "aé");
}

#[test]
fn an_export_has_paths_for_columns() {
    let export = "_id,ts,source,data.v,data.a\\.b,tags.host\nabc,20240304,'42,\"[1,2]\",null,'=x";
    let expected = r#"{"ts":20240304,"source":"42","data":{"v":[1,2],"a.b":null},"tags":{"host":"=x"}}"#;
    assert_eq!(samples(export, CSV), [expected]);
}

#[test]
fn a_source_is_a_number_only_as_that_number_is_written_and_a_query_reads_it_alike() {
    for (cell, source) in [
        ("400800", "400800"),
        ("-7", "-7"),
        ("1.5", "1.5"),
        ("true", "true"),
        ("4008e2", r#""4008e2""#),
        ("1.10", r#""1.10""#),
        ("+7", r#""+7""#),
        ("-0", r#""-0""#),
        ("1,5", r#""1,5""#),
        ("TRUE", r#""TRUE""#),
        ("NaN", r#""NaN""#),
        ("12345678901234567890", r#""12345678901234567890""#),
    ] {
        let expected = [format!(r#"{{"ts":1,"source":{source}}}"#)];
        assert_eq!(samples(format!("ts;source\n1;{cell}"), CSV), expected);
        assert_eq!(samples("{ts: 1}", &format!("source={cell}")), expected);
        assert_eq!(json::read_source(cell), json::read_value(source));
    }
}

#[test]
fn text_keeps_a_column_as_written_and_a_note_suggests_it() {
    let table = "ts,v,price\n1,1.9,2.50\n2,1.10,3.25";
    assert!(notes(table, CSV).contains("text=v keeps"), "{}", notes(table, CSV));
    assert!(notes("ts,Version\n1,1.10", CSV).contains("text=Version"));
    assert!(notes("ts,icao\n1,4008e2", CSV).contains("text=icao"));
    assert_eq!(data(table, "format=csv&text=v"), [r#"{"v":"1.9","price":2.5}"#, r#"{"v":"1.10","price":3.25}"#]);
    assert_eq!(notes(table, "format=csv&text=v"), "");
}

#[test]
fn missing_leaves_cells_out_and_a_note_names_it() {
    let table = "ts,v,country\n1,null,NA\n2,?,NA\n3,NA,DE\n4,5,DE";
    assert!(
        notes(table, CSV).contains("such as \"null\" on line 2; missing=null,?,NA leaves"),
        "{}",
        notes(table, CSV)
    );
    let options = "format=csv&missing=null,?, NA&text=country";
    let (na, de) = (r#"{"country":"NA"}"#, r#"{"country":"DE"}"#);
    assert_eq!(data(table, options), [na, na, de, r#"{"v":5,"country":"DE"}"#]);
    assert_eq!(notes(table, options), "");
    assert_eq!(samples("ts,source,v\n1,-9,-9", "format=csv&missing=-9&source=a"), [r#"{"ts":1,"source":"a"}"#]);
    refused("{}", "missing=NA", Syntax, "only to CSV");
}

#[test]
fn a_repeated_name_is_numbered() {
    let table = "time,Usage,Unit,Usage,Unit,Usage_2\n1,2,kWh,3,m3,4";
    assert_eq!(data(table, CSV), [r#"{"Usage":2,"Unit":"kWh","Usage_3":3,"Unit_2":"m3","Usage_2":4}"#]);
    assert!(notes(table, CSV).contains("\"Usage_3\", \"Unit_2\""));
}
