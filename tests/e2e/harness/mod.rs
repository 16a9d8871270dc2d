//! What the end-to-end tests and the benchmark stand on. Everything blocks, and panics where it fails.
//!
//! ```ignore
//! #[test]
//! fn a_sample_comes_back() {
//!     let bed = Bed::new();
//!     let server = bed.server();
//!     server.put(&bed.path("cpu/config"), "{collection_period: 1000}").expect(204);
//!     server.post(&bed.path("cpu/data"), json!({"ts": 1})).expect(200);
//!     bed.producer().send(&bed.topic("cpu"), r#"{"ts": 2}"#);
//!     bed.await_count("cpu", 2);
//!     assert_eq!(server.get(&bed.path("cpu/data")).expect(200).json()[0]["ts"], 2);
//! }
//! ```
//!
//! | for | see |
//! | --- | --- |
//! | a test's own feed, topics and metadata | [`Bed`] |
//! | commands, settings, signals, logs | [`Bed::command`], [`Hvdf`] |
//! | requests | [`Http`], which an [`Hvdf`] dereferences to, and [`Reply`] |
//! | Kafka and MongoDB without hvdf | `kafka.rs` and `mongo.rs`, as methods of [`Bed`] |
//! | services to kill or to configure | [`Services`] |
//! | a network that fails | [`Services::with_proxied_kafka`], [`Services::with_proxied_mongo`], [`Proxy`] |
//! | a writer or a packer that is killed or frozen at an exact step | [`Bed::stop_writer_at`], [`Packers`] |
//! | waiting | [`eventually`], [`eventually_eq`] |

mod bed;
mod failpoints;
mod http;
mod hvdf;
mod kafka;
mod mongo;
mod packers;
mod proxy;
mod services;
mod telegraf;
mod wire;

use std::fmt::Debug;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub(crate) use hvdf_local::{Signal, free_port};
pub(crate) use serde_json::{Value, json};

pub(crate) use self::bed::Bed;
pub(crate) use self::failpoints::Stop;
pub(crate) use self::http::{Call, Http, Reply, encode};
pub(crate) use self::hvdf::{Hvdf, Launch, Output};
pub(crate) use self::kafka::Record;
pub(crate) use self::mongo::find_all;
pub(crate) use self::packers::{PackerStep, Packers};
pub(crate) use self::proxy::{ConnectionFate, Proxy};
pub(crate) use self::services::{Services, scratch_dir};
pub(crate) use self::telegraf::{Telegraf, TelegrafOutput};

/// How long a wait may take. It is far above what a pass needs, because tests share a small machine.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Runs a future of the MongoDB driver or of Kafka's admin client.
pub(crate) fn block_on<F: IntoFuture>(future: F) -> F::Output {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(async { future.await })
}

/// Polls until `probe` gives a value. `what` completes "timed out waiting for".
#[track_caller]
pub(crate) fn eventually<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    poll_for(DEADLINE, probe).unwrap_or_else(|| panic!("timed out waiting for {what}"))
}

/// Polls until `probe` gives `expected`, and shows the last value if it never does.
#[track_caller]
pub(crate) fn eventually_eq<T: PartialEq<E> + Debug, E: Debug>(what: &str, expected: E, mut probe: impl FnMut() -> T) {
    if poll_for(DEADLINE, || (probe() == expected).then_some(())).is_none() {
        assert_eq!(probe(), expected, "timed out waiting for {what}");
    }
}

/// Polls until `probe` gives a value or `timeout` has passed.
pub(crate) fn poll_for<T>(timeout: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        match probe() {
            None if started.elapsed() < timeout => std::thread::sleep(POLL_INTERVAL),
            outcome => return outcome,
        }
    }
}
