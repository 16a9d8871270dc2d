//! The items at the top of the crate.

mod admin_task {
    use crate::*;
    struct Required;
    #[async_trait]
    impl AdminTask for Required {
        fn name(&self) -> &str { any() }
        async fn run(&self, _: &Params) -> Result<serde_json::Value, ApiError> { any() }
    }
    fn bounds<T: AdminTask + ?Sized>() { implements!(T: Send + Sync + 'static); }
    fn name(it: &dyn AdminTask) -> &str { AdminTask::name(it) }
    fn run<'a>(it: &'a dyn AdminTask, params: &'a Params) -> BoxFuture<'a, Result<serde_json::Value, ApiError>> { AdminTask::run(it, params) }
}

mod api_error {
    use crate::*;
    fn traits() { implements!(ApiError: Debug + Clone + PartialEq + Eq + std::error::Error + Display + IntoResponse + AutoTraits); }
    fn new(kind: ErrorKind, message: impl Into<String>) -> ApiError { ApiError::new(kind, message) }
    fn many(kind: ErrorKind, messages: Vec<String>) -> ApiError { ApiError::many(kind, messages) }
    fn with_status(it: ApiError, status: StatusCode) -> ApiError { ApiError::with_status(it, status) }
    fn kind(it: &ApiError) -> ErrorKind { ApiError::kind(it) }
    fn status(it: &ApiError) -> StatusCode { ApiError::status(it) }
    fn messages(it: &ApiError) -> &[String] { ApiError::messages(it) }
}

mod app {
    use crate::*;
    fn traits() { implements!(App: Default + Send + Unpin); }
    fn new() -> App { App::new() }
    fn registry(it: &mut App) -> &mut Registry { App::registry(it) }
    fn health_check<'it>(it: &'it mut App, check: impl HealthCheck) -> &'it mut App { App::health_check(it, check) }
    fn admin_task<'it>(it: &'it mut App, task: impl AdminTask) -> &'it mut App { App::admin_task(it, task) }
    fn command<'it>(it: &'it mut App, definition: clap::Command, run: impl FnOnce(&clap::ArgMatches) -> anyhow::Result<()> + Send + 'static) -> &'it mut App { App::command(it, definition, run) }
    fn run(it: App) -> ExitCode { App::run(it) }
    fn routers(it: App, role: Role, settings: Settings) -> impl Future<Output = anyhow::Result<Routers>> + Send { App::routers(it, role, settings) }
}

mod channel {
    use crate::*;
    fn traits() { implements!(Channel: Send + Sync + Unpin); }
    fn field_key(it: Channel) -> ChannelKey { it.key }
    fn field_config(it: Channel) -> serde_json::Value { it.config }
    fn field_slicing(it: Channel) -> Arc<dyn Slicing> { it.slicing }
    fn field_storage(it: Channel) -> Arc<dyn Storage> { it.storage }
    fn field_listeners(it: Channel) { let _: Vec<_> = it.listeners; }
    fn field_tasks(it: Channel) { let _: Vec<_> = it.tasks; }
    fn field_max_backlog(it: Channel) -> Option<u64> { it.max_backlog }
    fn field_unbuilt(it: Channel) -> Vec<String> { it.unbuilt }
    fn field_warnings(it: Channel) -> Vec<String> { it.warnings }
    fn slice_of(it: &Channel, ts: Timestamp) -> SliceId { Channel::slice_of(it, ts) }
    fn retention(it: &Channel, settings: &Settings) -> Duration { Channel::retention(it, settings) }
    fn forwards_to(it: &Channel) -> impl Iterator<Item = &ChannelName> { Channel::forwards_to(it) }
    fn initial_indexes(it: &Channel) -> Vec<Document> { Channel::initial_indexes(it) }
}

mod channel_key {
    use crate::*;
    fn traits() { implements!(ChannelKey: Debug + Clone + PartialEq + Eq + Hash + PartialOrd + Ord + Display + Serialize + DeserializeOwned + AutoTraits); }
    fn field_feed(it: ChannelKey) -> FeedName { it.feed }
    fn field_channel(it: ChannelKey) -> ChannelName { it.channel }
    fn literal() -> ChannelKey { ChannelKey { feed: any(), channel: any() } }
    fn new(feed: &str, channel: &str) { let _: Result<ChannelKey, _> = ChannelKey::new(feed, channel); }
    fn parse(text: &str) { let _: Result<ChannelKey, _> = ChannelKey::parse(text); }
}

