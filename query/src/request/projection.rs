//! A user's projection. It runs no code on the server and cannot reach a document's bookkeeping.

use bson::Bson;
use hvdf_common::BOOKKEEPING_FIELD;
use hvdf_common::criteria::{bad_parameter, find_key, parse_document, refuse_code};
use hvdf_common::plugin::read::Projection;
use hvdf_runtime::ApiError;

pub(crate) fn parse_projection(text: &str) -> Result<Projection, ApiError> {
    let spec = parse_document("proj", text)?;
    refuse_code("proj", &spec)?;
    if let Some(key) = find_key(&spec, &reaches_bookkeeping) {
        let cause = format!("an expression can use a sample's fields, but not all of it or {BOOKKEEPING_FIELD}");
        return Err(bad_parameter("proj", format!("{key}: {cause}")));
    }
    Projection::new(spec).map_err(|cause| bad_parameter("proj", cause))
}

fn reaches_bookkeeping(key: &str, value: &Bson) -> bool {
    if key == "$getField" {
        // Without an input it reads the root, under a name that may be computed.
        return !value.as_document().is_some_and(|operands| operands.contains_key("input"));
    }
    let Some(path) = value.as_str().and_then(|text| text.strip_prefix('$')) else { return false };
    match path.split_once('.').unwrap_or((path, "")) {
        ("$ROOT" | "$CURRENT", rest) => rest.is_empty() || rest.split('.').next() == Some(BOOKKEEPING_FIELD),
        (root, _) => root == BOOKKEEPING_FIELD,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_expression_reaches_the_bookkeeping() {
        for expression in ["'$_hvdf.p'", "'$$ROOT'", "['$$CURRENT._hvdf']", "{$getField: '_hvdf'}"] {
            assert!(parse_projection(&format!("{{x: {expression}}}")).is_err(), "{expression}");
        }
        assert!(parse_projection("{x: '$$ROOT.data', y: {$getField: {field: 'a.b', input: '$data'}}}").is_ok());
    }
}
