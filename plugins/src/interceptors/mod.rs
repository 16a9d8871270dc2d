//! The types of the `interceptors` slot.

mod batching;
mod filter;
mod retry;
mod sample_validation;
mod transform;
mod validate;

pub(crate) fn register(registry: &mut hvdf_common::plugin::Registry) {
    batching::register(registry);
    retry::register(registry);
    validate::register(registry);
    transform::register(registry);
    filter::register(registry);
    sample_validation::register(registry);
}