mod channel_name {
    use crate::*;
    fn traits() { implements!(ChannelName: Debug + Clone + PartialEq + Eq + Hash + PartialOrd + Ord + Display + AutoTraits); }
    const _: usize = ChannelName::MAX_BYTES;
    fn new(name: &str) { let _: Result<ChannelName, _> = ChannelName::new(name); }
    fn as_str(it: &ChannelName) -> &str { ChannelName::as_str(it) }
}

mod delete {
    use crate::*;
    fn traits() { implements!(Delete: Debug + Clone + PartialEq + Serialize + DeserializeOwned + AutoTraits); }
    fn field_id(it: Delete) -> Bson { it.id }
    fn field_request(it: Delete) -> ObjectId { it.request }
    fn literal() -> Delete { Delete { id: any(), request: any() } }
}

mod error_kind {
    use crate::*;
    fn traits() { implements!(ErrorKind: Debug + Clone + Copy + PartialEq + Eq + Hash + AutoTraits); }
    const _: ErrorKind = ErrorKind::InvalidSample;
    const _: ErrorKind = ErrorKind::SampleNotFound;
    const _: ErrorKind = ErrorKind::InvalidConfiguration;
    const _: ErrorKind = ErrorKind::CannotParseJson;
    const _: ErrorKind = ErrorKind::FailedToLoadPluginClass;
    const _: ErrorKind = ErrorKind::PluginIncorrectType;
    const _: ErrorKind = ErrorKind::PluginError;
    const _: ErrorKind = ErrorKind::CannotConnect;
    const _: ErrorKind = ErrorKind::CannotCreateIndex;
    const _: ErrorKind = ErrorKind::InvalidConfigType;
    const _: ErrorKind = ErrorKind::RequiredConfigMissing;
    const _: ErrorKind = ErrorKind::BadParameter;
    const _: ErrorKind = ErrorKind::InvalidName;
    const _: ErrorKind = ErrorKind::NotFound;
    const _: ErrorKind = ErrorKind::MethodNotAllowed;
    const _: ErrorKind = ErrorKind::Conflict;
    const _: ErrorKind = ErrorKind::DeadLettered;
    const _: ErrorKind = ErrorKind::TooLarge;
    const _: ErrorKind = ErrorKind::UnsupportedMedia;
    const _: ErrorKind = ErrorKind::RequestTimeout;
    const _: ErrorKind = ErrorKind::QueryTimeout;
    const _: ErrorKind = ErrorKind::Overloaded;
    const _: ErrorKind = ErrorKind::Unavailable;
    const _: ErrorKind = ErrorKind::Unauthorized;
    const _: ErrorKind = ErrorKind::Forbidden;
    const _: ErrorKind = ErrorKind::Internal;
    const fn status(it: ErrorKind) -> StatusCode { ErrorKind::status(it) }
    const fn number(it: ErrorKind) -> u32 { ErrorKind::number(it) }
    const fn name(it: ErrorKind) -> &'static str { ErrorKind::name(it) }
}

mod feed_name {
    use crate::*;
    fn traits() { implements!(FeedName: Debug + Clone + PartialEq + Eq + Hash + PartialOrd + Ord + Display + AutoTraits); }
    fn new(name: &str) { let _: Result<FeedName, _> = FeedName::new(name); }
    fn as_str(it: &FeedName) -> &str { FeedName::as_str(it) }
}

