//! The plugin types that a process knows, by slot and name.

use std::any::Any;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{IdFactory, Interceptor, Listener, RollupOp, Setup, Slicing, Storage, Task};

/// A place in a channel's configuration, named by its trait: `dyn Interceptor`, `dyn Storage` and so on.
pub trait Slot: Send + Sync + 'static {
    /// The slot's key in a configuration.
    const KEY: &'static str;
}

impl Slot for dyn Slicing {
    const KEY: &'static str = "time_slicing";
}
impl Slot for dyn Storage {
    const KEY: &'static str = "storage";
}
impl Slot for dyn IdFactory {
    const KEY: &'static str = "id_factory";
}
impl Slot for dyn RollupOp {
    const KEY: &'static str = "rollup_ops";
}
impl Slot for dyn Interceptor {
    const KEY: &'static str = "interceptors";
}
impl Slot for dyn Listener {
    const KEY: &'static str = "listeners";
}
impl Slot for dyn Task {
    const KEY: &'static str = "tasks";
}

/// Reports to the [`Setup`] why it answers `None`.
pub(super) type Factory<S> = Box<dyn Fn(&Value, &Setup<'_>) -> Option<Arc<S>> + Send + Sync>;

struct Entry {
    slot: &'static str,
    names: Vec<String>,
    factory: Box<dyn Any + Send + Sync>,
}

#[derive(Default)]
pub struct Registry {
    entries: Vec<Entry>,
}

impl Registry {
    /// Adds a type to the slot `S` under `names`, of which the first is the one that messages list. It takes the place
    /// of an earlier type of the same name.
    ///
    /// The plugin's `config` is read into `C`. Keys that `C` does not have are refused on PUT, and are a warning in a
    /// stored configuration, so `C` should not deny them itself.
    pub fn register<S: Slot + ?Sized, C: DeserializeOwned>(
        &mut self,
        names: &[&str],
        build: impl Fn(C, &Setup<'_>) -> Result<Arc<S>, String> + Send + Sync + 'static,
    ) -> &mut Self {
        let factory: Factory<S> = Box::new(move |config, setup| {
            let config = setup.read(config)?;
            build(config, setup).map_err(|message| setup.refuse(message)).ok()
        });
        let names = names.iter().map(|name| (*name).to_owned()).collect();
        self.entries.push(Entry { slot: S::KEY, names, factory: Box::new(factory) });
        self
    }

    pub(super) fn factory<S: Slot + ?Sized>(&self, name: &str) -> Option<&Factory<S>> {
        self.named(name).find_map(|entry| entry.factory.downcast_ref())
    }

    /// The slot that has a type of this name.
    pub(super) fn slot_of(&self, name: &str) -> Option<&'static str> {
        self.named(name).next().map(|entry| entry.slot)
    }

    pub(super) fn types<S: Slot + ?Sized>(&self) -> Vec<&str> {
        let in_slot = self.entries.iter().filter(|entry| entry.slot == S::KEY);
        in_slot.filter_map(|entry| entry.names.first().map(String::as_str)).collect()
    }

    fn named(&self, name: &str) -> impl Iterator<Item = &Entry> {
        self.entries.iter().rev().filter(move |entry| entry.names.iter().any(|known| known == name))
    }
}
