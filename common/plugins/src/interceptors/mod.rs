//! The types of the `interceptors` slot.

mod batching;
mod retry;

pub(crate) fn register(registry: &mut hvdf_common::plugin::Registry) {
    batching::register(registry);
    retry::register(registry);
}
