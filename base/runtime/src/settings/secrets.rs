//! Hides the secrets in settings that are shown, as functions for serde's `serialize_with`.

use std::collections::BTreeMap;

use serde::{Serialize, Serializer};

const HIDDEN: &str = "<hidden>";

pub(super) fn token<S: Serializer>(_token: &str, out: S) -> Result<S::Ok, S::Error> {
    HIDDEN.serialize(out)
}

pub(super) fn optional_token<S: Serializer>(token: &Option<String>, out: S) -> Result<S::Ok, S::Error> {
    token.as_ref().map(|_| HIDDEN).serialize(out)
}

pub(super) fn uri<S: Serializer>(uri: &str, out: S) -> Result<S::Ok, S::Error> {
    hide_in_uri(uri).serialize(out)
}

pub(super) fn optional_uri<S: Serializer>(uri: &Option<String>, out: S) -> Result<S::Ok, S::Error> {
    uri.as_deref().map(hide_in_uri).serialize(out)
}

pub(super) fn properties<S: Serializer>(properties: &BTreeMap<String, String>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(properties.iter().map(|(name, value)| (name, hide_property(name, value))))
}

fn is_secret(name: &str) -> bool {
    const MARKS: [&str; 8] = [
        "password",
        "passphrase",
        "secret",
        "key.pem",
        "oauthbearer.config",
        "extensions",
        "jaas",
        "mechanismproperties",
    ];
    let name = name.to_lowercase();
    MARKS.iter().any(|mark| name.contains(mark))
}

fn hide_property<'a>(name: &str, value: &'a str) -> &'a str {
    if is_secret(name) { HIDDEN } else { value }
}

/// A valid MongoDB connection string without its password and its secret options.
fn hide_in_uri(uri: &str) -> String {
    let (address, options) = uri.split_once('?').unwrap_or((uri, ""));
    let (scheme, rest) = address.split_once("://").unwrap_or(("", address));
    let mut shown = match rest.rsplit_once('@').and_then(|(user, hosts)| Some((user.split_once(':')?.0, hosts))) {
        Some((user, hosts)) => format!("{scheme}://{user}:{HIDDEN}@{hosts}"),
        None => address.to_owned(),
    };
    for (index, option) in options.split('&').filter(|option| !option.is_empty()).enumerate() {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        shown.extend([if index == 0 { "?" } else { "&" }, name, "=", hide_property(name, value)]);
    }
    shown
}
