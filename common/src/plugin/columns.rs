//! A batch of samples as columns, for a storage that has no need of them as BSON.

use std::ops::Range;
use std::sync::Arc;

use bson::RawBsonRef;
use bytes::Bytes;
use hvdf_columns::{Row, Table, TableField};

use crate::{Position, Refusal, Sample, Timestamp};

/// Samples as columns, each known by its index. It keeps their order and their positions.
#[derive(Debug, Clone)]
pub struct ColumnBatch {
    table: Arc<Table>,
    rows: Vec<Row>,
    positions: Vec<Position>,
}

/// One field of the samples of a [`ColumnBatch`].
pub struct BatchField<'a> {
    field: TableField<'a>,
    rows: &'a [Row],
}

impl ColumnBatch {
    /// `positions` has one for each of the table's rows.
    #[doc(hidden)]
    pub fn new(mut table: Table, positions: Vec<Position>) -> Self {
        assert_eq!(table.rows.len(), positions.len(), "each row has a position");
        Self { rows: std::mem::take(&mut table.rows), table: Arc::new(table), positions }
    }

    /// Also answers the samples that are left out: those that are malformed, or whose id does not start with their time.
    pub fn from_samples(samples: &[Sample]) -> (Self, Vec<Refusal>) {
        let mut table = Table::with_capacity(samples.len(), 0);
        let (mut positions, mut refused) = (Vec::with_capacity(samples.len()), Vec::new());
        for sample in samples {
            match table.add_sample(sample.bytes()) {
                Ok(()) => positions.push(sample.position()),
                Err(reason) => refused.push(sample.refusal(reason)),
            }
        }
        (Self::new(table, positions), refused)
    }

    /// The samples, with exactly the bytes that they were made of.
    pub fn to_samples(&self) -> Vec<Sample> {
        let mut bytes = Bytes::from(self.table.concatenated_samples(&self.rows));
        let sample = |(row, position): (&Row, &Position)| {
            Sample::new(bytes.split_to(row.bytes as usize), *position).expect("a row is rebuilt as a sample")
        };
        self.rows.iter().zip(&self.positions).map(sample).collect()
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    #[inline]
    pub fn ts(&self, index: usize) -> Timestamp {
        Timestamp::new(self.rows[index].ts).expect("a row's time is checked when it is added")
    }

    /// Null for a sample that has none.
    #[inline]
    pub fn source(&self, index: usize) -> RawBsonRef<'_> {
        self.table.sources().get(self.rows[index].source as usize)
    }

    #[inline]
    pub fn position(&self, index: usize) -> Position {
        self.positions[index]
    }

    /// The field under these keys, such as `["data", "v"]`. `None` where only [the samples](Self::to_samples) can tell:
    /// the keys lead through an array, or some samples have too many different keys to be split.
    pub fn field(&self, keys: &[&str]) -> Option<BatchField<'_>> {
        Some(BatchField { field: self.table.field(keys)?, rows: &self.rows })
    }

    /// The samples at these indexes, in this order. No value is copied.
    #[doc(hidden)]
    pub fn select(&self, indexes: &[u32]) -> Self {
        Self {
            table: self.table.clone(),
            rows: indexes.iter().map(|index| self.rows[*index as usize]).collect(),
            positions: indexes.iter().map(|index| self.positions[*index as usize]).collect(),
        }
    }

    /// The same for a range of indexes.
    #[doc(hidden)]
    pub fn range(&self, indexes: Range<usize>) -> Self {
        let (rows, positions) = (self.rows[indexes.clone()].to_vec(), self.positions[indexes].to_vec());
        Self { table: self.table.clone(), rows, positions }
    }

    #[doc(hidden)]
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// A row of [the table](Self::table) for each sample.
    #[doc(hidden)]
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }
}

impl<'a> BatchField<'a> {
    /// A sample's value, if it has one, with no keys. Where that is a document: each value in it at any depth that is
    /// no document, with the keys that lead there.
    #[inline]
    pub fn values(&self, index: usize) -> impl Iterator<Item = (&[&'a str], RawBsonRef<'a>)> {
        self.field.values(&self.rows[index])
    }
}

#[cfg(test)]
mod tests {
    use bson::{Document, doc};

    use super::*;
    use crate::time_id;

    fn samples(contents: impl IntoIterator<Item = Document>) -> Vec<Sample> {
        let sample = |(content, index): (Document, u32)| {
            let mut whole = doc! {"_id": time_id(Timestamp::new(7).unwrap(), index.into()), "ts": 7_i64};
            whole.extend(content);
            Sample::new(whole.to_vec().unwrap().into(), Position { index, ..Position::default() }).unwrap()
        };
        contents.into_iter().zip(0..).map(sample).collect()
    }

    #[test]
    fn samples_come_back_at_their_positions_and_one_with_a_foreign_id_is_refused() {
        let samples = samples([doc! {"source": "a", "v": -0.0}, doc! {"ts": 8_i64}, doc! {"list": [1, {"a": null}]}]);
        let (batch, refused) = ColumnBatch::from_samples(&samples);
        let exact = |sample: &Sample| (sample.bytes().clone(), sample.position());
        assert!(batch.to_samples().iter().map(exact).eq([&samples[0], &samples[2]].map(exact)));
        assert_eq!(refused, [samples[1].refusal("its _id does not start with its ts")]);
        assert_eq!([batch.source(0), batch.source(1)], ["a".into(), RawBsonRef::Null]);
    }

    #[test]
    fn a_field_is_its_value_or_the_values_inside_it() {
        let contents = [doc! {"data": {"v": 1}}, doc! {"data": {"v": {"a": {"b": "x"}, "c": 0.5}}}, doc! {"data": 3}];
        let (batch, _) = ColumnBatch::from_samples(&samples(contents));
        let field = batch.field(&["data", "v"]).unwrap();
        let found = |index| Vec::from_iter(field.values(index).map(|(keys, value)| (keys.join("."), value)));
        assert_eq!(found(0), [(String::new(), 1.into())]);
        assert_eq!(found(1), [("a.b".to_owned(), "x".into()), ("c".to_owned(), 0.5.into())]);
        assert_eq!(found(2), []);
        assert!(ColumnBatch::from_samples(&samples([doc! {"data": [1]}])).0.field(&["data", "0"]).is_none());
    }
}