mod health_check {
    use crate::*;
    struct Required;
    #[async_trait]
    impl HealthCheck for Required {
        fn name(&self) -> &str { any() }
        async fn check(&self) -> Result<(), String> { any() }
    }
    struct Complete;
    #[async_trait]
    impl HealthCheck for Complete {
        fn name(&self) -> &str { any() }
        async fn check(&self) -> Result<(), String> { any() }
        fn affects_readiness(&self) -> bool { any() }
    }
    fn bounds<T: HealthCheck + ?Sized>() { implements!(T: Send + Sync + 'static); }
    fn name(it: &dyn HealthCheck) -> &str { HealthCheck::name(it) }
    fn check<'a>(it: &'a dyn HealthCheck) -> BoxFuture<'a, Result<(), String>> { HealthCheck::check(it) }
    fn affects_readiness(it: &dyn HealthCheck) -> bool { HealthCheck::affects_readiness(it) }
}

mod outage {
    use crate::*;
    fn traits() { implements!(Outage: Debug + Clone + std::error::Error + Display + From<mongodb::error::Error> + From<bson::error::Error> + From<rdkafka::error::KafkaError> + From<JoinError> + AutoTraits); }
    fn new(reason: impl Into<String>) -> Outage { Outage::new(reason) }
    fn stale(reason: impl Into<String>) -> Outage { Outage::stale(reason) }
    fn is_stale(it: &Outage) -> bool { Outage::is_stale(it) }
}

mod params {
    use crate::*;
    fn traits() { implements!(Params: Debug + Clone + Default + FromRequestParts<(), Rejection = ApiError> + AutoTraits); }
    fn parse(query: &str) -> Result<Params, ApiError> { Params::parse(query) }
    fn get<'it>(it: &'it Params, name: &str) -> Option<&'it str> { Params::get(it, name) }
    fn require<'it>(it: &'it Params, name: &str) -> Result<&'it str, ApiError> { Params::require(it, name) }
    fn flag(it: &Params, name: &str) -> Result<Option<bool>, ApiError> { Params::flag(it, name) }
    fn iter(it: &Params) -> impl Iterator<Item = (&str, &str)> { Params::iter(it) }
    fn expect_only(it: &Params, names: &[&str]) -> Result<(), ApiError> { Params::expect_only(it, names) }
}

mod partition_id {
    use crate::*;
    fn traits() { implements!(PartitionId: Debug + Clone + Copy + Default + PartialEq + Eq + Hash + PartialOrd + Ord + Display + AutoTraits); }
    fn field_topic(it: PartitionId) -> TopicId { it.topic }
    fn field_number(it: PartitionId) -> i32 { it.number }
    fn literal() -> PartitionId { PartitionId { topic: any(), number: any() } }
}

mod period {
    use crate::*;
    fn traits() { implements!(Period: Debug + Clone + Copy + PartialEq + Eq + PartialOrd + Ord + DeserializeOwned + AutoTraits); }
    const fn from_millis(millis: i64) -> Option<Period> { Period::from_millis(millis) }
    const fn millis(it: Period) -> i64 { Period::millis(it) }
    const fn duration(it: Period) -> Duration { Period::duration(it) }
    fn read_delay<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> { Period::read_delay(deserializer) }
}

mod position {
    use crate::*;
    fn traits() { implements!(Position: Debug + Clone + Copy + Default + PartialEq + Eq + Hash + PartialOrd + Ord + Display + FromStr + Serialize + DeserializeOwned + AutoTraits); }
    fn field_partition(it: Position) -> PartitionId { it.partition }
    fn field_offset(it: Position) -> i64 { it.offset }
    fn field_index(it: Position) -> u32 { it.index }
    fn literal() -> Position { Position { partition: any(), offset: any(), index: any() } }
    fn unique(it: Position) -> u64 { Position::unique(it) }
    fn unique_after_clash(it: Position, attempt: u32) -> u64 { Position::unique_after_clash(it, attempt) }
}

mod refusal {
    use crate::*;
    fn traits() { implements!(Refusal: Debug + Clone + PartialEq + Eq + AutoTraits); }
    fn field_position(it: Refusal) -> Position { it.position }
    fn field_reasons(it: Refusal) -> Vec<String> { it.reasons }
    fn literal() -> Refusal { Refusal { position: any(), reasons: any() } }
}

mod routers {
    use crate::*;
    fn traits() { implements!(Routers: Send + Unpin); }
    fn api(it: &Routers) -> Router { Routers::api(it) }
    fn admin(it: &Routers) -> Router { Routers::admin(it) }
    fn stop(it: Routers) -> impl Future<Output = ()> + Send { Routers::stop(it) }
}

