//! The JSON Schema of `validate`. It refers to nothing outside itself, and sees a sample as GET would return it.

use bson::{Bson, Document};
use hvdf_common::Sample;
use jsonschema::{ValidationError, Validator};
use serde_json::Value;

use crate::deep_stack::on_deep_stack;
use crate::excerpt::shortened;

/// Validation recurses along references.
pub(super) const MAX_REFERENCES: usize = 256;
const MAX_VIOLATIONS: usize = 100;

pub(super) struct Schema(Validator);

impl Schema {
    pub(super) fn new(schema: &Value) -> Result<Self, String> {
        if references(schema) > MAX_REFERENCES {
            return Err(format!("has more than {MAX_REFERENCES} references"));
        }
        on_deep_stack(|| {
            let built = jsonschema::options().offline().should_validate_formats(true).build(schema);
            built.map(Self).map_err(|error| format!("is not a usable JSON Schema: {}", describe(&error, "its root")))
        })
    }

    pub(super) fn violations(&self, sample: &Sample) -> Vec<String> {
        let mut content = match Document::try_from(sample.document()) {
            Ok(content) => content,
            Err(error) => return vec![error.to_string()],
        };
        content.remove("_id");
        let json = Bson::Document(content).into_relaxed_extjson();
        if self.0.is_valid(&json) {
            return Vec::new();
        }
        let mut violations: Vec<_> =
            self.0.iter_errors(&json).take(MAX_VIOLATIONS).map(|error| describe(&error, "sample")).collect();
        if violations.is_empty() {
            violations.push("sample: does not match the schema".into());
        }
        violations
    }
}

fn references(schema: &Value) -> usize {
    let is_reference = |key: &str| matches!(key, "$ref" | "$dynamicRef" | "$recursiveRef");
    match schema {
        Value::Object(keys) => keys.iter().map(|(key, value)| usize::from(is_reference(key)) + references(value)).sum(),
        Value::Array(items) => items.iter().map(references).sum(),
        _ => 0,
    }
}

fn describe(error: &ValidationError<'_>, root: &str) -> String {
    let steps = error.instance_path().as_str().split('/').skip(1);
    let path = steps.map(|step| step.replace("~1", "/").replace("~0", "~")).collect::<Vec<_>>().join(".");
    let cause = error.masked_with(shortened(&error.instance().to_string(), 80)).to_string();
    format!("{}: {}", shortened(if path.is_empty() { root } else { &path }, 200), shortened(&cause, 400))
}
