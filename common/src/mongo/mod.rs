//! MongoDB: the feeds' slices, and hvdf's metadata beside them. Each file has one kind of document.
//!
//! Metadata is found by `_id` or by a range of it, so that correctness never rests on an index having been made.

mod calls;
mod catalog;
mod catalog_cache;
mod claims;
mod client;
mod conversion;
mod dead_letters;
mod defaults;
mod deleted_ids;
mod errors;
mod expiry;
mod input_topic;
mod notes;
mod progress;
mod range_deletes;
mod read_rules;
mod reports;
mod schemas;
mod slice;
mod slices;
mod task_runs;
mod time_limit;

pub use calls::{Call, CallCounts, CallLease, Calls, FailedCall};
pub use catalog::{CatalogEntry, Loss};
pub use catalog_cache::CatalogCache;
pub use client::MongoDb;
pub use conversion::{Conversion, CopyProgress, Home};
pub use dead_letters::{DeadLetter, DirectRecord};
pub use errors::{WriteError, error_code};
pub use expiry::Expiry;
pub use input_topic::InputTopic;
pub(crate) use notes::NoteKind;
pub use notes::{Note, Notes};
pub use progress::ProgressMove;
pub use range_deletes::{Conditions, CutPoint, EndedDelete, RangeDelete};
pub use read_rules::{ReadRules, RuleHistory};
pub use reports::{ChannelReport, WriterReport};
pub use schemas::SchemaText;
pub use slice::{Slice, Written};
pub use slices::SliceToWrite;
pub use task_runs::{MAINTENANCE, TaskResult, TaskRun};
