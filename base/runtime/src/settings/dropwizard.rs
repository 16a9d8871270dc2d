//! What the keys of a Dropwizard file mean here, from version 0.6, which the original used, to today's.
//!
//! A key that only tunes the JVM or Jetty gets a warning. One that asks for encryption is never passed over.

use super::model::{Http, parse_root_path};
use super::reader::Reader;
use crate::values::{Between, parse_choice, parse_flag};

const ALIASES: [(&str, &str); 8] = [
    ("http.bindhost", "http.host"),
    ("server.rootpath", "http.rootpath"),
    ("server.connector.port", "http.port"),
    ("server.connector.bindhost", "http.host"),
    ("server.applicationconnectors.0.port", "http.port"),
    ("server.applicationconnectors.0.bindhost", "http.host"),
    ("server.adminconnectors.0.port", "http.adminport"),
    ("server.adminconnectors.0.bindhost", "http.adminhost"),
];

/// Keys of `http`, of `server` and of a connector.
const JETTY_KEYS: &str = "acceptorthreadpriorityoffset acceptorthreads acceptqueuesize admincontextpath \
    adminmaxthreads adminminthreads allowedmethods bufferpoolincrement connectortype contextparameters \
    detailedjsonprocessingexceptionmapper dumpafterstart dumpbeforestop enableadminvirtualthreads \
    enablethreadnamefilter enablevirtualthreads gid group gzip headercachesize httpcompliance idlethreadtimeout \
    idletimeout inheritchannel inputbuffersize lowresourcesconnectionthreshold lowresourcesmaxidletime \
    maxbuffercount maxbufferpoolsize maxidletime maxqueuedrequests maxrequestheadersize maxresponseheadersize \
    maxthreads metricprefix minbufferpoolsize minrequestdatapersecond minresponsedatapersecond minthreads \
    nofilehardlimit nofilesoftlimit outputbuffersize registerdefaultexceptionmappers requestbuffersize \
    requestcookiecompliance requestheaderbuffersize responsebuffersize responsecookiecompliance \
    responseheaderbuffersize responsemeteredlevel reuseaddress selectorthreads serverpush shutdowngraceperiod \
    solingertime startsasroot uid umask uricompliance usedateheader usedirectbuffers useforwardedheaders \
    useproxyprotocol user useserverheader maxconcurrentstreams initialstreamrecvwindow";

const KEY_STORE_KEYS: &str = "ssl keystorepath keystorepassword keystoretype keystoreprovider keymanagerpassword \
    truststorepath truststorepassword truststoretype truststoreprovider certalias validatecerts validatepeers \
    supportedprotocols excludedprotocols supportedciphersuites excludedciphersuites allowrenegotiation jceprovider \
    endpointidentificationalgorithm disablesnihostcheck";

/// Keys of an appender.
const LOGBACK_KEYS: &str = "logformat timezone queuesize discardingthreshold includecallerdata neverblock \
    filterfactories messagerate buffersize immediateflush totalsizecap stacktraceprefix includestacktrace layout";

/// The key that a Dropwizard key stands for; any other key as it is.
pub(super) fn our_key(key: String) -> String {
    ALIASES.iter().find(|(theirs, _)| *theirs == key).map_or(key, |(_, ours)| (*ours).to_owned())
}

