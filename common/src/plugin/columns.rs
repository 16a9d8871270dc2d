//! A batch of samples as columns, for a storage that keeps them that way.
//!
//! Samples are grouped by shape: their keys, the order of the keys, and the types of the values. Each group has one
//! column for each field. A sample that is rebuilt from its columns has exactly the bytes that it had before.

use std::collections::HashMap;

use bson::RawDocument;
use bson::oid::ObjectId;
use bson::spec::ElementType;
use hvdf_formats::{close_document, open_document, push_key};

use crate::{Position, Sample};

/// Samples of further shapes are kept whole, so that keys that never repeat cannot make a column each.
const MAX_SHAPES: usize = 256;
/// A sample with more fields than this, or with deeper nesting, is kept whole.
const MAX_COLUMNS_PER_SHAPE: usize = 1024;
const MAX_DEPTH: usize = 32;

/// Samples as columns. It keeps their order and their positions.
#[derive(Debug, Clone, Default)]
pub struct ColumnBatch {
    groups: Vec<ShapeGroup>,
    rows: Vec<Row>,
}

/// Where one sample of a [`ColumnBatch`] is.
#[derive(Debug, Clone)]
pub enum Row {
    /// At `index` in each column of the group with the number `group`.
    InColumns { group: usize, index: usize, position: Position },
    /// Not split into columns, because the batch has too many shapes or the sample has too many fields.
    Whole(Sample),
}

/// The samples of one shape.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ShapeGroup {
    /// How many samples it has, and so how many values each column has.
    pub samples: usize,
    /// In the order of the samples' fields: `_id` and `ts` come first.
    pub columns: Vec<Column>,
}

/// One field of each sample in a [`ShapeGroup`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Column {
    pub key: String,
    pub values: ColumnValues,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ColumnValues {
    Int32(Vec<i32>),
    Int64(Vec<i64>),
    Double(Vec<f64>),
    Text(Vec<String>),
    ObjectId(Vec<ObjectId>),
    /// A nested document, with a column for each of its fields.
    Document(Vec<Column>),
    /// Any other type, arrays included: each value as BSON encodes it.
    Other(ElementType, Vec<Vec<u8>>),
}

impl ColumnBatch {
    pub fn from_samples(samples: &[Sample]) -> Self {
        let mut batch = Self::default();
        let mut groups_by_shape = HashMap::new();
        for sample in samples {
            let row = batch.split(sample, &mut groups_by_shape);
            batch.rows.push(row.unwrap_or_else(|| Row::Whole(sample.clone())));
        }
        batch
    }

    pub fn groups(&self) -> &[ShapeGroup] {
        &self.groups
    }

    /// One for each sample, in the samples' order.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn to_samples(&self) -> Vec<Sample> {
        self.rows.iter().map(|row| self.rebuild(row)).collect()
    }

    /// Adds a sample's values to the group of its shape. `None` where the sample must be kept whole.
    fn split(&mut self, sample: &Sample, groups_by_shape: &mut HashMap<Vec<u8>, usize>) -> Option<Row> {
        let mut shape = Shape::default();
        let fields = shape.read(sample.document(), MAX_DEPTH)?;
        let group = match groups_by_shape.get(&shape.bytes) {
            Some(group) => *group,
            None if self.groups.len() == MAX_SHAPES => return None,
            None => {
                groups_by_shape.insert(shape.bytes, self.groups.len());
                self.groups.push(ShapeGroup { samples: 0, columns: empty_columns(&fields) });
                self.groups.len() - 1
            }
        };
        let ShapeGroup { samples, columns } = &mut self.groups[group];
        append_values(columns, fields);
        *samples += 1;
        Some(Row::InColumns { group, index: *samples - 1, position: sample.position() })
    }

    fn rebuild(&self, row: &Row) -> Sample {
        match row {
            Row::Whole(sample) => sample.clone(),
            Row::InColumns { group, index, position } => {
                let mut bytes = Vec::new();
                write_document(&self.groups[*group].columns, *index, &mut bytes);
                Sample::new(bytes.into(), *position).expect("these are the bytes of the sample that was split")
            }
        }
    }
}

