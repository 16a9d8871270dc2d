//! The types of the `tasks` slot.

mod ensure_indexes;
mod limit_slices;

pub(crate) fn register(registry: &mut hvdf_common::plugin::Registry) {
    ensure_indexes::register(registry);
    limit_slices::register(registry);
}
