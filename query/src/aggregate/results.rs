//! Writes an aggregate's rows as JSON, NDJSON or CSV. Each value stands at the path at which a sample has it.

use bson::RawBson;
use hvdf_common::plugin::read::{AggregateRequest, ReadError};
use hvdf_formats::json;
use hvdf_formats::table::{write_cell, write_heading};

use crate::output::{Array, Format};

/// One interval of one group.
pub(super) struct Row<'a> {
    pub(super) start_ms: i64,
    /// A value for each `by` path.
    pub(super) group: &'a [RawBson],
    /// Each operation's result for the first field, then for the second, and so on. `None` is left out.
    pub(super) results: &'a [Option<RawBson>],
}

impl Row<'_> {
    /// The columns are the group's values, and then the results.
    #[inline]
    fn column(&self, index: usize) -> Option<&RawBson> {
        self.group.get(index).or_else(|| self.results[index - self.group.len()].as_ref())
    }
}

pub(super) enum RowWriter {
    Json(Array, KeyTree),
    Ndjson(KeyTree),
    Csv,
}

impl RowWriter {
    /// Writes what comes before the rows.
    pub(super) fn start(request: &AggregateRequest, format: Format, out: &mut Vec<u8>) -> Result<Self, ReadError> {
        let names: Vec<String> = request.ops.iter().map(ToString::to_string).collect();
        let mut columns: Vec<Vec<&str>> = Vec::new();
        columns.extend(request.by.iter().map(|path| path.keys.iter().map(String::as_str).collect()));
        for field in &request.fields {
            columns.extend(names.iter().map(|name| field.keys.iter().chain([name]).map(String::as_str).collect()));
        }
        Ok(match format {
            Format::Json => Self::Json(Array::default(), KeyTree::of(&columns)?),
            Format::Ndjson => Self::Ndjson(KeyTree::of(&columns)?),
            Format::Csv => {
                out.extend_from_slice(b"ts");
                for keys in &columns {
                    out.push(b',');
                    write_heading(keys, out);
                }
                out.extend_from_slice(b"\r\n");
                Self::Csv
            }
        })
    }

    pub(super) fn write(&mut self, row: &Row<'_>, out: &mut Vec<u8>) -> Result<(), ReadError> {
        match self {
            Self::Json(array, tree) => {
                array.start_item(out);
                tree.write_row(row, out)?;
            }
            Self::Ndjson(tree) => {
                tree.write_row(row, out)?;
                out.push(b'\n');
            }
            Self::Csv => {
                write_cell(row.start_ms.into(), out)?;
                for value in row.group.iter().map(Some).chain(row.results.iter().map(Option::as_ref)) {
                    out.push(b',');
                    value.map_or(Ok(()), |value| write_cell(value.as_raw_bson_ref(), out))?;
                }
                out.extend_from_slice(b"\r\n");
            }
        }
        Ok(())
    }

    pub(super) fn finish(self, out: &mut Vec<u8>) {
        if let Self::Json(array, _) = self {
            array.finish(out);
        }
    }
}

/// The columns by their keys, in the order in which they were asked for. No column lies within another.
#[derive(Default)]
pub(super) struct KeyTree {
    /// Each key is JSON already, with its colon.
    children: Vec<(Vec<u8>, KeyTree)>,
    /// The index of the column that ends here.
    column: Option<usize>,
}

impl KeyTree {
    fn of(columns: &[Vec<&str>]) -> Result<Self, ReadError> {
        let mut root = Self::default();
        for (index, keys) in columns.iter().enumerate() {
            keys.iter().try_fold(&mut root, |node, key| node.child(key))?.column = Some(index);
        }
        Ok(root)
    }

    fn child(&mut self, key: &str) -> Result<&mut Self, ReadError> {
        let mut written = Vec::new();
        json::write_value(key.into(), &mut written)?;
        written.push(b':');
        let index = self.children.iter().position(|(known, _)| *known == written).unwrap_or_else(|| {
            self.children.push((written, Self::default()));
            self.children.len() - 1
        });
        Ok(&mut self.children[index].1)
    }

    fn write_row(&self, row: &Row<'_>, out: &mut Vec<u8>) -> Result<(), ReadError> {
        out.extend_from_slice(br#"{"ts":"#);
        let start = out.len();
        json::write_value(row.start_ms.into(), out)?;
        self.write_members(row, start, out)?;
        out.push(b'}');
        Ok(())
    }

    /// Appends to an object whose members start at `start`. A key with nothing under it is left out.
    fn write_members(&self, row: &Row<'_>, start: usize, out: &mut Vec<u8>) -> Result<(), ReadError> {
        for (key, child) in &self.children {
            let before = out.len();
            out.extend((before > start).then_some(b','));
            out.extend_from_slice(key);
            match child.column.map(|index| row.column(index)) {
                Some(Some(value)) => json::write_value(value.as_raw_bson_ref(), out)?,
                Some(None) => out.truncate(before),
                None => {
                    out.push(b'{');
                    let opened = out.len();
                    child.write_members(row, opened, out)?;
                    if out.len() == opened { out.truncate(before) } else { out.push(b'}') }
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aggregate::parse::{parse_ops, parse_paths};

    fn written(format: Format) -> String {
        let fields = parse_paths("fields", r#"tags.a.none,data.v,data."w"#, 3).unwrap();
        let mut request = AggregateRequest::new(fields, parse_ops("p99.9,last").unwrap());
        request.by = parse_paths("by", "source,data.kind", 2).unwrap();
        let results = [None, None, Some(7.5.into()), Some(7.into()), None, Some("a,b".into())];
        let mut out = Vec::new();
        let mut writer = RowWriter::start(&request, format, &mut out).unwrap();
        writer.write(&Row { start_ms: 5, group: &[RawBson::Null, "=x".into()], results: &results }, &mut out).unwrap();
        writer.finish(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn values_stand_at_their_paths_and_empty_ones_are_left_out() {
        let row = r#"{"ts":5,"source":null,"data":{"kind":"=x","v":{"p99.9":7.5,"last":7},"\"w":{"last":"a,b"}}}"#;
        assert_eq!(written(Format::Json), format!("[{row}]"));
        assert_eq!(written(Format::Ndjson), format!("{row}\n"));
    }

    #[test]
    fn csv_has_a_column_for_each_result_and_no_formula() {
        let header = concat!(
            r"ts,source,data.kind,tags.a.none.p99\.9,tags.a.none.last,data.v.p99\.9,data.v.last,",
            r#""data.""w.p99\.9","data.""w.last""#
        );
        assert_eq!(written(Format::Csv), format!("{header}\r\n5,null,'=x,,,7.5,7,,\"a,b\"\r\n"));
    }
}