/// One field of a sample that is being split.
struct Field<'a> {
    key: &'a str,
    value: Value<'a>,
}

enum Value<'a> {
    Int32(i32),
    Int64(i64),
    Double(f64),
    Text(&'a str),
    ObjectId(ObjectId),
    Document(Vec<Field<'a>>),
    Other(ElementType, &'a [u8]),
}

#[derive(Default)]
struct Shape {
    /// Equal for two samples exactly where their shapes are.
    bytes: Vec<u8>,
    columns: usize,
}

impl Shape {
    /// Reads a document's fields, and adds them to the shape. `None` where it is damaged or past a bound.
    fn read<'a>(&mut self, document: &'a RawDocument, depth_left: usize) -> Option<Vec<Field<'a>>> {
        let mut fields = Vec::new();
        let mut end = size_of::<i32>();
        for element in document.iter_elements() {
            let element = element.ok()?;
            let key = element.key().as_str();
            let start = end + key.len() + 2;
            end = start + element.size();
            self.columns += 1;
            if self.columns > MAX_COLUMNS_PER_SHAPE {
                return None;
            }
            push_key(&mut self.bytes, element.element_type() as u8, key.as_bytes());
            let value = match element.value().ok()? {
                bson::RawBsonRef::Int32(number) => Value::Int32(number),
                bson::RawBsonRef::Int64(number) => Value::Int64(number),
                bson::RawBsonRef::Double(number) => Value::Double(number),
                bson::RawBsonRef::String(text) => Value::Text(text),
                bson::RawBsonRef::ObjectId(id) => Value::ObjectId(id),
                bson::RawBsonRef::Document(nested) => Value::Document(self.read(nested, depth_left.checked_sub(1)?)?),
                _ => Value::Other(element.element_type(), document.as_bytes().get(start..end)?),
            };
            fields.push(Field { key, value });
        }
        self.bytes.push(0);
        Some(fields)
    }
}

fn empty_columns(fields: &[Field<'_>]) -> Vec<Column> {
    let column = |field: &Field<'_>| {
        let values = match &field.value {
            Value::Int32(_) => ColumnValues::Int32(Vec::new()),
            Value::Int64(_) => ColumnValues::Int64(Vec::new()),
            Value::Double(_) => ColumnValues::Double(Vec::new()),
            Value::Text(_) => ColumnValues::Text(Vec::new()),
            Value::ObjectId(_) => ColumnValues::ObjectId(Vec::new()),
            Value::Document(nested) => ColumnValues::Document(empty_columns(nested)),
            Value::Other(kind, _) => ColumnValues::Other(*kind, Vec::new()),
        };
        Column { key: field.key.to_owned(), values }
    };
    fields.iter().map(column).collect()
}

fn append_values(columns: &mut [Column], fields: Vec<Field<'_>>) {
    for (column, field) in columns.iter_mut().zip(fields) {
        match (&mut column.values, field.value) {
            (ColumnValues::Int32(values), Value::Int32(value)) => values.push(value),
            (ColumnValues::Int64(values), Value::Int64(value)) => values.push(value),
            (ColumnValues::Double(values), Value::Double(value)) => values.push(value),
            (ColumnValues::Text(values), Value::Text(value)) => values.push(value.to_owned()),
            (ColumnValues::ObjectId(values), Value::ObjectId(value)) => values.push(value),
            (ColumnValues::Document(columns), Value::Document(fields)) => append_values(columns, fields),
            (ColumnValues::Other(_, values), Value::Other(_, value)) => values.push(value.to_vec()),
            _ => unreachable!("samples of one shape have the same types"),
        }
    }
}

