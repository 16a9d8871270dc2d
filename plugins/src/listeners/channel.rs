//! `channel`: passes stored samples to another channel of the feed. It only names that channel: the writer does the
//! storing, under the samples' own positions.

use std::sync::Arc;

use async_trait::async_trait;
use bson::RawDocumentBuf;
use hvdf_common::plugin::{Listener, Registry, Setup};
use hvdf_common::{ChannelKey, ChannelName, Outage, TopicName};

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["channel"], build);
}

#[derive(serde::Deserialize)]
struct Config {
    channel: String,
}

fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn Listener>, String> {
    let channel = ChannelName::new(&config.channel).map_err(|error| error.to_string())?;
    let target = ChannelKey { feed: setup.channel().feed.clone(), channel };
    if target == *setup.channel() {
        return Err("a channel cannot pass samples to itself: that is a cycle".into());
    }
    // Deletes reach the target through a topic of its own.
    TopicName::of(&setup.settings().kafka.topic_prefix, &target).map_err(|error| error.to_string())?;
    Ok(Arc::new(Forward(target.channel)))
}

struct Forward(ChannelName);

#[async_trait]
impl Listener for Forward {
    async fn notify(&self, _channel: &ChannelKey, _samples: &[RawDocumentBuf]) -> Result<(), Outage> {
        Err(Outage::new("only a writer that has the samples' positions can pass them to a channel"))
    }

    fn forwards_to(&self) -> Option<&ChannelName> {
        Some(&self.0)
    }
}
