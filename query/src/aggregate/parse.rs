//! The parameters `fields`, `ops` and `by`.

use hvdf_common::BOOKKEEPING_FIELD;
use hvdf_common::criteria::bad_parameter;
use hvdf_common::plugin::read::{AggregateOp, AggregateRequest, Field, Percentile};
use hvdf_runtime::{ApiError, Params};

use crate::request::Faults;

const MAX_FIELDS: usize = 100;
const MAX_BY_PATHS: usize = 8;
const MAX_OPS: usize = 32;
const MAX_KEYS: usize = 32;

pub(crate) fn parse_request(params: &Params, faults: &mut Faults) -> Option<AggregateRequest> {
    let fields = faults.require(params, "fields", parse_fields);
    let ops = faults.parse(params, "ops", parse_ops).unwrap_or_else(|| vec![AggregateOp::Mean]);
    let by = faults.parse(params, "by", |text| parse_by(text, fields.as_deref().unwrap_or_default()));
    let mut request = AggregateRequest::new(fields?, ops);
    request.by = by.unwrap_or_default();
    Some(request)
}

pub(super) fn parse_ops(text: &str) -> Result<Vec<AggregateOp>, ApiError> {
    let mut ops = Vec::new();
    for word in text.split(',') {
        let op = parse_op(word.trim())?;
        if !ops.contains(&op) {
            ops.push(op);
        }
        if ops.len() > MAX_OPS {
            return Err(bad_parameter("ops", format!("takes at most {MAX_OPS} operations")));
        }
    }
    Ok(ops)
}

fn parse_op(word: &str) -> Result<AggregateOp, ApiError> {
    let named = AggregateOp::NAMED.iter().copied().find(|op| op.to_string().eq_ignore_ascii_case(word));
    named.or_else(|| Percentile::parse(word).map(AggregateOp::Percentile)).ok_or_else(|| {
        let names = AggregateOp::NAMED.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let percentiles = "a percentile from p0 to p100 with up to four decimals, such as p95 or p99.9";
        bad_parameter("ops", format!("{word:?} is not one of: {names}, or {percentiles}"))
    })
}

fn parse_fields(text: &str) -> Result<Vec<Field>, ApiError> {
    let fields = parse_paths("fields", text, MAX_FIELDS)?;
    match fields.iter().find(|field| field.is_in_source()) {
        Some(field) => Err(bad_path("fields", field, "cannot be summarised")),
        None => Ok(fields),
    }
}

fn parse_by(text: &str, fields: &[Field]) -> Result<Vec<Field>, ApiError> {
    let text = if text.trim().eq_ignore_ascii_case("source") { "source" } else { text };
    let paths = parse_paths("by", text, MAX_BY_PATHS)?;
    for path in &paths {
        if let Some(field) = fields.iter().find(|field| overlap(field, path)) {
            let cause = format!("overlaps the field {:?}, whose results stand there in the answer", field.to_string());
            return Err(bad_path("by", path, &cause));
        }
    }
    Ok(paths)
}

/// Reads `data.a,data.b`. A backslash makes the next character part of a key.
pub(super) fn parse_paths(name: &str, text: &str, max_paths: usize) -> Result<Vec<Field>, ApiError> {
    let mut paths = Vec::new();
    for path in split(text) {
        if paths.contains(&path) {
            continue;
        }
        if let Some(cause) = fault_of(&path, &paths, max_paths) {
            return Err(bad_path(name, &path, &cause));
        }
        paths.push(path);
    }
    Ok(paths)
}

fn bad_path(name: &str, path: &Field, cause: &str) -> ApiError {
    bad_parameter(name, format!("{:?} {cause}", path.to_string()))
}

fn fault_of(path: &Field, earlier: &[Field], max_paths: usize) -> Option<String> {
    let keys = &path.keys;
    if keys[0].starts_with('$') || keys.iter().any(|key| key.is_empty() || key.contains('\0')) {
        Some("is not a path such as data.v: it cannot start with $, and no key can be empty or hold a NUL".into())
    } else if ["_id", "ts", BOOKKEEPING_FIELD].contains(&keys[0].as_str()) {
        Some("cannot be summarised or grouped by".into())
    } else if keys.len() > MAX_KEYS || earlier.len() == max_paths {
        Some(format!("is past the limit of {max_paths} paths, each of at most {MAX_KEYS} keys"))
    } else {
        let other = earlier.iter().find(|other| overlap(other, path))?;
        Some(format!("overlaps {:?}: one lies within the other", other.to_string()))
    }
}

fn overlap(one: &Field, other: &Field) -> bool {
    one.keys.starts_with(&other.keys) || other.keys.starts_with(&one.keys)
}

/// Each field has at least one key.
fn split(text: &str) -> Vec<Field> {
    let (mut fields, mut keys, mut key) = (Vec::new(), Vec::new(), String::new());
    let mut characters = text.chars();
    loop {
        match characters.next() {
            Some('\\') => key.push(characters.next().unwrap_or('\\')),
            Some('.') => keys.push(std::mem::take(&mut key)),
            // As in `data.a, data.b`.
            Some(' ') if keys.is_empty() && key.is_empty() => {}
            end @ (Some(',') | None) => {
                keys.push(std::mem::take(&mut key));
                fields.push(Field { keys: std::mem::take(&mut keys) });
                if end.is_none() {
                    return fields;
                }
            }
            Some(other) => key.push(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backslash_keeps_a_dot_or_a_comma_in_its_key() {
        let fields = parse_fields(r"data.adjusted CO2, data.a\.b\,c,x,x").unwrap();
        let keys: Vec<_> = fields.iter().map(|field| field.keys.clone()).collect();
        assert_eq!(keys, [vec!["data", "adjusted CO2"], vec!["data", "a.b,c"], vec!["x"]]);
    }

    #[test]
    fn what_is_no_field_is_refused() {
        for text in ["", "data.", "a,,b", "$$ROOT", "$x.v", "ts", "source", "_hvdf.positions", "data,data.v", "a\0"] {
            assert!(parse_fields(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_group_has_paths_of_its_own() {
        let fields = parse_fields("data.v").unwrap();
        assert_eq!(parse_by("source.rack,tags.host,data.kind", &fields).unwrap().len(), 3);
        assert_eq!(parse_by("Source", &fields).unwrap()[0].keys, ["source"]);
        for text in ["", "ts", "_id", "data", "data.v", "data.v.unit", "source,source.rack", "a,b,c,d,e,f,g,h,i"] {
            assert!(parse_by(text, &fields).is_err(), "{text}");
        }
    }
}