/// Why a key that Dropwizard knows has no effect here.
pub(super) fn without_effect(key: &str) -> Option<&'static str> {
    const JVM_ONLY: &str = "has no effect outside a JVM";
    let among = |names: &str, name: &str| names.split(' ').any(|known| known == name);
    let server_key = |name: &str| match name {
        "adminusername" | "adminpassword" => Some("has no effect; auth.tokens guards the admin port's tasks"),
        _ if among(KEY_STORE_KEYS, name) => Some("has no effect; the certificate and its key come from http.tls"),
        _ => among(JETTY_KEYS, name).then_some(JVM_ONLY),
    };
    match key.split('.').collect::<Vec<_>>()[..] {
        ["metrics", ..] => Some("has no effect; Prometheus reads /metrics on the admin port"),
        ["health" | "admin", ..] | ["logging", "type"] => Some(JVM_ONLY),
        ["server", "applicationconnectors" | "adminconnectors"] => Some("is empty, and has no effect"),
        ["server", "applicationconnectors" | "adminconnectors", "0", name, ..] => server_key(name),
        ["server", "applicationconnectors" | "adminconnectors", index, ..]
            if index.parse().is_ok_and(|n: u8| n > 0) =>
        {
            Some("has no effect; only the first connector is opened")
        }
        ["server", "connector", name, ..] | ["server" | "http", name, ..] => server_key(name),
        ["logging", "appenders", _, name, ..] | ["logging", "console" | "file" | "syslog", name, ..] => {
            among(LOGBACK_KEYS, name).then_some(JVM_ONLY)
        }
        _ => None,
    }
}

/// Reads the keys of `server` that have no name of ours, once `http` is known.
pub(super) fn read_server(reader: &mut Reader, http: &mut Http) {
    if reader.get("server.type", |text| parse_choice(text, &[("default", false), ("simple", true)])) == Some(true) {
        reader.warn("server.type", "the admin routes stay on a port of their own, http.admin_port");
    }
    if let Some(context) = reader.get("server.applicationContextPath", parse_root_path) {
        http.root_path = parse_root_path(&format!("{context}{}", http.root_path)).unwrap_or(context);
    }
    let connectors = [
        ("server.connector.type", "http.tls", &http.tls),
        ("server.applicationConnectors[0].type", "http.tls", &http.tls),
        ("server.adminConnectors[0].type", "http.admin_tls", &http.admin_tls),
    ];
    let kinds = [("http", false), ("h2c", false), ("https", true), ("h2", true)];
    for (path, tls_path, tls) in connectors {
        if reader.get(path, |text| parse_choice(text, &kinds)) == Some(true) && tls.is_none() {
            reader.fault(path, needs_pem_files(tls_path));
        }
    }
    if reader.has("http.ssl") && http.tls.is_none() {
        reader.fault("http.ssl", needs_pem_files("http.tls"));
    }
}

/// Reads the keys of the original's services that choose nothing here.
pub(super) fn read_services(reader: &mut Reader) {
    for (service, model) in [("channel_service", "DefaultChannelService"), ("async_service", "DefaultAsyncService")] {
        let parse_class = |class: &str| parse_choice(class.rsplit('.').next().unwrap_or(class), &[(model, ())]);
        reader.get(&format!("services.{service}.model"), parse_class);
    }
    let time_slice = "services.channel_service.collection_time_slice";
    if reader.get(time_slice, Between::<0, { usize::MAX }>::parse_number::<usize>).is_some() {
        reader.warn(time_slice, "has no effect; a channel's time_slicing sets its slices");
    }
}

fn needs_pem_files(tls_path: &str) -> String {
    format!("a Java key store cannot be read; export it to PEM files, and set {tls_path}.cert and {tls_path}.key")
}

/// Whether the file asks for Dropwizard's request log.
pub(super) fn wants_request_log(reader: &mut Reader) -> bool {
    let switched_on = |reader: &mut Reader, kind: &str| {
        let section = format!("http.requestLog.{kind}");
        reader.has(&section) && reader.get(&format!("{section}.enabled"), parse_flag).unwrap_or(kind == "console")
    };
    let old = ["console", "file", "syslog"].into_iter().any(|kind| switched_on(reader, kind));
    let new = !reader.items("server.requestLog.appenders").is_empty();
    for (path, wanted) in [("http.requestLog", old), ("server.requestLog", new)] {
        reader.skip(path);
        if wanted {
            reader.warn(path, "requests are logged with all else, to logging.appenders");
        }
    }
    old || new
}
