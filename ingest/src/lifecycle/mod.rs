//! Changes to a channel as a whole: a new configuration, a conversion, another number of partitions, and its deletion.
//! Also the defaults that a new channel starts with.

mod configure;
mod convert;
mod cycles;
mod defaults;
mod delete;
mod input;
mod mark;
mod occupancy;
mod resize;

pub(crate) use delete::Resumer;
