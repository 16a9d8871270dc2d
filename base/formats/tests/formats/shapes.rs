//! A sample with the keys of an earlier one takes a shorter way through the reader, to the same result.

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
