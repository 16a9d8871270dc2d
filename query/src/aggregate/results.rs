//! Writes a summary's results as JSON, each where a sample has its field.

use hvdf_common::plugin::read::{AggregateOp, Field, FieldSummary, ReadError};
use hvdf_formats::json;

/// The request's fields by their keys, in the order in which they were asked for. No field lies within another.
#[derive(Default)]
pub(super) struct ResultTree {
    children: Vec<(String, ResultTree)>,
    /// The index of the field that ends here.
    field: Option<usize>,
}

impl ResultTree {
    pub(super) fn of(fields: &[Field]) -> Self {
        let mut root = Self::default();
        for (index, field) in fields.iter().enumerate() {
            field.keys.iter().fold(&mut root, |node, key| node.child(key)).field = Some(index);
        }
        root
    }

    fn child(&mut self, key: &str) -> &mut Self {
        let index = self.children.iter().position(|(known, _)| known == key).unwrap_or_else(|| {
            self.children.push((key.to_owned(), Self::default()));
            self.children.len() - 1
        });
        &mut self.children[index].1
    }

    /// Appends the members of an object, without its braces. An operation that had no value to work on is left out,
    /// and so is a key with nothing under it.
    pub(super) fn write(
        &self,
        ops: &[AggregateOp],
        fields: &[FieldSummary],
        out: &mut Vec<u8>,
    ) -> Result<(), ReadError> {
        let start = out.len();
        if let Some(index) = self.field {
            for (op, result) in ops.iter().filter_map(|op| Some((op, op.result(&fields[index])?))) {
                write_key(op.name(), start, out)?;
                json::write_value(result.as_raw_bson_ref(), out)?;
            }
        }
        for (key, child) in &self.children {
            let before = out.len();
            write_key(key, start, out)?;
            out.push(b'{');
            let opened = out.len();
            child.write(ops, fields, out)?;
            if out.len() == opened { out.truncate(before) } else { out.push(b'}') }
        }
        Ok(())
    }
}

/// The object's members start at `start`.
fn write_key(key: &str, start: usize, out: &mut Vec<u8>) -> Result<(), ReadError> {
    if out.len() > start {
        out.push(b',');
    }
    json::write_value(key.into(), out)?;
    out.push(b':');
    Ok(())
}

#[cfg(test)]
mod tests {
    use hvdf_common::plugin::read::Measure;

    use super::*;
    use crate::aggregate::parse_fields;

    #[test]
    fn results_stand_where_their_fields_do_and_empty_ones_are_left_out() {
        let tree = ResultTree::of(&parse_fields(r#"data.none,tags.a.none,data.v,data."w"#).unwrap());
        let mut fields = vec![FieldSummary::default(); 4];
        fields[2].add_value(&[Measure::Max, Measure::Values], 7.into());
        fields[3].add_value(&[Measure::Max, Measure::Values], "text".into());
        let mut out = Vec::new();
        tree.write(&[AggregateOp::Max, AggregateOp::Count], &fields, &mut out).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), r#""data":{"v":{"max":7,"count":1},"\"w":{"count":1}}"#);
    }
}
