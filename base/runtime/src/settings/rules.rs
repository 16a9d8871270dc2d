//! Reads all sections, with the rules that span several settings.

use std::net::ToSocketAddrs;

use super::reader::Reader;
use super::{Ack, Role, Settings, Tls, Token, dropwizard, logging};

pub(super) fn read(reader: &mut Reader, role: Role) -> Settings {
    let mut settings: Settings = reader.read("");
    settings.http.tls = read_tls(reader, "http.tls");
    settings.http.admin_tls = read_tls(reader, "http.admin_tls");
    settings.auth.tokens = reader.items("auth.tokens").iter().map(|path| read_token(reader, path)).collect();
    dropwizard::read_server(reader, &mut settings.http);
    dropwizard::read_services(reader);
    logging::read(reader, &mut settings.logging);
    apply_role_defaults(reader, &mut settings, role);

    refuse_exposure(reader, &settings);
    warn_of_system_database(reader, &settings);
    let http = &settings.http;
    if role != Role::Writer && http.port != 0 && http.port == http.admin_port && http.admin_host.is_none() {
        reader.fault("http.admin_port", format!("must differ from http.port, which is {} too", http.port));
    }
    settings
}

/// The roles' ports differ, so that the three services can run on one machine.
fn apply_role_defaults(reader: &Reader, settings: &mut Settings, role: Role) {
    if role == Role::Query && !reader.has("http.port") {
        settings.http.port = 8082;
    }
    match role {
        Role::Query if !reader.has("http.admin_port") => settings.http.admin_port = 8083,
        Role::Writer if !reader.has("http.admin_port") => settings.http.admin_port = 0,
        Role::Server if !reader.has("ingest.ack") => settings.ingest.ack = Ack::Stored,
        _ => {}
    }
}

fn read_tls(reader: &mut Reader, path: &str) -> Option<Tls> {
    let tls: Tls = reader.read(path);
    let (cert, key) = (format!("{path}.cert"), format!("{path}.key"));
    match (reader.has(&cert), reader.has(&key)) {
        (false, false) => return None,
        (true, false) => reader.fault(&key, format!("is required beside {cert}")),
        (false, true) => reader.fault(&cert, format!("is required beside {key}")),
        (true, true) => {
            if let Err(error) = crate::http::tls::acceptor(&tls) {
                reader.fault(&format!("{path}.{}", error.setting()), error);
            }
        }
    }
    Some(tls)
}

fn read_token(reader: &mut Reader, path: &str) -> Token {
    let faults_before = reader.faults.len();
    let token: Token = reader.read(path);
    let was_read_whole = reader.faults.len() == faults_before;
    reader.require(&format!("{path}.token"));
    reader.require(&format!("{path}.access"));
    let feeds = format!("{path}.feeds");
    if !reader.has(&feeds) || was_read_whole && token.feeds.is_empty() {
        reader.fault(&feeds, "is required; [\"*\"] means all feeds");
    }
    token
}

/// A service without tokens stays on loopback, unless `auth.open` says otherwise.
fn refuse_exposure(reader: &mut Reader, settings: &Settings) {
    if settings.auth.open || !settings.auth.tokens.is_empty() {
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

/// A URI often ends in `/admin` only because the user is defined there.
fn warn_of_system_database(reader: &mut Reader, settings: &Settings) {
    let database = settings.feeds_address().database;
    if matches!(database.as_str(), "admin" | "config" | "local") {
        let advice = format!("to log in there and keep it apart, end the URI in /hvdf?authSource={database}");
        reader.warn("mongodb", format!("hvdf's metadata would go to MongoDB's own database {database}; {advice}"));
    }
}
