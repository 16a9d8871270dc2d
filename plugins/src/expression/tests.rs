use bson::{RawDocumentBuf, bson, doc};

use super::*;

fn evaluate(source: &str) -> Result<Option<Bson>, String> {
    let data = doc! {
        "i": 20, "f": 20.0, "big": 9_007_199_254_740_993i64, "s": "1 + 1", "list": [1, 2.5],
        "at": bson::DateTime::from_millis(0), "inner": {"z": 1, "a": Bson::MinKey},
    };
    let sample = RawDocumentBuf::try_from(&doc! {"ts": 5i64, "data": data, "data.i": 0, "type": "x"}).unwrap();
    let expression = Expression::compile(source)?;
    expression.value(&Variables::of([&expression]).bind(&sample))
}

#[test]
fn integers_and_doubles_mix() {
    for (source, expected) in [
        ("data.i * 1.8 + 32", bson!(68.0)),
        ("data.f * 9 / 5 + 32", bson!(68.0)),
        ("7 / 2", bson!(3.5)),
        ("data.i / 4", bson!(5)),
        ("data.f % 3 == data.i % 3", bson!(true)),
        ("data.big + 2", bson!(9_007_199_254_740_995i64)),
        ("data.i == data.f && data.i < 20.5 && data.f in [20]", bson!(true)),
        ("math.round(data.i) + math.floor(2.5) + math.sqrt(4)", bson!(24.0)),
        ("math.greatest(data.i, 0.5)", bson!(20)),
        ("data.list.map(x, x * 2)", bson!([2, 5.0])),
        ("data.list.exists_one(x, x / 2 == 0.5)", bson!(true)),
    ] {
        assert_eq!(evaluate(source), Ok(Some(expected)), "{source}");
    }
}

#[test]
fn other_values_pass_through() {
    for (source, expected) in [
        ("data.s + '!'", Some(bson!("1 + 1!"))),
        ("data.inner", Some(bson!({"z": 1, "a": Bson::MinKey}))),
        ("{'b': type.upperAscii(), 'a': [null]}", Some(bson!({"a": [null], "b": "X"}))),
        ("data.at + duration('1s')", Some(bson!(bson::DateTime::from_millis(1000)))),
        ("source == null && !has(sample.debug) && !has(data.v)", Some(bson!(true))),
        ("sample['data.i']", Some(bson!(0))),
        ("data.s.matches('^1 ') && !matches(data.s, '^2') && 'x'.matches(type)", Some(bson!(true))),
        ("data.?v", None),
        ("data.?v.orValue(1) + 0.5", Some(bson!(1.5))),
    ] {
        assert_eq!(evaluate(source), Ok(expected), "{source}");
    }
}

#[test]
fn a_fault_names_its_cause() {
    for (source, expected) in [
        ("data.i +", "line 1, column 9"),
        ("", "not a CEL expression"),
        ("true || data.s.matches('(')", "regular expression: unclosed group"),
        ("nope(1)", "nope()"),
        ("data.s.nope()", "nope()"),
        ("math.nope(1)", "nope()"),
        ("data.v + 1", r#"the field "v" is missing"#),
        ("data.s * 2", "string and int"),
        ("data.i / 0.0", "division by zero"),
        ("data.big * data.big", "64-bit"),
        ("{'$a': 1}", "cannot be stored"),
        ("[1].all(a, [1].all(b, [1].all(c, true)))", "loops"),
    ] {
        let fault = evaluate(source).unwrap_err();
        assert!(fault.contains(expected), "{source}: {fault}");
    }
}

#[test]
fn no_expression_overflows_the_stack() {
    let longest = |head: &str, middle: &str, tail: &str| {
        let times = (MAX_EXPRESSION_BYTES - middle.len()) / (head.len() + tail.len());
        format!("{}{middle}{}", head.repeat(times), tail.repeat(times))
    };
    let shapes =
        [("(", "1", ")"), ("[", "1", "]"), ("1+", "1", ""), ("", "a", ".a"), ("", "a", "[0]"), ("a?1:", "1", "")];
    for (head, middle, tail) in shapes {
        assert!(Expression::compile(&longest(head, middle, tail)).is_err(), "{head}{middle}{tail}");
    }
    assert!(Expression::compile(&"1".repeat(MAX_EXPRESSION_BYTES + 1)).is_err());
    assert_eq!(evaluate(&["1"; 32].join("+")), Ok(Some(bson!(32))));
    assert_eq!(evaluate(&format!("[1]{}[0]", ".map(x, x)".repeat(28))), Ok(Some(bson!(1))));
}
