//! A user's filter. It runs no code on the server, and since it only ever stands in an `$and` beside the window, it
//! can narrow a read and never widen it. Filters have no way to name another collection.

use bson::{Bson, Document};
use hvdf_runtime::ApiError;

use crate::error::bad_parameter;

const RUNS_CODE: [&str; 3] = ["$where", "$function", "$accumulator"];
const IN_ROLLUP_ID: [&str; 2] = ["ts", "source"];

pub(super) fn parse(text: &str) -> Result<Document, ApiError> {
    let query = super::parse_document("query", text)?;
    refuse_code("query", &query)?;
    Ok(query)
}

pub(super) fn refuse_code(name: &str, document: &Document) -> Result<(), ApiError> {
    match find(document, &|key, _| RUNS_CODE.contains(&key)) {
        Some(operator) => Err(bad_parameter(name, format!("{operator} runs code on the server, and is not allowed"))),
        None => Ok(()),
    }
}

/// The first key, at any depth, whose value meets `test`. An array's items are tested under the array's key.
pub(super) fn find<'a>(document: &'a Document, test: &impl Fn(&str, &Bson) -> bool) -> Option<&'a str> {
    document.iter().find_map(|(key, value)| find_under(key, value, test))
}

fn find_under<'a>(key: &'a str, value: &'a Bson, test: &impl Fn(&str, &Bson) -> bool) -> Option<&'a str> {
    match value {
        _ if test(key, value) => Some(key),
        Bson::Document(document) => find(document, test),
        Bson::Array(items) => items.iter().find_map(|item| find_under(key, item, test)),
        _ => None,
    }
}

/// Rewrites a filter on rollups as they are read into one on rollups as they are stored, with `ts` and `source` in
/// their ids.
pub(crate) fn lift_into_id(filter: Document) -> Document {
    let lift_clause = |clause| match clause {
        Bson::Document(clause) => Bson::Document(lift_into_id(clause)),
        other => other,
    };
    let (mut lifted, mut moved) = (Document::new(), Document::new());
    for (key, value) in filter {
        match (key.as_str(), value) {
            ("$and" | "$or" | "$nor", Bson::Array(clauses)) => {
                lifted.insert(key, clauses.into_iter().map(lift_clause).collect::<Vec<_>>())
            }
            ("$expr", mut expression) => {
                lift_expression(&mut expression);
                lifted.insert(key, expression)
            }
            (path, value) if is_in_id(path) => moved.insert(format!("_id.{path}"), value),
            (_, value) => lifted.insert(key, value),
        };
    }
    // Apart, because the filter may name `ts` and `_id.ts` both.
    if moved.is_empty() {
        lifted
    } else {
        bson::doc! { "$and": [lifted, moved] }
    }
}

pub(super) fn lift_expression(expression: &mut Bson) {
    match expression {
        Bson::String(text) if text.strip_prefix('$').is_some_and(is_in_id) => text.insert_str(1, "_id."),
        Bson::Array(items) => items.iter_mut().for_each(lift_expression),
        Bson::Document(operands) => {
            operands.iter_mut().filter(|(key, _)| *key != "$literal").for_each(|(_, value)| lift_expression(value));
        }
        _ => {}
    }
}

fn is_in_id(path: &str) -> bool {
    IN_ROLLUP_ID.contains(&root_of(path))
}

pub(super) fn root_of(path: &str) -> &str {
    path.split_once('.').map_or(path, |(root, _)| root)
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    #[test]
    fn code_is_refused_at_any_depth() {
        for text in ["{$where: '1'}", "{$or: [[{a: {$not: {$where: '1'}}}]]}", "{$expr: {$function: {}}}"] {
            assert!(parse(text).unwrap_err().to_string().contains("runs code"), "{text}");
        }
        assert!(parse("{note: '$where'}").is_ok());
    }

    #[test]
    fn a_rollups_time_and_source_are_found_in_its_id() {
        let filter = doc! {"$or": [{"source.rack": 1}], "tsx": 2, "$expr": {"$eq": ["$ts", {"$literal": "$ts"}]}};
        let lifted = doc! {
            "$or": [{"$and": [{}, {"_id.source.rack": 1}]}],
            "tsx": 2,
            "$expr": {"$eq": ["$_id.ts", {"$literal": "$ts"}]},
        };
        assert_eq!(lift_into_id(filter), lifted);
    }
}
