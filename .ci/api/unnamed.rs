//! Types that the crate does not export, and that a program still reaches through a field, a result or `Default`.

use crate::*;

fn chain(channel: Channel) {
    let chain = channel.chain;
    implements!(let chain: Default + Send + Sync + Unpin);
    let _: Option<Batching> = chain.batching();
    let _: Option<Retry> = chain.retry();
    let _: bool = chain.is_empty();
    let _: usize = chain.steps_before_batching();
    for result in [chain.run(any::<Vec<Sample>>()), chain.run_before_batching(any::<Vec<Sample>>())] {
        match result {
            Ok(passed) => {
                implements!(let passed: Debug + Default + AutoTraits);
                let _: Vec<Sample> = passed.kept;
                let _: Vec<Refusal> = passed.refused;
                let _: usize = passed.filtered;
            }
            Err(failure) => {
                implements!(let failure: Debug + AutoTraits);
                let _: Outage = failure.outage;
                let _: Option<Retry> = failure.retry;
            }
        }
    }
}

fn listeners_and_tasks(channel: Channel) {
    for listener in channel.listeners {
        implements!(let listener: Send + Sync + Unpin);
        let _: serde_json::Value = listener.spec;
        let _: Arc<dyn Listener> = listener.listener;
    }
    for task in channel.tasks {
        implements!(let task: Send + Sync + Unpin);
        let _: String = task.name;
        let _: serde_json::Value = task.spec;
        let _: Period = task.period;
        let _: Arc<dyn Task> = task.task;
    }
}

fn pool_name(channel: Channel) {
    let pool = channel.pool;
    implements!(let pool: Debug + Clone + Eq + Hash + Ord + Default + Display + AutoTraits);
    let _: String = pool.group(any::<&str>());
    let _: &str = pool.as_str();
}

fn topic_options(channel: Channel) {
    let topic = channel.topic;
    implements!(let topic: Debug + Copy + Default + Eq + DeserializeOwned + AutoTraits);
    let _: Option<u32> = topic.partitions;
    let _: Option<Period> = topic.retention;
}

fn name_error() {
    let errors = [FeedName::new("").err(), ChannelName::new("").err(), ChannelKey::parse("").err()];
    for error in errors.into_iter().flatten() {
        implements!(let error: Clone + std::error::Error + Into<ApiError> + AutoTraits);
    }
}

fn timestamp_error() {
    let Err(fault) = Timestamp::new(0) else { return };
    implements!(let fault: Clone + Eq + std::error::Error + AutoTraits);
    let kind = fault.kind();
    implements!(let kind: Copy + Debug + Eq + AutoTraits);
}

fn service(settings: &Settings) -> anyhow::Result<Routers> {
    /// The default of the type that `Routers::new` takes.
    fn default_service<S: Default>(_: fn(S, &Settings) -> anyhow::Result<Routers>) -> S {
        S::default()
    }
    let mut service = default_service(Routers::new);
    implements!(let service: Send + Unpin);
    service.router = any::<Router>();
    service.health = any::<Vec<Arc<dyn HealthCheck>>>();
    service.tasks = any::<Vec<Arc<dyn AdminTask>>>();
    service.stop = any::<BoxFuture<'static, ()>>();
    Routers::new(service.merge(Default::default()), settings)
}

/// No public item gives the argument, so only the method's name can be used.
fn slice_through() {
    let _ = Slice::through;
}
