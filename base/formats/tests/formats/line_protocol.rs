use hvdf_formats::FaultKind::{Rule, Syntax};
use hvdf_formats::Format;
use hvdf_formats::stream::guess_format;

use crate::support::{notes, options, read, refused, samples, texts};

#[test]
fn a_point_becomes_a_sample() {
    let line = r#"air\ quality,z=1,city=São\ Paulo\,SP v=1,n=-2i,u=3u,ok=T,s="a \"b\", \\ c\d" 1500000000123456789"#;
    let parsed = read(line, &options("format=lp")).unwrap();
    let expected = concat!(
        r#"{"ts":1500000000123,"source":"city=São Paulo\\,SP,z=1","tags":{"city":"São Paulo,SP","z":"1"},"#,
        r#""data":{"v":1.0,"n":-2,"u":3,"ok":true,"s":"a \"b\", \\ c\\d"}}"#
    );
    assert_eq!(texts(&parsed), [expected]);
    assert_eq!(parsed.measurement(&parsed.samples[0]), Some("air quality"));
}

#[test]
fn tags_time_and_comments_are_optional() {
    let expected = [r#"{"ts":777,"data":{"v":1.0}}"#, r#"{"ts":-2000,"data":{"s":"a\nb"}}"#];
    assert_eq!(samples("\r\n# note\r\n m v=1 \r\nm s=\"a\nb\" -2", "format=lp&precision=s"), expected);
}

#[test]
fn odd_keys_and_values_are_kept() {
    let line =
        r#"m,$t=a=b,p=D:\\,h\=a $net=1i,$date=2i,a.b=3i,q\"=4i,n=18446744073709551000u,k=9223372036854775807u 0"#;
    let expected = concat!(
        r#"{"ts":0,"source":"$t=a\\=b,p=D:\\\\\\,h\\=a","tags":{"$t":"a=b","p":"D:\\,h=a"},"data":{"$net":1,"$date":2,"#,
        r#""a.b":3,"q\"":4,"n":{"$numberDecimal":"18446744073709551000"},"k":9223372036854775807}}"#
    );
    assert_eq!(samples(line, "format=lp"), [expected]);
    assert_eq!(samples(expected, "dollar_keys=allow"), [expected]);
}

#[test]
fn other_formats_take_dollar_keys_on_request_and_only_in_data_and_tags() {
    let expected = [r#"{"ts":1,"data":{"$v":2}}"#];
    assert_eq!(samples("{t: 1, $v: 2}", "dollar_keys=allow&ts_field=t"), expected);
    assert_eq!(samples("ts,$v\n1,2", "dollar_keys=allow&format=csv"), expected);
    assert_eq!(samples("ts,data.$v\n1,2", "dollar_keys=allow&format=csv"), expected);
    for input in ["{$v: 1}", "{source: {$v: 1}}", "{data: {a: {$v: 1}}}", "{data: [{$v: 1}]}"] {
        refused(input, "dollar_keys=allow", Rule, "cannot start with $");
    }
}

#[test]
fn the_size_of_a_time_can_tell_its_unit() {
    let mut guessing = options("format=lp");
    guessing.guess_precision = true;
    let lines = ["", "000", "000000", "000000000"].map(|zeros| format!("m v=1i -1700000000{zeros}")).join("\n");
    assert_eq!(texts(&read(lines, &guessing).unwrap()), [r#"{"ts":-1700000000000,"data":{"v":1}}"#; 4]);
}

/// A direct producer's ids derive from the index, so a line must count as one whether or not it is accepted.
#[test]
fn a_point_keeps_its_index_and_line_whatever_becomes_of_the_others() {
    let mut numbering = options("format=lp");
    numbering.number_lines = true;
    let parsed =
        read("m,p=D:\\,h=a s=\"x\nm v=1\n\"\n\n# note\nm $v=1\r\nm v=18446744073709551000u", &numbering).unwrap();
    let places: Vec<_> = parsed.samples.iter().map(|sample| (sample.index, sample.line)).collect();
    assert_eq!(places, [(1, Some(6)), (2, Some(7))]);
}

#[test]
fn a_bad_point_is_named() {
    for (line, kind, part) in [
        ("m", Syntax, "line 1, column 2: expected a field"),
        ("m,a= v=1", Syntax, "the tag's value"),
        ("m v=abc", Syntax, "double quotes"),
        ("m v=NaN", Syntax, "NaN"),
        ("m v=\"a", Syntax, "not closed"),
        ("m v=1 1.5", Syntax, "integer timestamp"),
        ("m v=1 1 2", Syntax, "the end of the line"),
        ("m v=9223372036854775808i", Rule, "past a signed 64-bit integer"),
        ("m v=18446744073709551616u", Rule, "past an unsigned 64-bit integer"),
        ("m v=-1u", Syntax, "-1u"),
        ("m v=1e999", Rule, "range of a double"),
        ("m v=1,v=2", Rule, "repeats the key \"v\""),
        ("m,a\0=1 v=1", Rule, "cannot contain NUL"),
        (r"disk,path=D:\\,host=a used=1i", Syntax, "line 1, column 6: the tag value D:"),
        (r"disk,path=D:\,host=a used=1i", Syntax, "= after an escaped comma"),
        (r"disk\\,host=a used=1i", Syntax, "the measurement"),
    ] {
        refused(line, "format=lp", kind, part);
    }
    refused("m v=1 1500000000000000000", "format=lp&precision=ms", Rule, "precision=ns");
}

#[test]
fn a_bad_point_takes_only_its_own_lines() {
    let parsed = read("a v=1 0\nb s=\"x\nc v=2 0\n\",v=1e999\nb s=\"open\nd s=\"y\" 0", &options("format=lp")).unwrap();
    assert_eq!(parsed.measurements, ["a", "d"]);
    assert_eq!(parsed.rejects.iter().map(|reject| reject.index).collect::<Vec<_>>(), [1, 2]);
}

#[test]
fn an_export_of_influxdb_1_gives_its_points() {
    let export = "# DDL\nCREATE DATABASE shop WITH NAME autogen\ncreate retention policy \"a b\" on shop\n# DML\n\
                  # CONTEXT-DATABASE:shop\ncpu load=0.5 1000000\nCREATE DATABASE=1i 2000000\n";
    assert_eq!(samples(export, "format=lp"), [r#"{"ts":1,"data":{"load":0.5}}"#, r#"{"ts":2,"data":{"DATABASE":1}}"#]);
    assert_eq!(guess_format(export.as_bytes()), Format::LineProtocol);
    assert_eq!(notes(export, "format=lp"), "");
    assert!(notes(format!("{export}# CONTEXT-DATABASE: bar\n"), "format=lp").contains("\"shop\" and \"bar\""));
}

#[test]
fn a_measurement_that_is_not_the_channel_is_kept() {
    let mut options = options("format=lp");
    options.channel = Some("cpu".to_owned());
    // Enough points for both shapes to be learned.
    let points = texts(&read("mem v=1i 0\ncpu v=1i 0\n".repeat(20), &options).unwrap());
    assert_eq!(points, [r#"{"ts":0,"data":{"v":1},"measurement":"mem"}"#, r#"{"ts":0,"data":{"v":1}}"#].repeat(20));
}
