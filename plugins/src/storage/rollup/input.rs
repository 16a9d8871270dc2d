//! A sample as a rollup reads it: from its BSON, or from columns.

use bson::{RawBsonRef, RawDocument};
use hvdf_common::plugin::{BatchField, ColumnBatch};
use hvdf_common::{Number, Position, Refusal, Sample, Timestamp};

use super::fold::Field;

/// MongoDB nests 100 deep, and the notes lie a few levels below the results.
const MAX_NESTING: usize = 90;

#[derive(Clone, Copy)]
pub(super) enum Input<'a> {
    Sample(&'a Sample),
    /// The sample at this index.
    InColumns(&'a Columns<'a>, u32),
}

/// A batch, with each of a rollup's fields.
pub(super) struct Columns<'a> {
    pub(super) batch: &'a ColumnBatch,
    fields: Vec<BatchField<'a>>,
}

impl<'a> Columns<'a> {
    /// `None` where a field can only be read from the samples.
    pub(super) fn of(batch: &'a ColumnBatch, fields: &[Field]) -> Option<Self> {
        let fields = fields.iter().map(|field| batch.field(&Vec::from_iter(field.path.keys())));
        Some(Self { batch, fields: fields.collect::<Option<_>>()? })
    }
}

impl<'a> Input<'a> {
    #[inline]
    pub(super) fn ts(self) -> Timestamp {
        match self {
            Self::Sample(sample) => sample.ts(),
            Self::InColumns(columns, index) => columns.batch.ts(index as usize),
        }
    }

    pub(super) fn source(self) -> Option<RawBsonRef<'a>> {
        match self {
            Self::Sample(sample) => sample.source(),
            Self::InColumns(columns, index) => Some(columns.batch.source(index as usize)),
        }
    }

    pub(super) fn position(self) -> Position {
        match self {
            Self::Sample(sample) => sample.position(),
            Self::InColumns(columns, index) => columns.batch.position(index as usize),
        }
    }

    pub(super) fn refusal(self, reason: impl Into<String>) -> Refusal {
        Refusal { position: self.position(), reasons: vec![reason.into()] }
    }

    /// Gives `take` what is summarised of the field at `index`: its value unless that is null, or else each number in
    /// the document that it holds, with the keys that lead there. `keys` is room for those.
    #[inline]
    pub(super) fn summands(
        self,
        index: usize,
        field: &Field,
        keys: &mut Vec<&'a str>,
        mut take: impl FnMut(&[&'a str], RawBsonRef<'a>) -> Result<(), String>,
    ) -> Result<(), String> {
        match self {
            Self::Sample(sample) => match field.path.find(sample.document()) {
                None | Some(RawBsonRef::Null) => Ok(()),
                Some(RawBsonRef::Document(inner)) => {
                    keys.clear();
                    numbers_in(inner, field, keys, &mut take)
                }
                Some(value) => take(&[], value),
            },
            Self::InColumns(columns, sample) => {
                for (keys, value) in columns.fields[index].values(sample as usize) {
                    let is_summand =
                        if keys.is_empty() { value != RawBsonRef::Null } else { Number::of(value).is_some() };
                    if is_summand {
                        take(keys, value)?;
                    }
                }
                Ok(())
            }
        }
    }
}

fn numbers_in<'a>(
    document: &'a RawDocument,
    field: &Field,
    keys: &mut Vec<&'a str>,
    take: &mut impl FnMut(&[&'a str], RawBsonRef<'a>) -> Result<(), String>,
) -> Result<(), String> {
    for element in document {
        let (key, value) = element.map_err(|error| error.to_string())?;
        keys.push(key.as_str());
        match value {
            RawBsonRef::Document(_) if keys.len() >= MAX_NESTING => {
                return Err(format!("{}: is nested too deeply", field.path));
            }
            RawBsonRef::Document(inner) => numbers_in(inner, field, keys, take)?,
            _ if Number::of(value).is_some() => take(keys, value)?,
            _ => {}
        }
        keys.pop();
    }
    Ok(())
}
