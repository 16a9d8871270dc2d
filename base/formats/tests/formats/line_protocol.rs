use hvdf_formats::FaultKind::{Rule, Syntax};

use crate::support::{options, read, refused, samples, texts};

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
fn a_bad_point_is_named() {
    for (line, kind, part) in [
        ("m", Syntax, "line 1, column 2: expected a field"),
        ("m,a= v=1", Syntax, "the tag's value"),
        ("m v=abc", Syntax, "double quotes"),
        ("m v=NaN", Syntax, "NaN"),
        ("m v=\"a", Syntax, "not closed"),
        ("m v=1 1.5", Syntax, "integer timestamp"),
        ("m v=1 1 2", Syntax, "the end of the line"),
        ("m v=18446744073709551615u", Rule, "past a signed 64-bit integer"),
        ("m v=1e999", Rule, "range of a double"),
        ("m v=1,v=2", Rule, "repeats the key \"v\""),
        ("m,$a=1 v=1", Rule, "cannot start with $"),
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
