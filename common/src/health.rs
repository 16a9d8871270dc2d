//! The health checks of the two dependencies.

use async_trait::async_trait;
use hvdf_runtime::HealthCheck;

use crate::kafka::Inspector;
use crate::mongo::MongoDb;

pub(crate) struct DatabaseCheck(pub(crate) MongoDb);

#[async_trait]
impl HealthCheck for DatabaseCheck {
    fn name(&self) -> &str {
        "database"
    }

    async fn check(&self) -> Result<(), String> {
        let mongo = self.0.clone();
        // Spawned, because the caller may give up on it, and the driver's futures must not be dropped midway.
        let probe = tokio::spawn(async move { mongo.probe().await });
        probe.await.map_err(|error| error.to_string())?.map_err(|outage| outage.to_string())
    }
}

#[async_trait]
impl HealthCheck for Inspector {
    fn name(&self) -> &str {
        "kafka"
    }

    async fn check(&self) -> Result<(), String> {
        self.check_brokers().await.map(drop).map_err(|failure| failure.to_string())
    }
}
