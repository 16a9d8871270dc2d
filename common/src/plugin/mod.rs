//! A trait for each slot of a channel's configuration, and the registry that turns a `type` into a plugin.
//!
//! The built-in plugins use these same traits. No plugin commits anything: returning `Ok` is all it can do towards an
//! acknowledgement.

mod columns;
mod deletion;
mod ids;
mod interceptor;
mod listener;
pub mod read;
mod registry;
mod rollup;
mod setup;
mod slicing;
mod storage;
mod task;

pub use columns::{BatchField, ColumnBatch};
pub use deletion::RangeDeletion;
pub use ids::{IdFactory, IdShape};
pub use interceptor::{Batching, Interceptor, Pacing, Retry, Verdict};
pub use listener::Listener;
pub use registry::{Registry, Slot};
pub use rollup::*;
pub(crate) use setup::Findings;
#[doc(hidden)]
pub use setup::Violation;
pub use setup::{NoConfig, Setup};
pub use slicing::Slicing;
pub use storage::{Refusals, RollupField, RollupShape, Storage, Upkeep};
pub use task::{Task, TaskContext};
