//! CEL expressions over a sample. Its root fields are the variables, and `sample` is the whole of it.

mod arithmetic;
mod compile;
mod patterns;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use bson::{Bson, RawBsonRef, RawDocument};
use cel::common::types::CelBool;
use cel::{Context, Env, ExecutionError, IdedExpr, Value, extensions};
use hvdf_common::field;

use crate::deep_stack::on_deep_stack;
use crate::excerpt::shortened;

const MAX_EXPRESSION_BYTES: usize = 2048;
const WHOLE_SAMPLE: &str = "sample";

static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut environment = Env::stdlib();
    for extension in [extensions::strings, extensions::math, arithmetic::extension, patterns::extension] {
        environment.add_extension(extension).expect("the extensions declare different functions");
    }
    Arc::new(environment)
});

pub(crate) struct Expression {
    tree: IdedExpr,
    /// The fields that it reads, each as its keys, in order of appearance.
    fields: Vec<Vec<String>>,
    /// Whether it is nothing but its one field.
    is_field: bool,
}

impl Expression {
    pub(crate) fn compile(source: &str) -> Result<Self, String> {
        if source.len() > MAX_EXPRESSION_BYTES {
            return Err(format!(
                "an expression has at most {MAX_EXPRESSION_BYTES} bytes, and this has {}",
                source.len()
            ));
        }
        on_deep_stack(|| compile::compile(source))
    }

    /// The paths of the fields that it reads.
    pub(crate) fn paths(&self) -> Vec<String> {
        self.fields.iter().map(|keys| keys.join(".")).collect()
    }

    pub(crate) fn test(&self, scope: &Scope<'_>) -> Result<bool, String> {
        let value = Value::resolve_val(&self.tree, &scope.context).map_err(explain)?;
        let verdict = value.downcast_ref::<CelBool>().map(|verdict| *verdict.inner());
        verdict.ok_or_else(|| format!("it must give true or false, and gave a {}", value.get_type().name()))
    }

    /// `None` for an optional that holds nothing, such as `data.?v` of a sample without it.
    pub(crate) fn value(&self, scope: &Scope<'_>) -> Result<Option<Bson>, String> {
        // A field that is only copied keeps what CEL would lose: its BSON type and its order of keys.
        if let Some(value) = self.is_field.then(|| scope.find(self.fields.first()?)).flatten() {
            return Bson::try_from(value).map(Some).map_err(|error| error.to_string());
        }
        values::to_bson(Value::resolve_val(&self.tree, &scope.context).map_err(explain)?.as_ref())
    }
}

impl<'de> serde::Deserialize<'de> for Expression {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::compile(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

/// The variables that some expressions use. Only these are converted.
pub(crate) struct Variables(BTreeSet<String>);

impl Variables {
    pub(crate) fn of<'a>(expressions: impl IntoIterator<Item = &'a Expression>) -> Self {
        let fields = expressions.into_iter().flat_map(|expression| &expression.fields);
        Self(fields.filter_map(|keys| keys.first().cloned()).collect())
    }

    pub(crate) fn bind<'a>(&self, sample: &'a RawDocument) -> Scope<'a> {
        let mut context = Context::with_env(ENVIRONMENT.clone());
        for name in &self.0 {
            // So that `has(data.v)` and `source == "a"` have an answer for every sample.
            let absent = || match name.as_str() {
                "data" => RawDocument::from_bytes(&[5, 0, 0, 0, 0]).ok().map(RawBsonRef::Document),
                "source" => Some(RawBsonRef::Null),
                _ => None,
            };
            if let Some(value) = variable(sample, name).or_else(absent) {
                context.add_variable_as_val(name, values::from_bson(value));
            }
        }
        Scope { sample, context }
    }
}

/// One sample, ready for expressions. Its text is only ever a value.
pub(crate) struct Scope<'a> {
    sample: &'a RawDocument,
    context: Context<'a, 'a>,
}

impl<'a> Scope<'a> {
    fn find(&self, keys: &[String]) -> Option<RawBsonRef<'a>> {
        let (name, keys) = keys.split_first()?;
        keys.iter().try_fold(variable(self.sample, name)?, |value, key| field(value.as_document()?, key))
    }
}

fn variable<'a>(sample: &'a RawDocument, name: &str) -> Option<RawBsonRef<'a>> {
    if name == WHOLE_SAMPLE { Some(sample.into()) } else { field(sample, name) }
}

fn explain(error: ExecutionError) -> String {
    let text = match error {
        ExecutionError::NoSuchKey(name) | ExecutionError::UndeclaredReference(name) => {
            format!("the field {name:?} is missing")
        }
        ExecutionError::FunctionError { function, message } => format!("{function}: {message}"),
        other => other.to_string(),
    };
    shortened(&text, 200)
}
