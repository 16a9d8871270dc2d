//! `transform`: sets fields from expressions, then removes fields. Every expression sees the sample as it came.

use std::sync::Arc;

use bson::{Bson, Document};
use hvdf_common::plugin::{Interceptor, Registry, Setup, Verdict};
use hvdf_common::{Outage, Sample};
use serde_json::{Map, Value};

use crate::expression::{Expression, Variables};
use crate::path::FieldPath;

const MAX_ASSIGNMENTS: usize = 256;

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["transform"], build);
}

#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct Config {
    /// For each path, the expression that gives its value.
    set: Map<String, Value>,
    remove: Vec<String>,
}

fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn Interceptor>, String> {
    if config.set.is_empty() && config.remove.is_empty() {
        return Err("needs set, remove or both".into());
    }
    if config.set.len() > MAX_ASSIGNMENTS {
        return Err(format!("sets at most {MAX_ASSIGNMENTS} fields"));
    }
    let path = |at: &Setup<'_>, text: &str| FieldPath::new(text).map_err(|fault| at.refuse(fault)).ok();
    let assignment = |(text, source): (&String, &Value)| {
        let at = setup.at("set").at(text);
        path(&at, text).zip(at.read::<Expression>(source))
    };
    let set: Vec<_> = config.set.iter().filter_map(assignment).collect();
    let remove = config.remove.iter().enumerate().filter_map(|(index, text)| path(&setup.at("remove").at(index), text));
    let variables = Variables::of(set.iter().map(|(_, expression)| expression));
    Ok(Arc::new(Transform { set, remove: remove.collect(), variables, max_depth: setup.settings().limits.depth }))
}

struct Transform {
    set: Vec<(FieldPath, Expression)>,
    remove: Vec<FieldPath>,
    variables: Variables,
    max_depth: usize,
}

impl Interceptor for Transform {
    fn intercept(&self, sample: &Sample) -> Result<Verdict, Outage> {
        if self.set.is_empty() && self.remove.iter().all(|path| path.find(sample.document()).is_none()) {
            return Ok(Verdict::Keep);
        }
        let mut content = match Document::try_from(sample.document()) {
            Ok(content) => content,
            Err(error) => return Ok(Verdict::Refuse(vec![error.to_string()])),
        };
        let (scope, mut faults) = (self.variables.bind(sample.document()), Vec::new());
        for (path, expression) in &self.set {
            let assigned = expression.value(&scope).and_then(|value| self.assign(&mut content, path, value));
            faults.extend(assigned.err().map(|cause| format!("{path}: cannot be set: {cause}")));
        }
        self.remove.iter().for_each(|path| path.remove(&mut content));
        Ok(if faults.is_empty() { Verdict::Replace(content) } else { Verdict::Refuse(faults) })
    }
}

impl Transform {
    fn assign(&self, content: &mut Document, path: &FieldPath, value: Option<Bson>) -> Result<(), String> {
        let Some(value) = value else { return Ok(()) };
        if path.keys().count() + depth(&value) > self.max_depth {
            return Err(format!("the sample would be nested more than {} deep", self.max_depth));
        }
        path.set(content, value).map_err(|key| format!("{key} is not a document"))
    }
}

fn depth(value: &Bson) -> usize {
    match value {
        Bson::Document(document) => 1 + document.values().map(depth).max().unwrap_or(0),
        Bson::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use bson::doc;
    use serde_json::json;

    use crate::testing::{Outcome, intercept};

    #[test]
    fn fields_are_set_from_the_sample_as_it_came_and_then_removed() {
        let set = json!({"data.c": "data.c + 1", "data.f": "data.c * 1.8 + 32.0", "a.b": "debug", "none": "data.?v"});
        let config = json!({"set": set, "remove": ["debug", "data.missing.x"]});
        let expected = doc! {"data": {"c": 21, "z": 0, "f": 68.0}, "a": {"b": "x"}};
        let sample = doc! {"debug": "x", "data": {"c": 20, "z": 0}};
        assert_eq!(intercept("transform", config, sample), Outcome::Kept(expected));
    }

    #[test]
    fn each_field_that_cannot_be_set_is_named() {
        let config = json!({"set": {"data.f": "1", "g": "other + 1"}});
        let faults =
            ["data.f: cannot be set: data is not a document", r#"g: cannot be set: the field "other" is missing"#];
        assert_eq!(intercept("transform", config, doc! {"data": 5}), Outcome::refused(&faults));
    }
}
