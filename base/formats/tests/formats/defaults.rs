//! A channel's options under those of a request.

use crate::support::{options, read, texts};

#[track_caller]
fn layered(input: &str, own: &str, defaults: &str) -> String {
    options(defaults).check_as_defaults().unwrap();
    texts(&read(input, &options(own).with_defaults(&options(defaults))).unwrap()).concat()
}

#[test]
fn own_options_come_first() {
    let defaults = "records=p&ts_field=t&precision=s&source_field=$key";
    assert_eq!(layered("{p: {t: 1}}", "", defaults), r#"{"ts":1000,"data":{}}"#);
    assert_eq!(
        layered("{p: {u: 1}}", "ts_field=u&precision=ms&source=a", defaults),
        r#"{"ts":1,"source":"a","data":{}}"#
    );
    assert_eq!(layered("{ts: 1}", "defaults=none", defaults), r#"{"ts":1}"#);
    assert_eq!(layered("ts\n1", "", "format=csv"), r#"{"ts":1}"#);
}

#[test]
fn a_default_that_does_not_fit_is_left_out() {
    let table = "delimiter=;&missing=NA&text=zip&ts_field=d&time_field=t&ts_format=dmy&tz=UTC";
    assert_eq!(layered("d;t;v\n1/1/1970;00:01;NA", "format=csv", table), r#"{"ts":60000}"#);
    assert_eq!(layered("{at: 1}", "ts_field=at&precision=s", table), r#"{"ts":1000,"data":{}}"#);
    assert_eq!(layered("m v=1i 1000000", "format=lp", table), r#"{"ts":1,"data":{"v":1}}"#);
    assert_eq!(layered("ts\n1", "format=csv", "records=p"), r#"{"ts":1}"#);
    assert_eq!(layered("{a: 1}", "ts_field=a", "source_field=a"), r#"{"ts":1,"data":{}}"#);
}

#[test]
fn defaults_that_contradict_each_other_are_refused() {
    for defaults in ["format=lp&ts_field=t", "records=p&delimiter=;", "dst=later", "defaults=none"] {
        assert!(options(defaults).check_as_defaults().is_err(), "{defaults}");
    }
}
