//! A field's numbers in some rows of a block. Where its column has one type, that is tested once and not for each row.

use bson::spec::ElementType;
use hvdf_columns::FieldValues;
use hvdf_common::Number;

#[derive(Clone, Copy)]
pub(super) enum NumberColumn<'a> {
    Integers(&'a [i64]),
    /// Each cell has the bits of a double, which may be NaN.
    Doubles(&'a [i64]),
    Mixed(&'a FieldValues),
}

impl<'a> NumberColumn<'a> {
    #[inline]
    pub(super) fn of(values: &'a FieldValues) -> Self {
        match values {
            FieldValues::Numbers { kind: ElementType::Int32 | ElementType::Int64, cells } => Self::Integers(cells),
            FieldValues::Numbers { kind: ElementType::Double, cells } => Self::Doubles(cells),
            _ => Self::Mixed(values),
        }
    }

    /// Puts the rows' numbers, as doubles, in the place of what `doubles` has.
    pub(super) fn gather(self, rows: &[u32], doubles: &mut Vec<f64>) {
        doubles.clear();
        match self {
            Self::Integers(cells) => doubles.extend(rows.iter().map(|row| cells[*row as usize] as f64)),
            Self::Doubles(cells) => {
                doubles.extend(rows.iter().map(|row| double_at(cells, *row)));
                doubles.retain(|number| !number.is_nan());
            }
            Self::Mixed(values) => doubles.extend(mixed_numbers(values, rows).map(Number::as_f64)),
        }
    }
}

#[inline]
pub(super) fn double_at(cells: &[i64], row: u32) -> f64 {
    f64::from_bits(cells[row as usize] as u64)
}

#[inline]
pub(super) fn mixed_numbers(values: &FieldValues, rows: &[u32]) -> impl Iterator<Item = Number> {
    rows.iter().filter_map(|row| Number::except_nan(values.get(*row as usize)?))
}
