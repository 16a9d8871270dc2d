//! The readers and writers, through the crate's public items.

mod compression;
mod invariants;
mod json;
mod line_protocol;
mod properties;
mod shapes;
mod support;
mod table;
mod time;
