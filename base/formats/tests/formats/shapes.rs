//! A sample with the keys of an earlier one takes a shorter way through the reader, to the same result.

use hvdf_formats::{Timestamp, read_samples};

use crate::invariants::check_after_shape;
use crate::support::{options, samples};

/// Each `#` stands for a value.
const TEMPLATES: [&str; 8] = [
    r##"{"ts":#,"source":#,"data":{"v":#,"inner":{"w":#},"empty":{}},"last":#}"##,
    r##"{ data : { 'v' : # , } , /* a note */ ts : # , }"##,
    r##"{"a key that is longer than a block of text":{"é\n\u0041":#},"v":#}"##,
    r##"{"a":{"b":{"c":{"d":{"e":{"f":{"g":{"h":{"i":{"j":#}}}}}}}}},"k":#}"##,
    r##"{"source":{"rack":#},"at":{"$date":#}}"##,
    r##"{"list":[#,{"v":#}],"_id":#}"##,
    r##"{"v":#}"##,
    "{}",
];

const VALUES: [&str; 34] = [
    "0",
    "7",
    "9999999",
    "10000000",
    "2147483648",
    "99999999999999999999",
    "-3",
    "-0",
    "007",
    "1.5",
    "1e3",
    "12x",
    " 4 ",
    "",
    "null",
    "true",
    "NaN",
    "'text'",
    "\"é\\u0000\"",
    "\"open",
    "'2024-01-02T03:04:05Z'",
    "[1, [2]]",
    "{}",
    "{x: 1, x: 2}",
    "{$gt: 1}",
    "{$date: 5}",
    "{$timestamp: {t: 0, i: 0}}",
    "{$regularExpression: {pattern: 'a', options: ''}}",
    "NumberLong(3)",
    "1, v: 2",
    "1, ts: 2",
    "1, _hvdf: 2",
    "1}",
    "[[[[[[[[[[[[1]]]]]]]]]]]]",
];

#[test]
fn any_value_in_any_place_is_read_as_without_a_shape() {
    let mut tight = options("format=ndjson");
    (tight.limits.depth, tight.limits.sample_bytes) = (11, 160);
    for options in [options("format=ndjson"), options("format=ndjson&source=other&precision=s"), tight] {
        for template in TEMPLATES {
            let first = template.replace('#', "1");
            check_after_shape(&first, first.as_bytes(), &options);
            for (place, _) in template.match_indices('#') {
                for value in VALUES.into_iter().map(str::to_owned).chain([format!("'{}'", "x".repeat(200))]) {
                    let second = format!("{}{value}{}", &template[..place], &template[place + 1..]).replace('#', "22");
                    check_after_shape(&first, second.as_bytes(), &options);
                }
            }
        }
    }
}

#[test]
fn a_sample_that_differs_in_one_byte_is_read_as_without_a_shape() {
    for first in TEMPLATES.map(|template| template.replace('#', "1")) {
        for (at, byte) in (0..first.len()).flat_map(|at| b"v$ }\0\xFF".map(|byte| (at, byte))) {
            let mut second = first.clone().into_bytes();
            second[at] = byte;
            check_after_shape(&first, &second, &options("format=ndjson"));
        }
    }
}

#[test]
fn shapes_may_change_within_an_input() {
    let sample = |n: usize| format!(r#"{{"ts":{n},"source":"{}","data":{{"f{}":{n}}}}}"#, "s".repeat(n % 7), n / 50);
    let sent: Vec<_> = (0..500).map(sample).collect();
    assert_eq!(samples(format!("[{}]", sent.join(",")), ""), sent);
}

/// Each `#` stands for a value.
const LINE_TEMPLATES: [&str; 5] = [
    "cpu,zone=#,host=# user=#,a_key_that_is_longer_than_a_block_of_text=# #",
    "cpu v=# #",
    "température,é=# $v=#",
    r"a\ b,k\,=# v=# #",
    "cpu,host=#  v=#\t#",
];

const LINE_VALUES: [&str; 30] = [
    "0i",
    "007i",
    "9999999i",
    "10000000i",
    "2147483648i",
    "9223372036854775808i",
    "-3i",
    "3u",
    "3ix",
    "1.5",
    "1e999",
    "-1700000000000000001",
    "99999999999999999999",
    "+5",
    "",
    "t",
    "é",
    "\"text\"",
    "\"two\nlines\"",
    "\"a\"b",
    "\"open",
    r"a\ b",
    r"a\",
    "a=b",
    "a b",
    "1,user=2",
    "1 ",
    "1\r",
    "1\r2",
    "1\nmem v=2",
];

/// Checks that `second` is read alike after `first`, and after a point of another measurement.
fn check_after_line(first: &str, second: &[u8], settings: &str) {
    let [shaped, unshaped] = [first, "other v=1"].map(|line| {
        let input = [line.as_bytes(), b"\n", second, b"\n#", &vec![b' '; 10 * first.len() + 100]].concat();
        let parsed = read_samples(&input, &options(settings), Timestamp::MIN).map_err(|fault| fault.to_string())?;
        let rejects: Vec<_> = parsed.rejects.iter().map(|reject| reject.fault.to_string()).collect();
        let facts = |sample| (parsed.measurement(sample).map(str::to_owned), sample.index, sample.ts_given);
        let samples: Vec<_> = parsed.samples.iter().skip(1).map(facts).collect();
        Ok::<_, String>((parsed.bytes[parsed.samples[0].range.end..].to_vec(), samples, rejects))
    });
    assert_eq!(shaped, unshaped, "{} after {first}", String::from_utf8_lossy(second));
}

#[test]
fn any_value_in_any_place_of_a_point_is_read_as_without_a_shape() {
    for settings in ["format=lp", "format=lp&source=other&precision=s"] {
        for template in LINE_TEMPLATES {
            let first = template.replace('#', "1");
            for ((place, _), value) in template.match_indices('#').flat_map(|at| LINE_VALUES.map(|value| (at, value))) {
                let second = format!("{}{value}{}", &template[..place], &template[place + 1..]).replace('#', "22");
                check_after_line(&first, second.as_bytes(), settings);
            }
            for (at, byte) in (0..first.len()).flat_map(|at| b"v,= \\\"\r\0\xFF".map(|byte| (at, byte))) {
                let mut second = first.clone().into_bytes();
                second[at] = byte;
                check_after_line(&first, &second, settings);
            }
        }
    }
}

#[test]
fn measurements_that_take_turns_keep_their_own_shapes() {
    let line = |n: usize| format!("m{},host=h{} f{}={n}i {n}000000\n", n % 3, n % 7, n / 200);
    let parsed = read_samples(String::from_iter((0..500).map(line)).as_bytes(), &options("format=lp"), Timestamp::MIN);
    let parsed = parsed.unwrap();
    assert_eq!(parsed.samples.len(), 500);
    for (n, sample) in parsed.samples.iter().enumerate() {
        let alone = read_samples(line(n).as_bytes(), &options("format=lp"), Timestamp::MIN).unwrap();
        assert_eq!(parsed.bytes[sample.range.clone()], alone.bytes);
        assert_eq!(parsed.measurement(sample), Some(&*alone.measurements[0]));
    }
}
