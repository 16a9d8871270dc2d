//! The types of the `time_slicing` slot.

mod no_slicing;
mod periodic;

pub(crate) fn register(registry: &mut hvdf_common::plugin::Registry) {
    no_slicing::register(registry);
    periodic::register(registry);
}
