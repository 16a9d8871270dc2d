//! `batching`: tells the writer how to group a channel's samples. They wait in Kafka's care, so a crash loses none.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::plugin::{Batching, Interceptor, Pacing, Registry, Verdict};
use hvdf_common::{Outage, Period, Sample};

use crate::count::Count;

pub(super) fn register(registry: &mut Registry) {
    let names = ["batching", "com.mongodb.hvdf.interceptors.BatchingInterceptor"];
    registry.register::<dyn Interceptor, Config>(&names, |config, _| Ok(Arc::new(config)));
}

#[derive(serde::Deserialize)]
#[serde(default)]
struct Config {
    /// Samples that fill a batch.
    target_batch_size: Count<1>,
    /// How long a smaller batch waits for more.
    #[serde(deserialize_with = "Period::read_delay")]
    max_batch_age: Duration,
    /// Batches that one writer stores at a time.
    thread_count: Count<1, 1024>,
    /// Batches that may wait before the writer stops fetching.
    max_queued_batches: Count<1>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            target_batch_size: Count(1000),
            max_batch_age: Duration::from_secs(1),
            thread_count: Count(2),
            max_queued_batches: Count(100),
        }
    }
}

impl Interceptor for Config {
    fn intercept(&self, _sample: &Sample) -> Result<Verdict, Outage> {
        Ok(Verdict::Keep)
    }

    fn pacing(&self) -> Option<Pacing> {
        Some(Pacing::Batching(Batching {
            target_samples: self.target_batch_size.get(),
            max_age: self.max_batch_age,
            in_flight: self.thread_count.get(),
            max_queued: self.max_queued_batches.get(),
        }))
    }
}
