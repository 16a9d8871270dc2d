//! The writer's own lines in `/healthcheck`. Neither bears on readiness: a restart would mend nothing.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hvdf_runtime::HealthCheck;

use crate::report::channel_reports;
use crate::writer::Writer;

/// How long a loss keeps the writer unhealthy. The channel's state keeps it for good.
const LOSS_SHOWN: Duration = Duration::from_secs(3600);

/// Fails while some channel's records cannot be stored.
pub(crate) struct Channels(pub(crate) Arc<Writer>);

#[async_trait]
impl HealthCheck for Channels {
    fn name(&self) -> &str {
        "channels"
    }

    async fn check(&self) -> Result<(), String> {
        if let Some(problem) = self.0.problem() {
            return Err(problem);
        }
        let reports = channel_reports(&self.0);
        let mut stalled = reports.iter().filter_map(|report| Some((&report.channel, report.problem.as_ref()?)));
        let Some((channel, problem)) = stalled.next() else { return Ok(()) };
        Err(format!("{} stalled; {channel}: {problem}", 1 + stalled.count()))
    }

    fn affects_readiness(&self) -> bool {
        false
    }
}

/// Fails after Kafka has removed records that were not stored.
pub(crate) struct Retention(pub(crate) Arc<Writer>);

#[async_trait]
impl HealthCheck for Retention {
    fn name(&self) -> &str {
        "retention"
    }

    async fn check(&self) -> Result<(), String> {
        let recent = self.0.last_loss.lock().clone().filter(|(at, _)| at.elapsed() < LOSS_SHOWN);
        recent.map_or(Ok(()), |(_, message)| Err(message))
    }

    fn affects_readiness(&self) -> bool {
        false
    }
}
