//! A channel's options under those of a request.

use crate::support::{in_channel, notes, options, read, samples, texts};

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

#[test]
fn a_record_without_options_takes_only_the_defaults_that_fit() {
    assert_eq!(texts(&in_channel("ts,v\n1,2", None, "", "format=csv&text=version")), [r#"{"ts":1,"data":{"v":2}}"#]);
    assert_eq!(texts(&in_channel("{ts: 1}", None, "", "delimiter=;")), [r#"{"ts":1}"#]);
}

#[test]
fn seconds_need_their_precision() {
    for (input, pairs) in [
        ("{t: 1700000000}", "ts_field=t"),
        ("{t: '1700000000'}", "ts_field=t"),
        ("{t: {$numberLong: '1700000000'}}", "ts_field=t"),
        ("{a: {t: 1700000000.5}}", "ts_field=a.t"),
        ("t\n1700000000", "ts_field=t&format=csv"),
    ] {
        let request = read(input, &options("").with_defaults(&options(pairs))).unwrap();
        for parsed in [request, in_channel(input, None, "", pairs)] {
            assert!(parsed.rejects[0].fault.to_string().contains("precision=s"), "{input}");
        }
        assert!(layered(input, "precision=ms", pairs).starts_with(r#"{"ts":1700000000"#), "{input}");
        assert_eq!(texts(&in_channel(input, None, pairs, pairs)), samples(input, pairs));
        assert!(notes(input, pairs).contains("precision=s"), "{input}");
        assert_eq!(notes(input, &format!("{pairs}&precision=ms")), "");
    }
    assert_eq!(layered("{t: 1700000000000}", "", "ts_field=t"), r#"{"ts":1700000000000,"data":{}}"#);
}

#[test]
fn the_key_leaves_the_layout_of_a_sample_alone() {
    let (defaults, whole) = ("source_field=$key", r#"{"ts":5,"source":"a","data":{"v":1}}"#);
    assert_eq!(layered(whole, "", defaults), whole);
    assert_eq!(layered("ts,source,v\n5,a,1", "format=csv", defaults), whole);
    for (key, notes) in [(None, 0), (Some(&b"a"[..]), 0), (Some(b"b"), 1)] {
        let parsed = in_channel(whole, key, "", defaults);
        assert_eq!((texts(&parsed).concat(), parsed.notes.len()), (whole.to_owned(), notes));
    }
    let tagged = in_channel("{_id: 1, ts: 5, tags: {a: 1}, data: {v: 1}}", Some(b"m"), "", defaults);
    assert_eq!(texts(&tagged), [r#"{"ts":5,"source":"m","tags":{"a":1},"data":{"v":1}}"#]);
}
