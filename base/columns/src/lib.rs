//! Samples as columns. `docs/packed.md` has the formats.
//!
//! Samples become the rows of a [`Table`], an [`Encoder`] makes a block of some rows, and a [`Block`] gives single
//! columns or rows back. A sample that is rebuilt has exactly the bytes that it had. Blocks travel through Kafka in a
//! [`record`], and rest in packed slices. Nothing here does I/O.

mod block;
mod column;
mod element;
pub mod record;
mod stream;
mod table;
mod values;

use std::fmt;

pub use self::block::{Block, FieldValues, Outline, Slot};
pub use self::column::number_value;
pub use self::stream::Codec;
pub use self::table::{EncodedBlock, Encoder, Row, Table, TableField};
pub use self::values::Values;

/// The format of the blocks that are written. Every earlier one is read too.
const VERSION: i32 = 2;

/// A block's samples have at most this many bytes as BSON, unless it has only one.
pub const MAX_BLOCK_BYTES: usize = 2 << 20;
/// The least that a sample has as BSON: its id and its time.
const MIN_SAMPLE_BYTES: usize = 34;
const MAX_SAMPLE_BYTES: usize = 16 << 20;
/// A sample whose documents nest more deeply is kept whole.
const MAX_DEPTH: usize = 32;

/// What is wrong with a block or a record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Damage(pub String);

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<&str> for Damage {
    fn from(what: &str) -> Self {
        Self(what.to_owned())
    }
}

impl From<bson::error::Error> for Damage {
    fn from(error: bson::error::Error) -> Self {
        Self(error.to_string())
    }
}
