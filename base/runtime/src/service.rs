//! What a service hands to the process that runs it.

use std::sync::Arc;

use async_trait::async_trait;
use axum::Router;
use futures_util::future::BoxFuture;

use crate::{ApiError, Params};

/// One line of `/healthcheck`.
#[async_trait]
pub trait HealthCheck: Send + Sync + 'static {
    /// The line's name, such as `database`. Checks of one name share a line, which is healthy when all of them are.
    fn name(&self) -> &str;

    /// Says what is wrong, if anything. It runs to its end on a task of its own, also when the answer gave up on it.
    async fn check(&self) -> Result<(), String>;

    /// Whether a failure also fails `/ready`, and so takes the process out of a load balancer.
    fn affects_readiness(&self) -> bool {
        true
    }
}

/// An operator's action: `POST /tasks/NAME` on the admin port.
#[async_trait]
pub trait AdminTask: Send + Sync + 'static {
    /// The last segment of the task's path.
    fn name(&self) -> &str;

    /// Does the work, to its end even if the client leaves. The value is the answer's body.
    async fn run(&self, params: &Params) -> Result<serde_json::Value, ApiError>;
}

/// A running service.
pub struct Service {
    /// Its routes, with full paths and no fallback. The process adds the root path, access checks and limits.
    pub router: Router,
    /// Its dependencies' checks.
    pub health: Vec<Arc<dyn HealthCheck>>,
    /// Its actions for operators.
    pub tasks: Vec<Arc<dyn AdminTask>>,
    /// Flushes and stops it. Awaited after HTTP has drained, and given up on after seven seconds.
    pub stop: BoxFuture<'static, ()>,
}

impl Default for Service {
    fn default() -> Self {
        Self { router: Router::new(), health: Vec::new(), tasks: Vec::new(), stop: Box::pin(async {}) }
    }
}

impl Service {
    /// Both services as one. They stop side by side, so one that hangs cannot keep the other from flushing.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        self.health.extend(other.health);
        self.tasks.extend(other.tasks);
        let stops = futures_util::future::join(self.stop, other.stop);
        Self {
            router: self.router.merge(other.router),
            health: self.health,
            tasks: self.tasks,
            stop: Box::pin(async {
                stops.await;
            }),
        }
    }
}
