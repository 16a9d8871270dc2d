//! hvdf as a library: the whole command line with plugins of your own, or its routes inside your own server.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     let mut app = hvdf::App::new();
//!     // app.registry().register(…) adds a plugin.
//!     app.command(hvdf::clap::Command::new("hello").about("Greets"), |_| Ok(println!("hello")));
//!     app.run()
//! }
//! ```
//!
//! [`App::routers`] gives the routes to another axum application.
//!
//! # What is stable
//!
//! The Rust interface is what this crate exports, and a program that compiles against one release compiles against the
//! next. The `hvdf-*` crates behind it are internal and change freely, so do not depend on them.
//!
//! Items that are hidden from these pages are old names, or were exported by accident. They keep working, but new
//! programs should not use them.

mod app;
mod cli;
mod dev;
mod import;
mod openapi;
mod simulator;

pub use app::App;
pub use async_trait::async_trait;
pub use hvdf_common::channel::Channel;
pub use hvdf_common::mongo::{Slice, WriteError, Written};
pub use hvdf_common::record::Delete;
pub use hvdf_common::{
    ChannelKey, ChannelName, FeedName, Outage, PartitionId, Period, Position, Refusal, Sample, SliceId, Timestamp,
    TopicId, plugin,
};
pub use hvdf_runtime::settings::{self, Role, Settings};
pub use hvdf_runtime::{AdminTask, ApiError, ErrorKind, HealthCheck, Params, Routers};
pub use {anyhow, axum, bson, clap, mongodb, serde_json};
