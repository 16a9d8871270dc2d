//! A user's filter. It runs no code on the server, and since it only ever stands in an `$and` beside the window, it
//! can narrow a read and never widen it. Filters have no way to name another collection.

use bson::{Bson, Document};
use hvdf_runtime::ApiError;

use super::bad_parameter;

const RUNS_CODE: [&str; 3] = ["$where", "$function", "$accumulator"];

pub(super) fn parse(text: &str) -> Result<Document, ApiError> {
    let query = super::parse_document("query", text)?;
    refuse_code("query", &query)?;
    Ok(query)
}

pub fn refuse_code(name: &str, document: &Document) -> Result<(), ApiError> {
    match find_key(document, &|key, _| RUNS_CODE.contains(&key)) {
        Some(operator) => Err(bad_parameter(name, format!("{operator} runs code on the server, and is not allowed"))),
        None => Ok(()),
    }
}

/// The first key, at any depth, whose value meets `test`. An array's items are tested under the array's key.
pub fn find_key<'a>(document: &'a Document, test: &impl Fn(&str, &Bson) -> bool) -> Option<&'a str> {
    document.iter().find_map(|(key, value)| find_under(key, value, test))
}

fn find_under<'a>(key: &'a str, value: &'a Bson, test: &impl Fn(&str, &Bson) -> bool) -> Option<&'a str> {
    match value {
        _ if test(key, value) => Some(key),
        Bson::Document(document) => find_key(document, test),
        Bson::Array(items) => items.iter().find_map(|item| find_under(key, item, test)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_is_refused_at_any_depth() {
        for text in ["{$where: '1'}", "{$or: [[{a: {$not: {$where: '1'}}}]]}", "{$expr: {$function: {}}}"] {
            assert!(parse(text).unwrap_err().to_string().contains("runs code"), "{text}");
        }
        assert!(parse("{note: '$where'}").is_ok());
    }
}
