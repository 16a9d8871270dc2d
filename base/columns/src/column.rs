//! A column: one field with one BSON type. A field that is sometimes an integer and sometimes a double has two.

use std::hash::{Hash, Hasher};

use bson::RawBsonRef;
use bson::spec::ElementType;

/// The `type` of the column of samples that are kept whole. BSON has no type of this number.
pub(crate) const WHOLE_TYPE: i32 = 0;

/// The index of a column, in a table or in a block.
pub(crate) type ColumnIndex = u32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Column {
    /// The column of the embedded document that holds the field. `None` at the root.
    pub(crate) parent: Option<ColumnIndex>,
    pub(crate) key: Box<str>,
    pub(crate) kind: ElementType,
    pub(crate) content: Content,
}

/// What a column's 64-bit cells mean.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    /// The value itself. A double is its bits.
    Number,
    /// The index of the value in a dictionary.
    Dictionary,
    /// Nothing: the value is made of the columns that have this one as their parent.
    Document,
    /// Nothing: the value is the sample's source.
    Source,
    /// The index in a dictionary of a document that has all the sample's fields after `ts`.
    Whole,
}

impl Hash for Column {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.parent, &self.key, self.kind as u8).hash(state);
    }
}

impl Column {
    pub(crate) fn new(parent: Option<ColumnIndex>, key: &str, kind: ElementType) -> Self {
        use ElementType::{Boolean, DateTime, Double, EmbeddedDocument, Int32, Int64};
        let content = match kind {
            _ if parent.is_none() && key == "source" => Content::Source,
            Int32 | Int64 | Double | DateTime | Boolean => Content::Number,
            EmbeddedDocument => Content::Document,
            _ => Content::Dictionary,
        };
        Self { parent, key: key.into(), kind, content }
    }

    /// The one column of a sample that is kept whole.
    pub(crate) fn whole() -> Self {
        Self { parent: None, key: "".into(), kind: ElementType::EmbeddedDocument, content: Content::Whole }
    }

    #[inline]
    pub(crate) fn has_cells(&self) -> bool {
        !matches!(self.content, Content::Document | Content::Source)
    }

    pub(crate) fn has_dictionary(&self) -> bool {
        matches!(self.content, Content::Dictionary | Content::Whole)
    }
}

/// The cell of a number's BSON bytes.
#[inline]
pub(crate) fn number_cell(value: &[u8]) -> Option<i64> {
    match *value {
        [flag @ (0 | 1)] => Some(flag.into()),
        [a, b, c, d] => Some(i32::from_le_bytes([a, b, c, d]).into()),
        _ => value.try_into().ok().map(i64::from_le_bytes),
    }
}

#[inline]
pub(crate) fn number_bytes(kind: ElementType) -> usize {
    match kind {
        ElementType::Boolean => 1,
        ElementType::Int32 => 4,
        _ => 8,
    }
}

/// The value of a number's cell.
#[inline]
pub fn number_value(kind: ElementType, cell: i64) -> RawBsonRef<'static> {
    match kind {
        ElementType::Int32 => RawBsonRef::Int32(cell as i32),
        ElementType::Double => RawBsonRef::Double(f64::from_bits(cell as u64)),
        ElementType::DateTime => RawBsonRef::DateTime(bson::DateTime::from_millis(cell)),
        ElementType::Boolean => RawBsonRef::Boolean(cell != 0),
        _ => RawBsonRef::Int64(cell),
    }
}

/// Whether each cell is one that a number of this type can have.
pub(crate) fn are_in_range(kind: ElementType, cells: &[i64]) -> bool {
    match kind {
        ElementType::Boolean => cells.iter().fold(0, |stray, cell| stray | *cell as u64 >> 1) == 0,
        ElementType::Int32 => cells.iter().fold(0, |stray, cell| stray | cell.wrapping_add(1 << 31) as u64 >> 32) == 0,
        _ => true,
    }
}
