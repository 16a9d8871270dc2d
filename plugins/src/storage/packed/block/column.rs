//! A column: one field with one BSON type. A field that is sometimes an integer and sometimes a double has two.

use std::hash::{Hash, Hasher};

use bson::RawBsonRef;
use bson::spec::ElementType;

/// The index of a column, in a table or in a block.
pub(super) type ColumnIndex = u32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Column {
    /// The column of the embedded document that holds the field. `None` at the root.
    pub(super) parent: Option<ColumnIndex>,
    pub(super) key: Box<str>,
    pub(super) kind: ElementType,
    pub(super) content: Content,
}

/// What a column's 64-bit cells mean.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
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
    pub(super) fn new(parent: Option<ColumnIndex>, key: &str, kind: ElementType) -> Self {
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
    pub(super) fn whole() -> Self {
        Self { parent: None, key: "".into(), kind: ElementType::EmbeddedDocument, content: Content::Whole }
    }

    pub(super) fn has_cells(&self) -> bool {
        !matches!(self.content, Content::Document | Content::Source)
    }

    pub(super) fn has_dictionary(&self) -> bool {
        matches!(self.content, Content::Dictionary | Content::Whole)
    }
}

/// The cell of a number's BSON bytes.
#[inline]
pub(super) fn number_cell(value: &[u8]) -> Option<i64> {
    match *value {
        [flag @ (0 | 1)] => Some(flag.into()),
        [a, b, c, d] => Some(i32::from_le_bytes([a, b, c, d]).into()),
        _ => value.try_into().ok().map(i64::from_le_bytes),
    }
}

#[inline]
pub(super) fn number_bytes(kind: ElementType) -> usize {
    match kind {
        ElementType::Boolean => 1,
        ElementType::Int32 => 4,
        _ => 8,
    }
}

#[inline]
pub(super) fn number_value(kind: ElementType, cell: i64) -> RawBsonRef<'static> {
    match kind {
        ElementType::Int32 => RawBsonRef::Int32(cell as i32),
        ElementType::Double => RawBsonRef::Double(f64::from_bits(cell as u64)),
        ElementType::DateTime => RawBsonRef::DateTime(bson::DateTime::from_millis(cell)),
        ElementType::Boolean => RawBsonRef::Boolean(cell != 0),
        _ => RawBsonRef::Int64(cell),
    }
}
