//! Builds channels and samples for unit tests. Nothing here connects to anything.

use std::sync::{Arc, LazyLock};

use bson::{Document, doc};
use hvdf_common::channel::{Channel, ConfigError};
use hvdf_common::{ChannelKey, Context, Position, Sample, Timestamp, time_id};
use serde_json::{Value, json};

/// The runtime is never driven again, so the driver's monitor does not run.
pub(crate) static CONTEXT: LazyLock<Context> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(Context::new(Arc::default(), Arc::new(crate::builtins()))).unwrap()
});

pub(crate) fn key() -> ChannelKey {
    ChannelKey::new("feed", "channel").unwrap()
}

pub(crate) fn channel(config: &Value) -> Result<Channel, ConfigError> {
    CONTEXT.check_config(&key(), config)
}

pub(crate) fn faults_of(config: Value) -> Vec<String> {
    channel(&config).err().map(|error| error.messages()).unwrap_or_default()
}

pub(crate) fn sample(ts_ms: i64, content: Document, position: Position) -> Sample {
    let mut whole = doc! {"_id": time_id(Timestamp::new(ts_ms).unwrap(), rand::random()), "ts": ts_ms};
    whole.extend(content);
    Sample::new(whole.to_vec().unwrap().into(), position).unwrap()
}

#[derive(Debug, PartialEq)]
pub(crate) enum Outcome {
    /// Without `_id` and `ts`.
    Kept(Document),
    Filtered,
    Refused(Vec<String>),
}

impl Outcome {
    pub(crate) fn refused(reasons: &[&str]) -> Self {
        Self::Refused(reasons.iter().map(|reason| (*reason).to_owned()).collect())
    }
}

/// What one interceptor makes of a sample.
pub(crate) fn intercept(kind: &str, config: Value, content: Document) -> Outcome {
    let chain = channel(&json!({"interceptors": [{"type": kind, "config": config}]})).unwrap().chain;
    let mut passed = chain.run(vec![sample(0, content, Position::default())]).unwrap();
    match (passed.kept.pop(), passed.refused.pop()) {
        (Some(kept), _) => Outcome::Kept(Document::try_from(kept.document()).unwrap().into_iter().skip(2).collect()),
        (_, Some(refusal)) => Outcome::Refused(refusal.reasons),
        _ => Outcome::Filtered,
    }
}
