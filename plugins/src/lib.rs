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
pub use storage::reader_of;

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

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::testing::{channel, faults_of};

    fn class(name: &str, config: Value) -> Value {
        json!({"type": format!("com.mongodb.hvdf.{name}"), "config": config})
    }

    #[test]
    fn the_originals_class_names_are_types() {
        let plain = ["Max", "Min", "Count", "Total", "AddToSet"].map(|name| (name, json!({"data.v": true})));
        let operations = plain.into_iter().chain([("GroupCount", json!({"data.v": [1]}))]);
        let operations: Vec<_> =
            operations.map(|(name, config)| class(&format!("rollup.{name}Rollup"), config)).collect();
        let ids = class("oid.SourceTimeDocumentIdFactory", json!({}));
        let rollup = json!({"document_period": 1, "rollup_ops": operations, "id_factory": ids});
        let mut tasks = [
            class("tasks.IndexingTask", json!({"indexes": [{"keys": {"ts": 1}}]})),
            class("tasks.LimitCollectionsTask", json!({"by_count": 1})),
        ];
        tasks.iter_mut().for_each(|task| task["period"] = 1.into());
        let interceptors =
            ["Batching", "Retry"].map(|name| class(&format!("interceptors.{name}Interceptor"), json!({})));
        let built = channel(&json!({
            "time_slicing": class("allocators.PeriodicAllocator", json!({"period": 1})),
            "storage": class("interceptors.RollupStorageInterceptor", rollup),
            "interceptors": interceptors,
            "tasks": tasks,
        }))
        .unwrap();
        let keys: Vec<_> = built.storage.rollup().unwrap().fields.iter().map(|field| field.key.as_str()).collect();
        assert_eq!(keys, ["max", "min", "count", "total", "set", "group_count"]);
        assert_eq!(
            (built.chain.batching().unwrap().target_samples, built.chain.retry().unwrap().max_retries),
            (1000, 5)
        );
        assert_eq!(built.initial_indexes().len(), 2);

        let raw = class(
            "interceptors.RawStorageInterceptor",
            json!({"id_factory": class("oid.HiDefTimeIdFactory", json!({}))}),
        );
        let whole = class("allocators.SingleCollectionAllocator", json!({}));
        assert_eq!(faults_of(json!({"time_slicing": whole, "storage": raw})), [""; 0]);
    }
}
