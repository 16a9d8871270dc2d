//! The types of the `id_factory` slot.

pub(crate) mod source_time_document;
mod time_only;

pub(crate) fn register(registry: &mut hvdf_common::plugin::Registry) {
    time_only::register(registry);
    source_time_document::register(registry);
}
