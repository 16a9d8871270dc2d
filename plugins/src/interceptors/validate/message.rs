//! A rule's message. Its `{…}` segments are compiled with the configuration, so a sample's text is only ever copied.

use bson::{Bson, RawBson};

use crate::excerpt::{excerpt, shortened};
use crate::expression::{Expression, Scope};

const MAX_MESSAGE_BYTES: usize = 1024;

#[derive(serde::Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Message(Vec<Segment>);

enum Segment {
    Text(String),
    Value(Expression),
}

impl TryFrom<String> for Message {
    type Error = String;

    fn try_from(template: String) -> Result<Self, String> {
        if template.len() > MAX_MESSAGE_BYTES {
            return Err(format!("a message has at most {MAX_MESSAGE_BYTES} bytes"));
        }
        let (mut segments, mut rest) = (Vec::new(), template.as_str());
        while let Some((text, after)) = rest.split_once('{') {
            segments.push(Segment::Text(text.replace("}}", "}")));
            if let Some(after) = after.strip_prefix('{') {
                segments.push(Segment::Text("{".into()));
                rest = after;
                continue;
            }
            let (source, after) =
                after.split_once('}').ok_or("a `{` is not closed; `{{` stands for the sign itself")?;
            segments
                .push(Segment::Value(Expression::compile(source).map_err(|fault| format!("{{{source}}} {fault}"))?));
            rest = after;
        }
        segments.push(Segment::Text(rest.replace("}}", "}")));
        Ok(Self(segments))
    }
}

impl Message {
    pub(super) fn expressions(&self) -> impl Iterator<Item = &Expression> {
        self.0.iter().filter_map(|segment| match segment {
            Segment::Value(expression) => Some(expression),
            Segment::Text(_) => None,
        })
    }

    pub(super) fn render(&self, scope: &Scope<'_>) -> String {
        let shown = |expression: &Expression| match expression.value(scope).ok()?? {
            Bson::String(text) => Some(shortened(&text, 80)),
            other => Some(excerpt(RawBson::try_from(other).ok()?.as_raw_bson_ref())),
        };
        let segments = self.0.iter().map(|segment| match segment {
            Segment::Text(text) => text.clone(),
            Segment::Value(expression) => shown(expression).unwrap_or_else(|| "(missing)".into()),
        });
        segments.collect()
    }
}
