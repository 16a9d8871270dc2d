//! The built-in plugins. Each is one file or folder with a `register` function, and uses only what a plugin of one's
//! own can use.

mod count;
mod deep_stack;
mod excerpt;
mod expression;
mod ids;
mod interceptors;
mod listeners;
mod number;
mod path;
mod rollup_ops;
mod slicing;
mod storage;
mod tasks;
#[cfg(test)]
mod testing;

use hvdf_common::plugin::Registry;

/// A registry of every built-in plugin, under its short name and the name of its class in the original HVDF.
pub fn builtins() -> Registry {
    let mut registry = Registry::default();
    slicing::register(&mut registry);
    ids::register(&mut registry);
    storage::register(&mut registry);
    rollup_ops::register(&mut registry);
    interceptors::register(&mut registry);
    listeners::register(&mut registry);
    tasks::register(&mut registry);
    registry
}
