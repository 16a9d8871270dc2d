//! The configuration of `rollup`. No two operations may put their results in one place.

use std::sync::Arc;

use hvdf_common::Period;
use hvdf_common::plugin::{IdShape, RollupField, RollupOp, RollupShape, Setup, Storage};
use serde_json::Value;

use super::Rollup;
use super::fold::Field;
use crate::path::{FieldPath, is_storable_key};
use crate::storage::{Compression, compression_options, id_factory};

/// Counted as pairs of an operation and a path.
const MAX_RESULTS: usize = 4096;

#[derive(serde::Deserialize)]
pub(super) struct Config {
    /// The time that one document summarises.
    document_period: Period,
    rollup_ops: Vec<Value>,
    /// `source_time_document`, the default, is the only one that fits.
    id_factory: Option<Value>,
    /// The block compressor of new slices.
    compression: Option<Compression>,
}

pub(super) fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn Storage>, String> {
    let mut fields = Vec::new();
    if config.rollup_ops.is_empty() {
        setup.at("rollup_ops").refuse("needs at least one operation");
    }
    for (index, spec) in config.rollup_ops.iter().enumerate() {
        let at = setup.at("rollup_ops").at(index);
        if let Some(Err(fault)) = at.build(spec).map(|operation| add_operation(&mut fields, &operation)) {
            at.at("config").refuse(fault);
        }
    }
    let ids = id_factory(setup, config.id_factory, "source_time_document")?;
    if ids.shape() != IdShape::SourceTime {
        let fault = "a rollup is found by its source and the start of its period, so it needs source_time_document";
        setup.at("id_factory").refuse(format!("{fault}, and cannot work with {}", ids.layout()));
    }
    let results = fields.iter().flat_map(|field| {
        let result = |key: &str| RollupField { path: field.path.to_string(), key: key.to_owned() };
        field.operations.iter().map(move |operation| result(operation.key()))
    });
    let shape = RollupShape { period: config.document_period, fields: results.collect() };
    let options = compression_options(config.compression);
    Ok(Arc::new(Rollup {
        shape,
        fields,
        ids,
        options,
        write_lock: Default::default(),
        document_bytes: Default::default(),
    }))
}

pub(super) fn add_operation(fields: &mut Vec<Field>, operation: &Arc<dyn RollupOp>) -> Result<(), String> {
    let (key, paths) = (operation.key(), operation.paths());
    if !is_storable_key(key) || key.is_empty() || key.contains('.') {
        return Err(format!("the operation's key {key:?} cannot name a field"));
    }
    if paths.is_empty() {
        return Err(r#"names no field, as {"data.v": true} would"#.into());
    }
    if fields.iter().map(|field| field.operations.len()).sum::<usize>() + paths.len() > MAX_RESULTS {
        return Err(format!("a rollup has at most {MAX_RESULTS} pairs of an operation and a field"));
    }
    for path in paths {
        let path = FieldPath::to_summarise(&path)?;
        let has_key = |field: &Field| field.operations.iter().any(|other| other.key() == key);
        if let Some(other) = fields.iter().find(|field| field.path.overlaps(&path) && has_key(field)) {
            return Err(format!("the {key} of {path} and the {key} of {} would stand in one place", other.path));
        }
        match fields.iter_mut().find(|field| field.path == path) {
            Some(field) => field.operations.push(operation.clone()),
            None => fields.push(Field { path, operations: vec![operation.clone()] }),
        }
    }
    Ok(())
}
