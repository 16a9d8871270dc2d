//! Changes to a channel as a whole: a new configuration, another number of partitions, and its deletion.

mod configure;
mod cycles;
mod delete;
mod input;
mod mark;
mod occupancy;
mod resize;

pub(crate) use delete::Resumer;
