//! Which channels of a feed pass their samples to which, through listeners.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use hvdf_common::channel::Channel;
use hvdf_common::{ChannelName, FeedName, Outage};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;

#[derive(Default)]
pub(crate) struct Forwarding(BTreeMap<ChannelName, Vec<ChannelName>>);

impl Ingest {
    pub(crate) async fn forwarding(&self, feed: &FeedName) -> Result<Forwarding, Outage> {
        let mut entries = self.context.mongo().catalog_entries(Some(feed)).await?;
        entries.retain(|entry| entry.config.is_some());
        let built = entries.iter().filter_map(|entry| self.context.channel(entry).ok());
        Ok(Forwarding(built.map(|channel| (channel.key.channel.clone(), targets(&channel))).collect()))
    }

    /// Refuses a configuration whose listeners would bring samples back to its channel.
    pub(super) async fn check_cycles(&self, channel: &Channel) -> Result<(), ApiError> {
        if channel.forwards_to().next().is_none() {
            return Ok(());
        }
        let mut forwarding = self.forwarding(&channel.key.feed).await?;
        forwarding.0.insert(channel.key.channel.clone(), targets(channel));
        let Some(cycle) = forwarding.path(&channel.key.channel, &channel.key.channel) else { return Ok(()) };
        let names: Vec<_> = cycle.into_iter().map(ChannelName::as_str).collect();
        let message = format!("listeners: samples would go round in a cycle: {}", names.join(" -> "));
        Err(ApiError::new(ErrorKind::InvalidConfiguration, message))
    }
}

fn targets(channel: &Channel) -> Vec<ChannelName> {
    channel.forwards_to().cloned().collect()
}

impl Forwarding {
    /// The channels whose samples reach `target`.
    pub(crate) fn sources_of(&self, target: &ChannelName) -> Vec<ChannelName> {
        self.0.keys().filter(|source| self.path(source, target).is_some()).cloned().collect()
    }

    /// The shortest path of at least one step, with both its ends.
    fn path<'a>(&'a self, from: &'a ChannelName, to: &ChannelName) -> Option<Vec<&'a ChannelName>> {
        let (mut paths, mut seen) = (VecDeque::from([vec![from]]), BTreeSet::new());
        while let Some(path) = paths.pop_front() {
            for next in self.0.get(*path.last()?).into_iter().flatten().filter(|next| seen.insert(*next)) {
                let longer = [&path[..], &[next]].concat();
                if next == to {
                    return Some(longer);
                }
                paths.push_back(longer);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> ChannelName {
        ChannelName::new(text).unwrap()
    }

    #[test]
    fn a_path_is_found_past_other_cycles_and_a_diamond_is_no_cycle() {
        let edges = [("a", "b c"), ("b", "d"), ("c", "d"), ("d", "e"), ("e", "d")];
        let forwarding = Forwarding(edges.map(|(from, to)| (name(from), to.split(' ').map(name).collect())).into());
        assert_eq!(forwarding.path(&name("a"), &name("a")), None);
        assert_eq!(forwarding.path(&name("d"), &name("d")), Some(vec![&name("d"), &name("e"), &name("d")]));
        assert_eq!(forwarding.sources_of(&name("b")), [name("a")]);
    }
}
