//! The public interface of the released `hvdf` crate, as a program that must keep compiling. It is never run.
//!
//! Each type and trait has a module, with a line for each field, variant, method and trait implementation. The lines
//! come from rustdoc's JSON for the release, followed through the re-exports of the inner crates.
//!
//! An error here means that a change would break someone's program: mend the change, not this listing. When you make
//! a release, add lines for its new items.

#![allow(dead_code, clippy::all, reason = "a listing of signatures, which only has to compile")]

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::process::ExitCode;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hvdf::axum::Router;
use hvdf::axum::body::Bytes;
use hvdf::axum::extract::FromRequestParts;
use hvdf::axum::http::StatusCode;
use hvdf::axum::response::IntoResponse;
use hvdf::bson::oid::ObjectId;
use hvdf::bson::{Bson, Document, RawBson, RawBsonRef, RawDocument, RawDocumentBuf};
use hvdf::mongodb::{Collection, Database};
use hvdf::plugin::{
    Batching, IdFactory, IdShape, Interceptor, Listener, NoConfig, Pacing, Refusals, Registry, Retry, RollupField,
    RollupOp, RollupPaths, RollupShape, Setup, Slicing, Slot, Storage, Summary, Task, TaskContext, Verdict, Violation,
};
use hvdf::settings::{
    Access, Ack, AsyncService, Auth, ChannelService, Http, Ingest, Kafka, Limits, Listeners, Loaded, Logging, Mongodb,
    Query, Services, SettingsError, Sources, StoreAddress, Tls, Token, Writer,
};
use hvdf::{
    AdminTask, ApiError, App, Channel, ChannelKey, ChannelName, Delete, ErrorKind, FeedName, HealthCheck, Outage,
    Params, PartitionId, Period, Position, Refusal, Role, Routers, Sample, Settings, Slice, SliceId, Timestamp,
    TopicId, WriteError, Written, anyhow, async_trait, bson, clap, mongodb, serde_json,
};
use serde::de::DeserializeOwned;
use serde::{Deserializer, Serialize};
use tokio::task::JoinError;

/// Compiles only if a type has these traits: `implements!(Sample: Debug + Clone)`, or with `let`, a value's type.
macro_rules! implements {
    (let $value:ident: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>(_: &T) {}
        check(&$value);
    }};
    ($type:ty: $($bounds:tt)+) => {{
        fn check<T: ?Sized + $($bounds)+>() {}
        check::<$type>();
    }};
}

#[rustfmt::skip]
mod plugin;
#[rustfmt::skip]
mod root;
#[rustfmt::skip]
mod settings;
mod unnamed;

/// The traits that the compiler implements by itself.
trait AutoTraits: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {}
impl<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe> AutoTraits for T {}

/// A value of whatever type its place needs.
fn any<T>() -> T {
    unreachable!("the listing is never run")
}

/// These two have a second path.
const _: fn(Role, Settings) -> (hvdf::settings::Role, hvdf::settings::Settings) = |role, settings| (role, settings);
