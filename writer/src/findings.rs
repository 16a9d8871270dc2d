//! What the writer has found wrong with Kafka and with its channels' topics. Its reports carry that to the state.

use std::collections::BTreeMap;

use hvdf_common::ChannelKey;

#[derive(Default)]
pub(crate) struct Findings {
    /// What keeps the writer from reading any topic.
    pub(crate) problem: Option<String>,
    /// Only those channels of which there is something to say.
    pub(crate) channels: BTreeMap<ChannelKey, TopicFindings>,
}

#[derive(Default)]
pub(crate) struct TopicFindings {
    /// These need an operator.
    pub(crate) problems: Vec<String>,
    /// These put samples at risk.
    pub(crate) warnings: Vec<String>,
}

impl TopicFindings {
    pub(crate) fn is_empty(&self) -> bool {
        self.problems.is_empty() && self.warnings.is_empty()
    }
}
