//! `validate`: refuses a sample that breaks a JSON Schema or a CEL rule, and lists every violation with its path.

mod message;
mod schema;

use std::sync::Arc;

use hvdf_common::plugin::{Interceptor, Registry, Setup, Verdict};
use hvdf_common::{Outage, Sample};
use serde_json::Value;

use crate::excerpt::shortened;
use crate::expression::{Expression, Scope, Variables};
use message::Message;
use schema::Schema;

const MAX_RULES: usize = 256;

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["validate"], build);
}

#[derive(serde::Deserialize)]
struct Config {
    /// A JSON Schema of the sample without its `_id`.
    schema: Option<Value>,
    #[serde(default)]
    rules: Vec<Value>,
}

#[derive(serde::Deserialize)]
#[serde(expecting = r#"a rule: {"expr": …, "message": …}"#)]
struct RuleConfig {
    /// What must be true.
    expr: Expression,
    /// What to say where it is not. `{data.v}` stands for that value.
    message: Option<Message>,
}

fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn Interceptor>, String> {
    if config.rules.len() > MAX_RULES {
        return Err(format!("has at most {MAX_RULES} rules"));
    }
    let schema = config.schema.and_then(|schema| Schema::new(&schema).map_err(|f| setup.at("schema").refuse(f)).ok());
    let rule = |(index, spec): (usize, &Value)| {
        let RuleConfig { expr, message } = setup.at("rules").at(index).read(spec)?;
        let paths = Some(expr.paths().join(", ")).filter(|paths| !paths.is_empty());
        let (paths, source) = (paths.unwrap_or_else(|| "sample".into()), shortened(spec["expr"].as_str()?, 200));
        Some(Rule { condition: expr, message, paths, source })
    };
    let rules: Vec<_> = config.rules.iter().enumerate().filter_map(rule).collect();
    let in_messages = rules.iter().flat_map(|rule| &rule.message).flat_map(Message::expressions);
    let variables = Variables::of(rules.iter().map(|rule| &rule.condition).chain(in_messages));
    Ok(Arc::new(Validate { schema, rules, variables }))
}

struct Validate {
    schema: Option<Schema>,
    rules: Vec<Rule>,
    variables: Variables,
}

struct Rule {
    condition: Expression,
    message: Option<Message>,
    /// The fields that the condition reads, and its text.
    paths: String,
    source: String,
}

impl Interceptor for Validate {
    fn intercept(&self, sample: &Sample) -> Result<Verdict, Outage> {
        let mut violations = self.schema.as_ref().map(|schema| schema.violations(sample)).unwrap_or_default();
        let scope = self.variables.bind(sample.document());
        violations.extend(self.rules.iter().filter_map(|rule| rule.violation(&scope)));
        Ok(if violations.is_empty() { Verdict::Keep } else { Verdict::Refuse(violations) })
    }
}

impl Rule {
    fn violation(&self, scope: &Scope<'_>) -> Option<String> {
        let Self { paths, source, .. } = self;
        Some(match (self.condition.test(scope), &self.message) {
            (Ok(true), _) => return None,
            (Ok(false), Some(message)) => format!("{paths}: {}", message.render(scope)),
            (Ok(false), None) => format!("{paths}: breaks the rule {source}"),
            (Err(cause), _) => format!("{paths}: the rule {source} cannot be evaluated: {cause}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use bson::doc;
    use serde_json::{Map, json};

    use crate::testing::{Outcome, faults_of, intercept};

    #[test]
    fn every_violation_is_listed_with_its_path() {
        let data = json!({"required": ["unit"], "properties": {"list": {"items": {"type": "integer"}}}});
        let config = json!({
            "schema": {"properties": {"ts": true, "data": data}, "additionalProperties": false},
            "rules": [
                {"expr": "data.low <= data.high", "message": "low {data.low} is above {{high}}: {data.note}{data.v}"},
                {"expr": "data.low < 0"},
                {"expr": "data.v > 0"},
            ],
        });
        let sample = doc! {"data": {"low": 5, "high": 2.5, "note": "{1 + 1}", "list": [1.0, "x"]}};
        let expected = [
            r#"data: "unit" is a required property"#,
            r#"data.list.1: "x" is not of type "integer""#,
            "data.low, data.high: low 5 is above {high}: {1 + 1}(missing)",
            "data.low: breaks the rule data.low < 0",
            r#"data.v: the rule data.v > 0 cannot be evaluated: the field "v" is missing"#,
        ];
        assert_eq!(intercept("validate", config, sample), Outcome::refused(&expected));
    }

    #[test]
    fn a_schema_reads_no_file() {
        let file = std::env::temp_dir().join(format!("hvdf-schema-{}.json", std::process::id()));
        std::fs::write(&file, "{}").unwrap();
        let schema = json!({"$ref": format!("file://{}", file.display())});
        let faults = faults_of(json!({"interceptors": [{"type": "validate", "config": {"schema": schema}}]}));
        std::fs::remove_file(file).unwrap();
        assert!(faults[0].starts_with("interceptors[0].config.schema: "), "{faults:?}");
    }

    #[test]
    fn references_in_a_circle_or_a_long_chain_do_not_overflow_the_stack() {
        let circle = json!({"schema": {"allOf": [{"$ref": "#"}], "required": ["x"]}});
        assert!(matches!(intercept("validate", circle, doc! {}), Outcome::Refused(_)));
        let chain = |links: usize| {
            let link = |index: usize| (index.to_string(), json!({"$ref": format!("#/$defs/{}", index + 1)}));
            let mut definitions: Map<_, _> = (1..links).map(link).collect();
            definitions.insert(links.to_string(), json!({"required": ["x"]}));
            json!({"schema": {"$defs": definitions, "$ref": "#/$defs/1"}})
        };
        let longest = super::schema::MAX_REFERENCES;
        assert!(matches!(intercept("validate", chain(longest), doc! {}), Outcome::Refused(_)));
        assert_eq!(faults_of(json!({"interceptors": [{"type": "validate", "config": chain(longest + 1)}]})).len(), 1);
    }
}
