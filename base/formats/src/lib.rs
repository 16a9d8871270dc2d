//! Samples as bytes: JSON, CSV and line protocol to BSON, and BSON back to JSON.
//!
//! Whatever this crate accepts, MongoDB can store, and what it writes it reads back with the same values.
//! Input that could mean two things is refused, with the option that settles it.

mod compression;
mod element;
mod fault;
pub mod json;
mod line_protocol;
mod options;
mod parsed;
mod reading;
pub mod stream;
pub mod table;
pub mod text;
pub mod time;

pub use compression::decompress;
pub use fault::{Fault, FaultKind};
pub use options::{Format, Limits, ReadOptions};
pub use parsed::{Parsed, ParsedSample, Reject};
pub use reading::{SampleReader, read_samples};
pub use time::timestamp::Timestamp;
