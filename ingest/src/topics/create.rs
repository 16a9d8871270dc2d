//! Makes a channel's topic, under its usual name or, where Kafka takes that for another topic's, its fallback name.
//!
//! Every process must pick the same name. Kafka's controller decides which of two colliding names is first. Whoever
//! makes a topic then looks both names up again, and uses the one that [`TopicNames::by_precedence`] puts first.

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{KafkaFailure, TopicConfig, TopicInfo};
use hvdf_common::{ChannelKey, Outage, TopicName, TopicNames};
use hvdf_runtime::{ApiError, ErrorKind};

use super::Topics;
use super::admin::{Creation, poll_until};

impl Topics {
    pub(super) async fn create(&self, channel: &Channel) -> Result<(TopicName, TopicInfo), ApiError> {
        let names = self.context.topic_names(&channel.key)?;
        self.refuse_if_colliding_channel_is_marked(&channel.key, &names.usual)?;
        self.create_as(&names.usual, channel, None).await
    }

    /// Makes a topic again, with the settings that it had before it was deleted.
    pub(crate) async fn recreate(
        &self,
        name: &TopicName,
        channel: &Channel,
        old: &TopicConfig,
    ) -> Result<(), ApiError> {
        self.forget(&channel.key);
        self.create_as(name, channel, Some(old)).await.map(drop)
    }

    async fn create_as(
        &self,
        first_choice: &TopicName,
        channel: &Channel,
        replaces: Option<&TopicConfig>,
    ) -> Result<(TopicName, TopicInfo), ApiError> {
        let names = self.context.topic_names(&channel.key)?;
        let mut asked_for = first_choice;
        // A refusal is a 503 like any other reason for a missing topic: clients keep their samples, and try again.
        let mut creation = self.admin.create(asked_for, channel, replaces).await.map_err(Outage::from)?;
        if creation == Creation::Collides
            && let Some(fallback) = &names.fallback
        {
            asked_for = fallback;
            creation = self.admin.create(asked_for, channel, replaces).await.map_err(Outage::from)?;
        }
        if creation == Creation::Collides {
            let message = format!(
                "channel {}: Kafka has a topic that differs from {} only in `.` and `_`, and the channel's name is too \
                 long to be escaped",
                channel.key, names.usual
            );
            return Err(ApiError::new(ErrorKind::Conflict, message));
        }
        let (name, info) = self.await_leaders(&names).await.map_err(Outage::from)?;
        if creation != Creation::Made || name != *asked_for {
            self.admin.adopt(&name, channel).await?;
        }
        Ok((name, info))
    }

    /// While a colliding topic is being deleted, one process could be refused the usual name just before another gets
    /// it.
    fn refuse_if_colliding_channel_is_marked(&self, key: &ChannelKey, usual: &TopicName) -> Result<(), ApiError> {
        for entry in self.context.catalog().all().iter().filter(|entry| entry.deleting) {
            if self.context.topic_of(&entry.key).is_ok_and(|other| other.collides_with(usual)) {
                let message =
                    format!("channel {key}: its topic can be made once the change to {} has ended", entry.key);
                return Err(ApiError::new(ErrorKind::Overloaded, message));
            }
        }
        Ok(())
    }

    /// A partition that refuses a producer's first batch and takes its second would break that producer's sequence.
    async fn await_leaders(&self, names: &TopicNames) -> Result<(TopicName, TopicInfo), KafkaFailure> {
        poll_until(&format!("the new topic {} is not ready", names.usual), || async {
            let Some((name, info)) = self.existing(names).await?.into_iter().next() else { return Ok(None) };
            let has_leaders = self.inspector.ends(info.partitions_of(&name)).await.is_ok();
            Ok(has_leaders.then_some((name, info)))
        })
        .await
    }
}
