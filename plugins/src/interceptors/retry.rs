//! `retry`: tells the writer how to pace its first attempts after an outage in a later step.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::plugin::{Interceptor, Pacing, Registry, Retry, Verdict};
use hvdf_common::{Outage, Period, Sample};

use crate::count::Count;

pub(super) fn register(registry: &mut Registry) {
    let names = ["retry", "com.mongodb.hvdf.interceptors.RetryInterceptor"];
    registry.register::<dyn Interceptor, Config>(&names, |config, _| Ok(Arc::new(config)));
}

#[derive(serde::Deserialize)]
#[serde(default)]
struct Config {
    /// Attempts at this pace, before exponential backoff takes over.
    max_retries: Count<0>,
    /// The wait before each of them.
    #[serde(deserialize_with = "Period::read_delay")]
    retry_period: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self { max_retries: Count(5), retry_period: Duration::from_secs(3) }
    }
}

impl Interceptor for Config {
    fn intercept(&self, _sample: &Sample) -> Result<Verdict, Outage> {
        Ok(Verdict::Keep)
    }

    fn pacing(&self) -> Option<Pacing> {
        Some(Pacing::Retry(Retry { max_retries: self.max_retries.0, period: self.retry_period }))
    }
}