mod sample {
    use crate::*;
    fn traits() { implements!(Sample: Debug + Clone + AutoTraits); }
    fn new(bytes: Bytes, position: Position) -> Option<Sample> { Sample::new(bytes, position) }
    fn stamp_id(bytes: &mut [u8], unique: u64) { Sample::stamp_id(bytes, unique) }
    fn bytes(it: &Sample) -> &Bytes { Sample::bytes(it) }
    fn document(it: &Sample) -> &RawDocument { Sample::document(it) }
    fn generated_id(it: &Sample) -> ObjectId { Sample::generated_id(it) }
    fn ts(it: &Sample) -> Timestamp { Sample::ts(it) }
    fn source(it: &Sample) -> Option<RawBsonRef<'_>> { Sample::source(it) }
    fn source_in(bytes: &[u8]) -> Option<RawBsonRef<'_>> { Sample::source_in(bytes) }
    fn position(it: &Sample) -> Position { Sample::position(it) }
    fn with_id(it: &Sample, id: RawBsonRef<'_>) -> RawDocumentBuf { Sample::with_id(it, id) }
    fn with_content(it: &Sample, content: Document) -> Result<Sample, String> { Sample::with_content(it, content) }
    fn refusal(it: &Sample, reason: impl Into<String>) -> Refusal { Sample::refusal(it, reason) }
}

mod slice {
    use crate::*;
    fn traits() { implements!(Slice: Clone + Send + Sync + Unpin); }
    fn name(it: &Slice) -> &str { Slice::name(it) }
    fn insert(it: &Slice, documents: &[&[u8]]) -> impl Future<Output = Result<Written, Outage>> + Send { Slice::insert(it, documents) }
    fn update(it: &Slice, statements: &[&[u8]]) -> impl Future<Output = Result<Written, Outage>> + Send { Slice::update(it, statements) }
    fn delete_one(it: &Slice, filter: Document) -> impl Future<Output = Result<Written, Outage>> + Send { Slice::delete_one(it, filter) }
    fn find(it: &Slice, filter: Document, limit: usize) -> impl Future<Output = Result<Vec<RawDocumentBuf>, Outage>> + Send { Slice::find(it, filter, limit) }
    fn find_by_ids(it: &Slice, ids: &[RawBson]) -> impl Future<Output = Result<Vec<RawDocumentBuf>, Outage>> + Send { Slice::find_by_ids(it, ids) }
}

mod slice_id {
    use crate::*;
    fn traits() { implements!(SliceId: Debug + Clone + Copy + PartialEq + Eq + Hash + PartialOrd + Ord + AutoTraits); }
    const _: fn(i64) -> SliceId = SliceId::Numbered;
    fn exhaustive(it: SliceId) { match it { SliceId::Whole | SliceId::Numbered(_) => {} } }
    fn collection(it: SliceId, channel: &ChannelName) -> String { SliceId::collection(it, channel) }
    fn parse(collection: &str) -> Option<(ChannelName, SliceId)> { SliceId::parse(collection) }
}

mod timestamp {
    use crate::*;
    fn traits() { implements!(Timestamp: Clone + Copy + Debug + PartialEq + Eq + PartialOrd + Ord + Hash + Display + AutoTraits); }
    const _: Timestamp = Timestamp::MIN;
    const _: Timestamp = Timestamp::MAX;
    fn new(millis: i64) { let _: Result<Timestamp, _> = Timestamp::new(millis); }
    const fn millis(it: Timestamp) -> i64 { Timestamp::millis(it) }
    fn now() -> Timestamp { Timestamp::now() }
}

mod topic_id {
    use crate::*;
    fn traits() { implements!(TopicId: Debug + Clone + Copy + Default + PartialEq + Eq + Hash + PartialOrd + Ord + Display + AutoTraits); }
    fn field_0(it: TopicId) -> [u8; 16] { it.0 }
    fn literal() -> TopicId { TopicId(any()) }
}

mod write_error {
    use crate::*;
    fn traits() { implements!(WriteError: Debug + Clone + Display + AutoTraits); }
    fn field_index(it: WriteError) -> usize { it.index }
    fn field_code(it: WriteError) -> i32 { it.code }
    fn field_message(it: WriteError) -> String { it.message }
    fn is_duplicate_key(it: &WriteError) -> bool { WriteError::is_duplicate_key(it) }
}

mod written {
    use crate::*;
    fn traits() { implements!(Written: Debug + Default + AutoTraits); }
    fn field_count(it: Written) -> u64 { it.count }
    fn field_errors(it: Written) -> Vec<WriteError> { it.errors }
}
