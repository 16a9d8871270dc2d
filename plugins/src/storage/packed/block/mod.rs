//! The block: many samples in one document, as compressed columns. `docs/packed.md` has the format.
//!
//! Samples become a [`Table`], some of its rows become a block, and a [`Block`] gives single columns or rows back. A
//! sample that is rebuilt has exactly the bytes that it had. Nothing here does I/O or uses hvdf-common, so
//! `fuzz/` compiles this folder by itself. That is also why its tests are beside it, in `block_tests.rs`.

mod column;
mod decode;
mod element;
mod encode;
mod field;
mod numbers;
mod rebuild;
mod split;
mod table;

pub(crate) use self::decode::Block;
pub(crate) use self::field::FieldValues;
pub(crate) use self::numbers::Codec;
pub(crate) use self::table::{Row, Table};

const VERSION: i32 = 1;

/// A block's samples have at most this many bytes as BSON, unless it has only one.
pub(crate) const MAX_BLOCK_BYTES: usize = 2 << 20;
/// The least that a sample has as BSON: its id and its time.
const MIN_SAMPLE_BYTES: usize = 34;
const MAX_SAMPLE_BYTES: usize = 16 << 20;

/// What is wrong with a stored block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Damage(pub(crate) String);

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
