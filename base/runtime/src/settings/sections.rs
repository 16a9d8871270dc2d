//! Each setting's path, type and range, and the rules between settings.

use std::net::ToSocketAddrs;
use std::path::PathBuf;

use mongodb::options::ConnectionString;
use serde_json::json;

use super::reader::Reader;
use super::secrets::{HIDDEN, hide_in_uri};
use super::stores::database_in;
use super::{Access, Ack, AsyncService, Auth, ChannelService, Http, Limits, Settings, Tls, Token};
use super::{dropwizard, kafka, logging, units};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
const ACKS: [(&str, Ack); 2] = [("queued", Ack::Queued), ("stored", Ack::Stored)];
const ACCESS: [(&str, Access); 3] = [("read", Access::Read), ("write", Access::Write), ("admin", Access::Admin)];

pub(super) fn read(reader: &mut Reader, settings: &mut Settings) {
    read_http(reader, &mut settings.http);

    let uri = &mut settings.mongodb.default_database_uri;
    reader.set("mongodb.default_database_uri", uri, mongodb_uri);
    reader.show("mongodb.default_database_uri", hide_in_uri(uri));
    kafka::read(reader, &mut settings.kafka);

    let ingest = &mut settings.ingest;
    ingest.ack = reader.get("ingest.ack", |text| units::choice(text, &ACKS)).unwrap_or(ingest.ack);
    reader.show("ingest.ack", format!("{:?}", ingest.ack).to_lowercase());
    reader.duration("ingest.wait_timeout", &mut ingest.wait_timeout);
    reader.number("ingest.in_flight_mib", &mut ingest.in_flight_mib, 1..=2047);
    reader.set("writer.pool", &mut settings.writer.pool, |text| units::plain_name(text, "_-", 63));
    reader.number("writer.memory_budget_mib", &mut settings.writer.memory_budget_mib, 16..=1 << 20);
    reader.duration("query.timeout", &mut settings.query.timeout);
    read_limits(reader, &mut settings.limits);

    settings.listeners.webhook_hosts = reader.list("listeners.webhook_hosts", units::host_and_port);
    reader.show("listeners.webhook_hosts", &settings.listeners.webhook_hosts);
    read_channel_service(reader, &mut settings.services.channel_service);
    read_async_service(reader, &mut settings.services.async_service);
    read_auth(reader, &mut settings.auth);
    logging::read(reader, &mut settings.logging);
    refuse_exposure(reader, settings);
    warn_of_system_database(reader, settings);
}

/// A URI often ends in `/admin` only because the user is defined there.
fn warn_of_system_database(reader: &mut Reader, settings: &Settings) {
    let database = settings.feeds_address().database;
    if matches!(database.as_str(), "admin" | "config" | "local") {
        let advice = format!("to log in there and keep them apart, end the URI in /hvdf?authSource={database}");
        reader.warn("mongodb", format!("hvdf's records would go to MongoDB's own database {database}; {advice}"));
    }
}

fn read_http(reader: &mut Reader, http: &mut Http) {
    reader.set("http.host", &mut http.host, units::host);
    reader.number("http.port", &mut http.port, 0..=u16::MAX);
    reader.set("http.admin_host", &mut http.admin_host, |text| units::host(text).map(Some));
    reader.number("http.admin_port", &mut http.admin_port, 0..=u16::MAX);
    reader.set("http.root_path", &mut http.root_path, root_path);
    http.tls = read_tls(reader, "http.tls");
    http.admin_tls = read_tls(reader, "http.admin_tls");
    http.allowed_hosts = reader.list("http.allowed_hosts", units::host);
    reader.show("http.allowed_hosts", &http.allowed_hosts);
    dropwizard::read_server(reader, http);
    reader.show("http.root_path", &http.root_path);
}

/// `/api`, from that or from `api`, `/api/` or Dropwizard's `/api/*`.
pub(super) fn root_path(text: &str) -> Result<String, String> {
    let parts: Vec<&str> = text.trim().trim_end_matches('*').split('/').filter(|part| !part.is_empty()).collect();
    if parts
        .iter()
        .any(|part| matches!(*part, "." | "..") || units::plain_name(part, "._~-", 255).as_deref() != Ok(part))
    {
        return Err(format!("must be a path such as /api, of letters, digits and any of \"._~-\", not {text:?}"));
    }
    Ok(format!("/{}", parts.join("/")))
}

