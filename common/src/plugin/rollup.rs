//! The `rollup_ops` slot: how the values of a field become part of a summary.

pub trait RollupOp: Send + Sync {}
