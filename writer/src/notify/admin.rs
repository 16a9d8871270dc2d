//! The admin tasks for listener calls that have failed `max_task_failures` times. Each takes `feed` and `channel`, to
//! mean one channel's.

use std::sync::Arc;

use async_trait::async_trait;
use hvdf_common::Context;
use hvdf_common::mongo::FailedCall;
use hvdf_runtime::{AdminTask, ApiError, Params};
use serde_json::{Value, json};

const LISTED: usize = 100;

#[derive(Clone, Copy)]
enum Action {
    List,
    Replay,
    Purge,
}

struct FailedCalls {
    context: Context,
    action: Action,
}

pub(crate) fn admin_tasks(context: &Context) -> Vec<Arc<dyn AdminTask>> {
    [Action::List, Action::Replay, Action::Purge]
        .map(|action| Arc::new(FailedCalls { context: context.clone(), action }) as _)
        .into()
}

#[async_trait]
impl AdminTask for FailedCalls {
    fn name(&self) -> &str {
        match self.action {
            Action::List => "failed-calls",
            Action::Replay => "replay-calls",
            Action::Purge => "purge-calls",
        }
    }

    async fn run(&self, params: &Params) -> Result<Value, ApiError> {
        params.expect_only(&["feed", "channel"])?;
        let context = &self.context;
        let key = match params.get("feed").or(params.get("channel")) {
            Some(_) => Some(context.key(params.require("feed")?, params.require("channel")?)?),
            None => None,
        };
        let calls = context.calls();
        let key = key.as_ref();
        Ok(match self.action {
            Action::List => {
                let oldest: Vec<_> = calls.failed(key, LISTED).await?.iter().map(shown).collect();
                json!({"failed": calls.counts(key).await?.failed, "oldest": oldest})
            }
            Action::Replay => json!({"replayed": calls.replay(key).await?}),
            Action::Purge => json!({"purged": calls.purge(key).await?}),
        })
    }
}

fn shown(call: &FailedCall) -> Value {
    json!({
        "id": call.id.to_hex(),
        "channel": call.channel,
        "listener": serde_json::from_str::<Value>(&call.listener).ok(),
        "samples": call.count,
        "failures": call.failures,
        "error": call.error,
    })
}
