//! MongoDB: the feeds' slices, and hvdf's metadata beside them. Each file has one kind of document.
//!
//! Metadata is found by `_id` or by a range of it, so that correctness never rests on an index having been made.

mod calls;
mod catalog;
mod catalog_cache;
mod claims;
mod client;
mod dead_letters;
mod errors;
mod expiry;
mod progress;
mod reports;
mod slice;
mod slices;
mod task_runs;
mod time_limit;

pub use calls::{Call, CallCounts, CallLease, Calls, FailedCall};
pub use catalog::{CatalogEntry, Loss};
pub use catalog_cache::CatalogCache;
pub use client::MongoDb;
pub use dead_letters::DeadLetter;
pub use errors::{WriteError, error_code};
pub use expiry::Expiry;
pub use progress::ProgressMove;
pub use reports::{ChannelReport, WriterReport};
pub use slice::{Slice, Written};
pub use slices::SliceToWrite;
pub use task_runs::{TaskResult, TaskRun};