/// Appends the BSON document that the columns have at `index`.
fn write_document(columns: &[Column], index: usize, out: &mut Vec<u8>) {
    let start = open_document(out);
    for column in columns {
        push_key(out, column.values.element_type() as u8, column.key.as_bytes());
        match &column.values {
            ColumnValues::Int32(values) => out.extend_from_slice(&values[index].to_le_bytes()),
            ColumnValues::Int64(values) => out.extend_from_slice(&values[index].to_le_bytes()),
            ColumnValues::Double(values) => out.extend_from_slice(&values[index].to_le_bytes()),
            ColumnValues::Text(values) => {
                out.extend_from_slice(&(values[index].len() as i32 + 1).to_le_bytes());
                out.extend_from_slice(values[index].as_bytes());
                out.push(0);
            }
            ColumnValues::ObjectId(values) => out.extend_from_slice(&values[index].bytes()),
            ColumnValues::Document(nested) => write_document(nested, index, out),
            ColumnValues::Other(_, values) => out.extend_from_slice(&values[index]),
        }
    }
    close_document(out, start);
}

impl ColumnValues {
    pub fn element_type(&self) -> ElementType {
        match self {
            Self::Int32(_) => ElementType::Int32,
            Self::Int64(_) => ElementType::Int64,
            Self::Double(_) => ElementType::Double,
            Self::Text(_) => ElementType::String,
            Self::ObjectId(_) => ElementType::ObjectId,
            Self::Document(_) => ElementType::EmbeddedDocument,
            Self::Other(kind, _) => *kind,
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, Document, doc};

    use super::*;

    fn samples(contents: impl IntoIterator<Item = Document>) -> Vec<Sample> {
        let sample = |(content, index): (Document, u32)| {
            let mut whole = doc! {"_id": ObjectId::new(), "ts": i64::from(index)};
            whole.extend(content);
            Sample::new(whole.to_vec().unwrap().into(), Position { index, ..Position::default() }).unwrap()
        };
        contents.into_iter().zip(0..).map(sample).collect()
    }

    fn round_trip(samples: &[Sample]) -> ColumnBatch {
        let batch = ColumnBatch::from_samples(samples);
        let exact = |sample: &Sample| (sample.bytes().clone(), sample.position());
        assert!(batch.to_samples().iter().map(exact).eq(samples.iter().map(exact)));
        batch
    }

    #[test]
    fn samples_are_grouped_by_keys_order_and_types_and_come_back_bit_for_bit() {
        let odd_nan = f64::from_bits(0x7ff8_0000_0000_0123);
        let batch = round_trip(&samples([
            doc! {"source": "a", "data": {"v": -0.0, "n": 1}},
            doc! {"source": "a", "data": {"n": 1, "v": 0.5}},
            doc! {"source": "é\0", "data": {"v": odd_nan, "n": 2}},
            doc! {"source": "a", "data": {"v": 0.5, "n": 1_i64}},
            doc! {"source": "a", "data": {"v": 0.5}, "n": 1},
            doc! {"": {}, "list": [1, {"a": null}], "at": bson::DateTime::MIN, "on": true, "low": Bson::MinKey},
        ]));
        assert_eq!(batch.groups().iter().map(|group| group.samples).collect::<Vec<_>>(), [2, 1, 1, 1, 1]);
        let ColumnValues::Document(data) = &batch.groups()[0].columns[3].values else { panic!("data is a document") };
        assert!(matches!(&data[1].values, ColumnValues::Int32(values) if values == &[1, 2]));
    }

    #[test]
    fn samples_past_a_bound_are_kept_whole() {
        let wide: Document = (0..MAX_COLUMNS_PER_SHAPE).map(|key| (key.to_string(), Bson::Null)).collect();
        let deep = (0..=MAX_DEPTH).fold(doc! {}, |inner, _| doc! {"a": inner});
        let unique_keys = (0..MAX_SHAPES + 3).map(|key| doc! {key.to_string(): 1});
        let batch = round_trip(&samples([wide, deep].into_iter().chain(unique_keys)));
        let whole = batch.rows().iter().filter(|row| matches!(row, Row::Whole(_)));
        assert_eq!((batch.groups().len(), whole.count()), (MAX_SHAPES, 5));
    }
}
