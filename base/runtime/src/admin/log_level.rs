//! `POST /tasks/log-level?logger=…&level=…`. Without `level`, the logger goes back to its level in the settings.

use async_trait::async_trait;
use serde_json::Value;

use crate::logging::{self, ROOT_LOGGER, parse_level};
use crate::{AdminTask, ApiError, ErrorKind, Params};

pub(super) struct LogLevel;

#[async_trait]
impl AdminTask for LogLevel {
    fn name(&self) -> &str {
        "log-level"
    }

    async fn run(&self, params: &Params) -> Result<Value, ApiError> {
        params.expect_only(&["logger", "level"])?;
        let refuse = |name: &str, fault: &str| ApiError::new(ErrorKind::BadParameter, format!("{name}: {fault}"));
        let logger = logging::logger_name(params.get("logger").unwrap_or(ROOT_LOGGER))
            .map_err(|fault| refuse("logger", fault))?;
        let level = params.get("level").map(parse_level).transpose().map_err(|fault| refuse("level", &fault))?;
        let levels = logging::set_level(logger, level).map_err(|fault| ApiError::new(ErrorKind::Conflict, fault))?;
        Ok(levels.into_iter().map(|(logger, level)| (logger, level.to_string())).collect())
    }
}