fn read_tls(reader: &mut Reader, path: &str) -> Option<Tls> {
    let mut file = |name: &str| reader.get(&format!("{path}.{name}"), |text| Ok(PathBuf::from(text)));
    match (file("cert"), file("key")) {
        (None, None) => return None,
        (Some(_), None) => reader.fault(&format!("{path}.key"), format!("is required beside {path}.cert")),
        (None, Some(_)) => reader.fault(&format!("{path}.cert"), format!("is required beside {path}.key")),
        (Some(cert), Some(key)) => {
            reader.show(path, json!({"cert": cert, "key": key}));
            let tls = Tls { cert, key };
            if let Err(error) = crate::http::tls::acceptor(&tls) {
                reader.fault(&format!("{path}.{}", error.setting()), error);
            }
            return Some(tls);
        }
    }
    None
}

fn mongodb_uri(text: &str) -> Result<String, String> {
    let uri = text.trim();
    // With a `/` or `?` in the password, parts of it would be taken for a host or a database, and then shown.
    let after_scheme = uri.split_once("://").map_or(uri, |(_, rest)| rest);
    let credentials = after_scheme.split('=').next().and_then(|rest| rest.rsplit_once('@')).map_or("", |parts| parts.0);
    if credentials.contains(['/', '?', '@']) {
        return Err("percent-encode any of : / ? # [ ] @ % in the user name and the password".into());
    }
    if let Err(error) = ConnectionString::parse(uri) {
        let cause = if uri.contains('@') && error.kind.to_string().contains(credentials) {
            "check its scheme, and percent-encode the user name and the password".to_owned()
        } else {
            error.kind.to_string()
        };
        return Err(format!("must be a connection string such as mongodb://127.0.0.1:27017/hvdf: {cause}"));
    }
    database_in(uri).map(|name| database_name(&name).map_err(|fault| format!("its database {fault}"))).transpose()?;
    Ok(uri.to_owned())
}

fn database_name(text: &str) -> Result<String, String> {
    units::plain_name(text, "_-", 63)
}

fn read_limits(reader: &mut Reader, limits: &mut Limits) {
    reader.size_bytes("limits.body_bytes", &mut limits.body_bytes, KIB..=1024 * MIB);
    // MongoDB holds documents of 16 MiB and 100 levels; a dead letter and a rollup wrap a sample.
    reader.size_bytes("limits.sample_bytes", &mut limits.sample_bytes, 64..=15 * MIB);
    reader.number("limits.depth", &mut limits.depth, 2..=96);
    reader.size_bytes("limits.url_bytes", &mut limits.url_bytes, 256..=crate::http::MAX_URL_BYTES);
    reader.number("limits.samples_per_request", &mut limits.samples_per_request, 1..=1 << 20);
    reader.number("limits.channels", &mut limits.channels, 1..=10_000_000);
    reader.number("limits.slices_per_request", &mut limits.slices_per_request, 1..=1 << 20);
    reader.number("limits.connections", &mut limits.connections, 1..=1_000_000);
    reader.duration("limits.client_timeout", &mut limits.client_timeout);
}

/// The keys that both of the original's services have: their URI and their database's name.
fn read_store(reader: &mut Reader, service: &str, model: &str) -> (Option<String>, Option<String>) {
    reader.get(&format!("{service}.model"), |text| {
        units::choice(text.rsplit('.').next().unwrap_or(text), &[(model, ())])
    });
    let (uri_path, name_path) = (format!("{service}.database_uri"), format!("{service}.database_name"));
    let (uri, name) = (reader.get(&uri_path, mongodb_uri), reader.get(&name_path, database_name));
    reader.show(&uri_path, uri.as_deref().map(hide_in_uri));
    reader.show(&name_path, &name);
    (uri, name)
}

