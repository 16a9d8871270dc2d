//! MongoDB's line in ingest's health. Once the configurations are in memory, ingest stays ready without it.

use async_trait::async_trait;
use hvdf_common::Context;
use hvdf_runtime::HealthCheck;

pub(crate) struct DatabaseCheck(pub(crate) Context);

#[async_trait]
impl HealthCheck for DatabaseCheck {
    fn name(&self) -> &str {
        "database"
    }

    async fn check(&self) -> Result<(), String> {
        self.0.database_check().check().await?;
        if self.0.catalog().is_loaded() { Ok(()) } else { Err("the channels' configurations are not read yet".into()) }
    }

    fn affects_readiness(&self) -> bool {
        !self.0.catalog().is_loaded()
    }
}
