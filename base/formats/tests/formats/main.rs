//! The readers and writers, through the crate's public items.

mod clocks;
mod compression;
mod defaults;
mod envelopes;
mod invariants;
mod json;
mod line_protocol;
mod other_time;
mod properties;
mod shapes;
mod support;
mod table;
mod table_layouts;
mod time;
mod unreadable;
mod versions;
