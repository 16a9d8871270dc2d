use bson::{Bson, doc};
use hvdf_formats::FaultKind::{Rule, Syntax, TooLarge};
use hvdf_formats::{Format, ReadOptions, json};

use crate::support::{document, options, read, refused, samples, texts};

#[test]
fn a_sample_begins_with_room_for_its_id_and_its_time() {
    let parsed = read(r#"{"a":1,"_id":{"$oid":"0123456789abcdef01234567"},"ts":258}"#, &options("")).unwrap();
    assert_eq!(parsed.bytes[4..21], *b"\x07_id\0\0\0\0\0\0\0\0\0\0\0\0\0");
    assert_eq!(parsed.bytes[21..], *b"\x12ts\0\x02\x01\0\0\0\0\0\0\x10a\0\x01\0\0\0\0");
}

#[test]
fn a_missing_time_is_the_arrival() {
    let parsed = read("[{}, {ts: 1}]", &options("")).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":777}"#, r#"{"ts":1}"#]);
    assert_eq!((parsed.samples[0].ts_given, parsed.samples[1].ts_given), (false, true));
}

#[test]
fn the_relaxed_form_is_read() {
    let text = "// first\n{source: 'it\\'s', ts: 1, /* why */ data.v: [1, .5,], température: NumberLong(3),}";
    assert_eq!(samples(text, ""), [r#"{"ts":1,"source":"it's","data.v":[1,0.5],"température":3}"#]);
    let filter = json::read_value("{data.v: {$gt: 1}, at: {$date: 5}}").unwrap();
    assert_eq!(filter, Bson::from(doc! {"data.v": {"$gt": 1}, "at": bson::DateTime::from_millis(5)}));
}

#[test]
fn numbers_keep_their_type() {
    let text = "{ts: 1, a: 2147483647, b: 2147483648, c: 20.0, d: -9223372036854775808, e: {$numberLong: '5'}}";
    let expected = doc! {"ts": 1_i64, "a": i32::MAX, "b": 1_i64 << 31, "c": 20.0, "d": i64::MIN, "e": 5_i64};
    assert_eq!(document(text, ""), expected);
}

#[test]
fn what_is_written_is_what_was_read() {
    for value in [
        "20.0",
        "-0.0",
        "51.846000000000004",
        "5e-324",
        "1.7976931348623157e308",
        r#""a\"\\\n\u0000é😀""#,
        r#"{"z":1,"a.b":{"":[]}}"#,
        r#"{"$numberDouble":"NaN"}"#,
        r#"{"$numberDouble":"-Infinity"}"#,
        r#"{"$numberDecimal":"1.10"}"#,
        r#"{"$oid":"0123456789abcdef01234567"}"#,
        r#"{"$date":"2024-03-04T05:06:07.080Z"}"#,
        r#"{"$date":{"$numberLong":"-1"}}"#,
        r#"{"$binary":{"base64":"AQID","subType":"00"}}"#,
        r#"{"$binary":{"base64":"AQID","subType":"02"}}"#,
        r#"{"$timestamp":{"t":1,"i":2}}"#,
        r#"{"$regularExpression":{"pattern":"a+","options":"im"}}"#,
        r#"{"$minKey":1}"#,
    ] {
        let text = format!(r#"{{"ts":1,"data":{value}}}"#);
        assert_eq!(samples(&text, ""), [text]);
    }
    assert_eq!(samples("{ts:1,v:NaN}", ""), [r#"{"ts":1,"v":{"$numberDouble":"NaN"}}"#]);
}

#[test]
fn what_cannot_be_stored_faithfully_is_refused_by_name() {
    for (text, part) in [
        ("{data:{v:9223372036854775808}}", "sample 1: data.v is 9223372036854775808, an integer past 64 bits"),
        ("{data:[0,1e999]}", "data.1 is 1e999"),
        ("{v:1e-999}", "v is 1e-999"),
        ("{data:{v:1,w:2,v:3}}", "data repeats the key \"v\""),
        ("{a:1,\"\\u0061\":2}", "repeats the key \"a\""),
        ("{ts:1,ts:2}", "repeats the key \"ts\""),
        (r#"{data:{"a\u0000":1}}"#, "cannot contain NUL"),
        ("{data:{$gt:1}}", "\"$gt\", and a key cannot start with $"),
        ("{$set:1}", "\"$set\""),
        ("{source:[{a:1,$b:1}]}", "source.0 has the key \"$b\""),
        ("{source:{$regularExpression:{pattern:'a',options:''}}}", "source cannot be a regular expression"),
        ("{t:{$timestamp:{t:0,i:0}}}", "MongoDB would replace"),
        ("{v:{$binary:{base64:'AA==',subType:'07'}}}", "v has a bad $binary"),
        ("{v:{$oid:'12'}}", "24 hexadecimal digits"),
        ("{v:{$date:1,w:2}}", "other keys beside $date"),
        (r#"{v:"\ud800"}"#, "surrogate"),
        ("{_hvdf:1}", "_hvdf"),
        ("42", "must be a document, not a number"),
        ("{ts:'1'}", "a number in quotes"),
        ("{ts:null}", "ts must be a number"),
    ] {
        refused(text, "", Rule, part);
    }
}

#[test]
fn a_repeated_key_is_found_among_many() {
    let fields: String = (0..500).map(|number| format!("k{number}:1,")).collect();
    assert_eq!(samples(format!("{{{fields}}}"), "").len(), 1);
    refused(format!("{{{fields}k250:2}}"), "", Rule, "\"k250\"");
}

#[test]
fn a_syntax_error_has_its_line_and_column() {
    refused("[{ts: 1},\r\n {é: 1 x}]", "", Syntax, "line 2, column 8: expected ',' or '}', found 'x'");
    refused("{source: reuters}", "", Syntax, "text needs quotes");
    refused("{“ts”: 1}", "", Syntax, "expected a key");
    refused("{v: 007}", "", Syntax, "cannot start with 0");
    refused(b"{v: 'caf\xE9'}", "", Syntax, "column 9: the bytes here are not UTF-8");
    refused(" ", "", Syntax, "empty");
    assert!(samples("[]", "").is_empty());
}

#[test]
fn a_bad_sample_leaves_its_neighbours() {
    let parsed = read("[{ts:1}, {ts:'x',s:'}'}, 1e+999, [{ts:4}], {ts:5}]", &options("")).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":1}"#, r#"{"ts":5}"#]);
    assert_eq!(parsed.samples[1].index, 4);
    let inputs: Vec<&[u8]> = parsed.rejects.iter().map(|reject| &reject.input[..]).collect();
    assert_eq!(inputs, [&b"{ts:'x',s:'}'}"[..], b"1e+999", b"[[{ts:4}]]"]);
}

#[test]
fn an_ambiguous_time_leaves_its_neighbours() {
    let parsed = read("[{ts:'03/04/2024'}, {ts:2}]", &options("")).unwrap();
    assert_eq!((texts(&parsed), parsed.rejects.len()), (vec![r#"{"ts":2}"#.to_owned()], 1));
}

#[test]
fn a_broken_line_leaves_the_other_lines() {
    let parsed = read(b"{ts:1}\n{ts:2,data:\n{ts:3}\r\n{s:'\xFF'}\n{ts:5}\n", &options("")).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":1}"#, r#"{"ts":3}"#, r#"{"ts":5}"#]);
    assert_eq!(parsed.rejects[0].input, b"{ts:2,data:");
    assert!(parsed.rejects[1].fault.to_string().starts_with("line 4,"));
}

#[test]
fn the_parts_of_a_broken_document_are_not_taken_for_samples() {
    assert!(read("{\n\"a\": x,\n\"data\":\n{\"v\":1}\n}", &options("")).is_err());
    assert!(read("[{ts:1},\n{ts:2}", &options("")).is_err());
}

#[test]
fn depth_size_and_count_are_bounded() {
    let nested = |levels: usize, leaf: &str| format!("{}{leaf}{}", "{a:".repeat(levels), "}".repeat(levels));
    assert_eq!(samples(nested(64, "{$date:{$numberLong:'1'}}"), "").len(), 1);
    assert_eq!(samples(format!("{{_id:{}}}", nested(64, "1")), "").len(), 1);
    refused(nested(65, "1"), "", TooLarge, "64 levels");
    refused(format!("{{a:{}", "[".repeat(100_000)), "", TooLarge, "64 levels");
    refused(format!("{{a:'{}'}}", "x".repeat(4 << 20)), "", TooLarge, "4194304 bytes");
    refused("1 ".repeat(20_000), "", Rule, "at least 10000 more");
    let mut few = options("");
    few.limits.samples = 2;
    assert_eq!(read("{}{}{}", &few).unwrap_err().kind(), TooLarge);
}

#[test]
fn a_flat_record_goes_under_data() {
    let record = r#"{"n":1,"series":"a","date":"2000-01-01T08:00:00.000Z","rate":2.5}"#;
    let expected = r#"{"ts":946713600000,"source":"a","data":{"n":1,"rate":2.5}}"#;
    assert_eq!(samples(record, "ts_field=date&source_field=series"), [expected]);
    assert_eq!(samples("{t:'5',v:1}", "ts_field=t&source=7"), [r#"{"ts":5,"source":7,"data":{"v":1}}"#]);
    refused(record, "ts_field=day", Rule, "no field \"day\"");
    refused(record, "ts_field=date&source_field=serie", Rule, "no record has the field \"serie\"");
}

#[test]
fn a_source_needs_no_quotes() {
    for text in ["reuters", "007", "10.0.0.1", "1st", "-", "e", "NaN"] {
        assert_eq!(json::read_source(text).unwrap(), Bson::from(text));
    }
    assert_eq!(json::read_source("42").unwrap(), Bson::Int32(42));
    assert_eq!(json::read_source("['a',1]").unwrap(), bson::bson!(["a", 1]));
    assert_eq!(json::read_source("{a").unwrap_err().kind(), Syntax);
}

#[test]
fn a_content_type_carries_options() {
    let options = ReadOptions::from_content_type("Text/CSV; charset=latin1; ts_field=\"a;b\"; source=x").unwrap();
    let parsed = read(b"a;b,v\n1,\xE9\nx,\xE9", &options).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":1,"source":"x","data":{"v":"é"}}"#]);
    let alone = read(&parsed.rejects[0].input, &options).unwrap();
    assert_eq!(alone.rejects[0].input, parsed.rejects[0].input);
    assert_eq!(ReadOptions::from_content_type("application/x-www-form-urlencoded").unwrap().format(), Format::Json);
    assert!(ReadOptions::from_content_type("text/csv; tsfield=t").is_err());
}

#[test]
fn an_option_that_cannot_apply_is_refused() {
    refused("{}", "delimiter=;", Syntax, "only to CSV");
    refused("m v=1", "format=lp&tz=UTC", Syntax, "do not apply to line protocol");
    refused("{}", "dst=later", Syntax, "together with tz");
}

#[test]
fn a_listed_source_is_a_number_only_if_it_is_written_as_one() {
    let sources = hvdf_formats::json::read_source("[4008e2, 400800 ,1.10,2.0, '1.10', {a: 1.10}, null]").unwrap();
    assert_eq!(sources, bson::bson!(["4008e2", 400_800, "1.10", 2.0, "1.10", {"a": 1.1}, null]));
}
