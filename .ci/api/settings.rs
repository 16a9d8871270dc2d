//! The items of `hvdf::settings`.

mod access {
    use crate::*;
    fn traits() { implements!(Access: Debug + Clone + Copy + Default + PartialEq + Eq + PartialOrd + Ord + AutoTraits); }
    fn exhaustive(it: Access) { match it { Access::Read | Access::Write | Access::Admin => {} } }
}

mod ack {
    use crate::*;
    fn traits() { implements!(Ack: Debug + Clone + Copy + PartialEq + Eq + AutoTraits); }
    fn exhaustive(it: Ack) { match it { Ack::Queued | Ack::Stored => {} } }
}

mod async_service {
    use crate::*;
    fn traits() { implements!(AsyncService: Debug + Clone + Default + AutoTraits); }
    fn field_database_uri(it: AsyncService) -> Option<String> { it.database_uri }
    fn field_database_name(it: AsyncService) -> Option<String> { it.database_name }
    fn field_service_signature(it: AsyncService) -> Option<String> { it.service_signature }
    fn field_recovery_collection_name(it: AsyncService) -> String { it.recovery_collection_name }
    fn field_persist_rejected_tasks(it: AsyncService) -> bool { it.persist_rejected_tasks }
    fn field_processing_thread_pool_size(it: AsyncService) -> usize { it.processing_thread_pool_size }
    fn field_async_tasks_max_queue_size(it: AsyncService) -> usize { it.async_tasks_max_queue_size }
    fn field_recovery_poll_time(it: AsyncService) -> Option<Duration> { it.recovery_poll_time }
    fn field_failure_recovery_timeout(it: AsyncService) -> Option<Duration> { it.failure_recovery_timeout }
    fn field_max_task_failures(it: AsyncService) -> u32 { it.max_task_failures }
}

mod auth {
    use crate::*;
    fn traits() { implements!(Auth: Debug + Clone + Default + AutoTraits); }
    fn field_tokens(it: Auth) -> Vec<Token> { it.tokens }
    fn field_open(it: Auth) -> bool { it.open }
}

mod channel_service {
    use crate::*;
    fn traits() { implements!(ChannelService: Debug + Clone + Default + AutoTraits); }
    fn field_database_uri(it: ChannelService) -> Option<String> { it.database_uri }
    fn field_database_name(it: ChannelService) -> Option<String> { it.database_name }
    fn field_allow_unconfigured_channels(it: ChannelService) -> bool { it.allow_unconfigured_channels }
    fn field_preload_configured_channels(it: ChannelService) -> bool { it.preload_configured_channels }
    fn field_channel_task_thread_pool_size(it: ChannelService) -> usize { it.channel_task_thread_pool_size }
}

mod http {
    use crate::*;
    fn traits() { implements!(Http: Debug + Clone + Default + AutoTraits); }
    fn field_host(it: Http) -> String { it.host }
    fn field_port(it: Http) -> u16 { it.port }
    fn field_admin_host(it: Http) -> Option<String> { it.admin_host }
    fn field_admin_port(it: Http) -> u16 { it.admin_port }
    fn field_root_path(it: Http) -> String { it.root_path }
    fn field_tls(it: Http) -> Option<Tls> { it.tls }
    fn field_admin_tls(it: Http) -> Option<Tls> { it.admin_tls }
    fn field_allowed_hosts(it: Http) -> Vec<String> { it.allowed_hosts }
}

mod ingest {
    use crate::*;
    fn traits() { implements!(Ingest: Debug + Clone + Default + AutoTraits); }
    fn field_ack(it: Ingest) -> Ack { it.ack }
    fn field_wait_timeout(it: Ingest) -> Duration { it.wait_timeout }
    fn field_in_flight_mib(it: Ingest) -> usize { it.in_flight_mib }
}

mod kafka {
    use crate::*;
    fn traits() { implements!(Kafka: Debug + Clone + Default + AutoTraits); }
    fn field_brokers(it: Kafka) -> String { it.brokers }
    fn field_topic_prefix(it: Kafka) -> String { it.topic_prefix }
    fn field_partitions(it: Kafka) -> u32 { it.partitions }
    fn field_replication(it: Kafka) -> Option<u16> { it.replication }
    fn field_retention(it: Kafka) -> Duration { it.retention }
    fn field_properties(it: Kafka) -> BTreeMap<String, String> { it.properties }
}

mod limits {
    use crate::*;
    fn traits() { implements!(Limits: Debug + Clone + Default + AutoTraits); }
    fn field_body_bytes(it: Limits) -> usize { it.body_bytes }
    fn field_sample_bytes(it: Limits) -> usize { it.sample_bytes }
    fn field_depth(it: Limits) -> usize { it.depth }
    fn field_url_bytes(it: Limits) -> usize { it.url_bytes }
    fn field_samples_per_request(it: Limits) -> usize { it.samples_per_request }
    fn field_channels(it: Limits) -> usize { it.channels }
    fn field_slices_per_request(it: Limits) -> usize { it.slices_per_request }
    fn field_connections(it: Limits) -> usize { it.connections }
    fn field_client_timeout(it: Limits) -> Duration { it.client_timeout }
}

