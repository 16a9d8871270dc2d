//! MongoDB's equality, as bytes that can be hashed: `1`, `1.0` and the decimal `1.00` are one value, also inside
//! documents and arrays, and the order of keys matters.

use bson::spec::ElementType;
use bson::{RawBsonRef, RawDocument, RawDocumentBuf};

/// Appends bytes that are the same for two values exactly when MongoDB holds them equal.
pub fn append_equality_key(value: RawBsonRef<'_>, key: &mut Vec<u8>) {
    match value {
        RawBsonRef::String(text) | RawBsonRef::Symbol(text) => append_tagged(ElementType::String, text.as_bytes(), key),
        RawBsonRef::Int32(number) => append_integer(number.into(), key),
        RawBsonRef::Int64(number) => append_integer(number, key),
        RawBsonRef::Double(number) => append_double(number, key),
        RawBsonRef::Decimal128(number) => append_decimal(&number.to_string(), key),
        RawBsonRef::Document(document) => append_fields(ElementType::EmbeddedDocument, document, key),
        RawBsonRef::Array(array) => match RawDocument::from_bytes(array.as_bytes()) {
            Ok(items) => append_fields(ElementType::Array, items, key),
            Err(_) => append_tagged(ElementType::Array, array.as_bytes(), key),
        },
        other => {
            let mut holder = RawDocumentBuf::new();
            holder.append(bson::raw::cstr!(""), other);
            append_tagged(other.element_type(), holder.as_bytes(), key);
        }
    }
}

/// The same bytes by themselves.
pub fn equality_key(value: RawBsonRef<'_>) -> Vec<u8> {
    let mut key = Vec::new();
    append_equality_key(value, &mut key);
    key
}

const I64_END: f64 = 9_223_372_036_854_775_808.0;

fn append_tagged(tag: ElementType, bytes: &[u8], key: &mut Vec<u8>) {
    key.push(tag as u8);
    key.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
    key.extend_from_slice(bytes);
}

fn append_integer(number: i64, key: &mut Vec<u8>) {
    append_tagged(ElementType::Int64, &number.to_le_bytes(), key);
}

fn append_double(number: f64, key: &mut Vec<u8>) {
    if number.fract() == 0.0 && (-I64_END..I64_END).contains(&number) {
        return append_integer(number as i64, key);
    }
    let number = if number.is_nan() { f64::NAN } else { number };
    append_tagged(ElementType::Double, &number.to_le_bytes(), key);
}

/// A decimal has the key of the integer or the double that it equals exactly, if there is one.
fn append_decimal(text: &str, key: &mut Vec<u8>) {
    let nearest: f64 = text.parse().unwrap_or(f64::NAN);
    let Some((digits, exponent)) = significant(text) else { return append_double(nearest, key) };
    let integer = (0..19).contains(&exponent).then(|| format!("{digits}{}", "0".repeat(exponent as usize)));
    // 767 digits hold any double exactly.
    let is_double = || significant(&format!("{nearest:.767E}")).is_some_and(|own| own == (digits.clone(), exponent));
    match integer.and_then(|text| text.parse().ok()) {
        Some(integer) => append_integer(integer, key),
        None if is_double() => append_double(nearest, key),
        None => append_tagged(ElementType::Decimal128, format!("{digits}E{exponent}").as_bytes(), key),
    }
}

/// The signed significant digits of decimal text, and their exponent. `None` for zero, NaN and the infinities.
fn significant(text: &str) -> Option<(String, i64)> {
    let (sign, unsigned) = text.strip_prefix('-').map_or(("", text), |rest| ("-", rest));
    let (mantissa, exponent) = unsigned.split_once('E').unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = format!("{whole}{fraction}");
    let digits = all.trim_end_matches('0');
    let exponent = exponent.parse::<i64>().ok()? - fraction.len() as i64 + (all.len() - digits.len()) as i64;
    let digits = digits.trim_start_matches('0');
    digits.starts_with(|first: char| first.is_ascii_digit()).then(|| (format!("{sign}{digits}"), exponent))
}

fn append_fields(tag: ElementType, document: &RawDocument, key: &mut Vec<u8>) {
    key.push(tag as u8);
    for (name, value) in document.iter().map_while(Result::ok) {
        append_tagged(ElementType::String, name.as_str().as_bytes(), key);
        append_equality_key(value, key);
    }
    key.push(0);
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson, doc};

    use super::*;

    fn key(value: &Bson) -> Vec<u8> {
        let holder = RawDocumentBuf::try_from(&doc! {"v": value}).unwrap();
        let mut key = Vec::new();
        append_equality_key(holder.get("v").unwrap().unwrap(), &mut key);
        key
    }

    fn decimal(text: &str) -> Bson {
        Bson::Decimal128(text.parse().unwrap())
    }

    #[test]
    fn values_share_a_key_exactly_where_mongodb_holds_them_equal() {
        let classes = [
            vec![bson!(1), bson!(1i64), bson!(1.0), decimal("1.00")],
            vec![bson!(0), bson!(-0.0), decimal("0E+5")],
            vec![bson!(2.5), decimal("2.50")],
            vec![bson!(0.1)],
            vec![decimal("0.1")],
            vec![bson!(i64::MIN), bson!(-I64_END)],
            vec![bson!(9_007_199_254_740_993i64)],
            vec![bson!(9_007_199_254_740_992.0)],
            vec![bson!(f64::NAN), decimal("NaN")],
            vec![bson!(f64::NEG_INFINITY), decimal("-Infinity")],
            vec![bson!("1")],
            vec![Bson::Null],
            vec![bson!({"a": 1, "b": [2]}), bson!({"a": 1.0, "b": [2i64]})],
            vec![bson!({"b": [2], "a": 1})],
        ];
        let values = || classes.iter().enumerate().flat_map(|(class, values)| values.iter().map(move |v| (class, v)));
        for (left_class, left) in values() {
            for (right_class, right) in values() {
                assert_eq!(key(left) == key(right), left_class == right_class, "{left} and {right}");
            }
        }
    }
}