fn read_channel_service(reader: &mut Reader, service: &mut ChannelService) {
    let path = |name: &str| format!("services.channel_service.{name}");
    (service.database_uri, service.database_name) =
        read_store(reader, "services.channel_service", "DefaultChannelService");
    reader.set(&path("allow_unconfigured_channels"), &mut service.allow_unconfigured_channels, units::flag);
    reader.set(&path("preload_configured_channels"), &mut service.preload_configured_channels, units::flag);
    reader.number(&path("channel_task_thread_pool_size"), &mut service.channel_task_thread_pool_size, 0..=1024);
    if reader.get(&path("collection_time_slice"), |text| units::number(text, &(0..=u64::MAX))).is_some() {
        reader.warn(&path("collection_time_slice"), "has no effect; a channel's time_slicing sets its slices");
    }
}

fn read_async_service(reader: &mut Reader, service: &mut AsyncService) {
    let path = |name: &str| format!("services.async_service.{name}");
    (service.database_uri, service.database_name) = read_store(reader, "services.async_service", "DefaultAsyncService");
    // The original's manual shows the default as `<generated>`, and people copy it.
    let signature = |text: &str| Ok(Some(text.to_owned()).filter(|text| text != "<generated>"));
    reader.set(&path("service_signature"), &mut service.service_signature, signature);
    let collection = |text: &str| units::plain_name(text, "._-", 120);
    reader.set(&path("recovery_collection_name"), &mut service.recovery_collection_name, collection);
    reader.set(&path("persist_rejected_tasks"), &mut service.persist_rejected_tasks, units::flag);
    reader.number(&path("processing_thread_pool_size"), &mut service.processing_thread_pool_size, 0..=1024);
    reader.number(&path("async_tasks_max_queue_size"), &mut service.async_tasks_max_queue_size, 0..=1_000_000);
    reader.duration_or_never(&path("recovery_poll_time"), &mut service.recovery_poll_time);
    reader.duration_or_never(&path("failure_recovery_timeout"), &mut service.failure_recovery_timeout);
    reader.number(&path("max_task_failures"), &mut service.max_task_failures, 1..=u32::MAX);
}

fn read_auth(reader: &mut Reader, auth: &mut Auth) {
    let items = reader.items("auth.tokens").unwrap_or_default();
    auth.tokens = items.iter().filter_map(|path| read_token(reader, path)).collect();
    let shown = auth.tokens.iter().map(
        |entry| json!({"token": HIDDEN, "access": format!("{:?}", entry.access).to_lowercase(), "feeds": entry.feeds}),
    );
    reader.show("auth.tokens", shown.collect::<Vec<_>>());
    reader.set("auth.open", &mut auth.open, units::flag);
}

fn read_token(reader: &mut Reader, path: &str) -> Option<Token> {
    let token = reader.require(&format!("{path}.token"), |text| match text.trim() {
        token if !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(token.to_owned()),
        _ => Err("must be ASCII without spaces, as it travels in a header".into()),
    });
    let access = reader.require(&format!("{path}.access"), |text| units::choice(text, &ACCESS));
    let (feeds_path, faults_before) = (format!("{path}.feeds"), reader.faults.len());
    let feeds = reader.list(&feeds_path, |text| match text.trim() {
        "*" => Ok("*".into()),
        name => units::plain_name(name, "_-", 63).map_err(|fault| format!("is \"*\" for all feeds, or else {fault}")),
    });
    if feeds.is_empty() && reader.faults.len() == faults_before {
        reader.fault(&feeds_path, "is required; [\"*\"] means all feeds");
    }
    Some(Token { token: token?, access: access?, feeds })
}

/// A service without tokens stays on loopback, unless `auth.open` says otherwise.
fn refuse_exposure(reader: &mut Reader, settings: &Settings) {
    if settings.auth.open || reader.items("auth.tokens").is_some_and(|tokens| !tokens.is_empty()) {
        return;
    }
    let is_loopback = |host: &str| {
        (host, 0)
            .to_socket_addrs()
            .is_ok_and(|mut found| found.all(|address| address.ip().to_canonical().is_loopback()))
    };
    for (path, host) in
        [("http.host", Some(&settings.http.host)), ("http.admin_host", settings.http.admin_host.as_ref())]
    {
        if let Some(host) = host.filter(|host| !is_loopback(host)) {
            let advice = "add auth.tokens, or set auth.open to true to let everybody there read, write and delete";
            reader.fault(path, format!("{host} is not a loopback address, and there are no tokens; {advice}"));
        }
    }
}
