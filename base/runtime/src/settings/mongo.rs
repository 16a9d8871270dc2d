//! Checks MongoDB's connection strings. No message repeats a password.

use mongodb::options::ConnectionString;
use serde::Deserializer;

use crate::values;

pub(super) fn uri<'de, D: Deserializer<'de>, T: From<String>>(value: D) -> Result<T, D::Error> {
    values::parsed(value, parse_uri).map(T::from)
}

fn parse_uri(text: &str) -> Result<String, String> {
    let uri = text.trim();
    // With a `/` or `?` in the password, pieces of it would be taken for a host or a database, and then shown.
    let after_scheme = uri.split_once("://").map_or(uri, |(_, rest)| rest);
    let credentials =
        after_scheme.split('=').next().and_then(|rest| rest.rsplit_once('@')).map_or("", |(user, _)| user);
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
    if let Some(database) = database_in(uri) {
        values::parse_name(&database, "_-", 63).map_err(|fault| format!("its database {fault}"))?;
    }
    Ok(uri.to_owned())
}

/// The database that a connection string names.
pub(super) fn database_in(uri: &str) -> Option<String> {
    let (_, rest) = uri.split_once("://")?;
    let (_, name) = rest.split('?').next()?.split_once('/')?;
    (!name.is_empty()).then(|| percent_encoding::percent_decode_str(name).decode_utf8_lossy().into_owned())
}
