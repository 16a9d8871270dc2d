//! From Kafka into each partition's inbox.
//!
//! One consumer is the group's member, and another does the fetching. So a writer that cannot store keeps its place in
//! the group without any care, and a partition can be stopped and started at any offset, whatever the group is doing.

mod discover;
mod fetch;
mod group;
mod inbox;
mod survey;

pub(crate) use discover::discover;
pub(crate) use fetch::Fetching;
pub(crate) use group::{Change, Group};
pub(crate) use inbox::{Inbox, Record, Waiting};
pub(crate) use survey::Survey;