mod listeners {
    use crate::*;
    fn traits() { implements!(Listeners: Debug + Clone + Default + AutoTraits); }
    fn field_webhook_hosts(it: Listeners) -> Vec<String> { it.webhook_hosts }
}

mod loaded {
    use crate::*;
    fn traits() { implements!(Loaded: Debug + AutoTraits); }
    fn field_settings(it: Loaded) -> Settings { it.settings }
    fn field_warnings(it: Loaded) -> Vec<String> { it.warnings }
    fn field_shown(it: Loaded) -> String { it.shown }
}

mod logging {
    use crate::*;
    fn traits() { implements!(Logging: Debug + Clone + Default + AutoTraits); }
}

mod mongodb {
    use crate::*;
    fn traits() { implements!(Mongodb: Debug + Clone + Default + AutoTraits); }
    fn field_default_database_uri(it: Mongodb) -> String { it.default_database_uri }
}

mod query {
    use crate::*;
    fn traits() { implements!(Query: Debug + Clone + Default + AutoTraits); }
    fn field_timeout(it: Query) -> Duration { it.timeout }
}

mod role {
    use crate::*;
    fn traits() { implements!(Role: Debug + Clone + Copy + PartialEq + Eq + Display + AutoTraits); }
    const _: Role = Role::Ingest;
    const _: Role = Role::Writer;
    const _: Role = Role::Query;
    const _: Role = Role::Server;
}

mod services {
    use crate::*;
    fn traits() { implements!(Services: Debug + Clone + Default + AutoTraits); }
    fn field_channel_service(it: Services) -> ChannelService { it.channel_service }
    fn field_async_service(it: Services) -> AsyncService { it.async_service }
}

mod settings {
    use crate::*;
    fn traits() { implements!(Settings: Debug + Clone + Default + AutoTraits); }
    fn field_http(it: Settings) -> Http { it.http }
    fn field_mongodb(it: Settings) -> Mongodb { it.mongodb }
    fn field_kafka(it: Settings) -> Kafka { it.kafka }
    fn field_writer(it: Settings) -> Writer { it.writer }
    fn field_ingest(it: Settings) -> Ingest { it.ingest }
    fn field_query(it: Settings) -> Query { it.query }
    fn field_limits(it: Settings) -> Limits { it.limits }
    fn field_listeners(it: Settings) -> Listeners { it.listeners }
    fn field_services(it: Settings) -> Services { it.services }
    fn field_auth(it: Settings) -> Auth { it.auth }
    fn field_logging(it: Settings) -> Logging { it.logging }
    fn feeds_store(it: &Settings) -> StoreAddress { Settings::feeds_store(it) }
    fn recovery_store(it: &Settings) -> StoreAddress { Settings::recovery_store(it) }
    fn load(role: Role, sources: &Sources) -> Result<Loaded, SettingsError> { Settings::load(role, sources) }
}

mod settings_error {
    use crate::*;
    fn traits() { implements!(SettingsError: Debug + std::error::Error + Display + AutoTraits); }
}

mod sources {
    use crate::*;
    fn traits() { implements!(Sources: Clone + Default + AutoTraits); }
    fn field_defaults(it: Sources) -> Vec<(String, String)> { it.defaults }
    fn field_file(it: Sources) -> Option<PathBuf> { it.file }
    fn field_environment(it: Sources) -> BTreeMap<String, String> { it.environment }
    fn field_overrides(it: Sources) -> Vec<(String, String)> { it.overrides }
    fn new(file: Option<PathBuf>) -> Sources { Sources::new(file) }
}

mod store_address {
    use crate::*;
    fn traits() { implements!(StoreAddress: Clone + PartialEq + Eq + Debug + AutoTraits); }
    fn field_uri(it: StoreAddress) -> String { it.uri }
    fn field_database(it: StoreAddress) -> String { it.database }
}

mod tls {
    use crate::*;
    fn traits() { implements!(Tls: Debug + Clone + Default + AutoTraits); }
    fn field_cert(it: Tls) -> PathBuf { it.cert }
    fn field_key(it: Tls) -> PathBuf { it.key }
}

mod token {
    use crate::*;
    fn traits() { implements!(Token: Clone + Default + Debug + AutoTraits); }
    fn field_token(it: Token) -> String { it.token }
    fn field_access(it: Token) -> Access { it.access }
    fn field_feeds(it: Token) -> Vec<String> { it.feeds }
}

mod writer {
    use crate::*;
    fn traits() { implements!(Writer: Debug + Clone + Default + AutoTraits); }
    fn field_pool(it: Writer) -> String { it.pool }
    fn field_memory_budget_mib(it: Writer) -> usize { it.memory_budget_mib }
}
