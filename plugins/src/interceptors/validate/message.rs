//! A rule's message. Its `{…}` parts are compiled with the configuration, so a sample's text is only ever copied.

use bson::{Bson, RawBson};

use crate::excerpt::{excerpt, shortened};
use crate::expression::{Expression, Scope};

const MAX_MESSAGE_BYTES: usize = 1024;

#[derive(serde::Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Message(Vec<Part>);

enum Part {
    Text(String),
    Value(Expression),
}

impl TryFrom<String> for Message {
    type Error = String;

    fn try_from(template: String) -> Result<Self, String> {
        if template.len() > MAX_MESSAGE_BYTES {
            return Err(format!("a message has at most {MAX_MESSAGE_BYTES} bytes"));
        }
        let (mut parts, mut rest) = (Vec::new(), template.as_str());
        while let Some((text, after)) = rest.split_once('{') {
            parts.push(Part::Text(text.replace("}}", "}")));
            if let Some(after) = after.strip_prefix('{') {
                parts.push(Part::Text("{".into()));
                rest = after;
                continue;
            }
            let (source, after) =
                after.split_once('}').ok_or("a `{` is not closed; `{{` stands for the sign itself")?;
            parts.push(Part::Value(Expression::compile(source).map_err(|fault| format!("{{{source}}} {fault}"))?));
            rest = after;
        }
        parts.push(Part::Text(rest.replace("}}", "}")));
        Ok(Self(parts))
    }
}

impl Message {
    pub(super) fn expressions(&self) -> impl Iterator<Item = &Expression> {
        self.0.iter().filter_map(|part| match part {
            Part::Value(expression) => Some(expression),
            Part::Text(_) => None,
        })
    }

    pub(super) fn render(&self, scope: &Scope<'_>) -> String {
        let shown = |expression: &Expression| match expression.value(scope).ok()?? {
            Bson::String(text) => Some(shortened(&text, 80)),
            other => Some(excerpt(RawBson::try_from(other).ok()?.as_raw_bson_ref())),
        };
        let parts = self.0.iter().map(|part| match part {
            Part::Text(text) => text.clone(),
            Part::Value(expression) => shown(expression).unwrap_or_else(|| "(missing)".into()),
        });
        parts.collect()
    }
}
