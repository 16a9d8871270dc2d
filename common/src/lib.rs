//! What the hvdf services share: names, samples, channel configuration, the plugin traits, and the records that hvdf
//! keeps in Kafka and MongoDB.

pub mod backoff;
mod cache;
pub mod channel;
mod context;
pub mod criteria;
mod equality;
pub mod failpoint;
mod field;
mod health;
pub mod kafka;
pub mod mongo;
mod names;
mod noticed;
mod number;
mod outage;
mod period;
pub mod plugin;
mod position;
pub mod record;
mod sample;
mod slice_id;
mod slice_map;
mod topic;

pub use cache::prefetch;
pub use context::Context;
pub use equality::{append_equality_key, equality_key};
pub use field::field;
pub use hvdf_formats::Timestamp;
pub use names::{ChannelKey, ChannelName, FeedName, NameError, PoolName};
pub use noticed::{Noticed, TimeField};
pub use number::Number;
pub use outage::{Outage, catch_panic, panic_message};
pub use period::Period;
pub use position::{PartitionId, Position, TopicId};
pub use sample::{BOOKKEEPING_FIELD, Refusal, Sample, read_limits, time_id, time_of_id};
pub use slice_id::{Generation, SliceId, SliceName};
pub use slice_map::{ReaderOf, SliceMap, SlicePart};
pub use topic::{TopicName, TopicNames};
