//! `kafka.schema_registry`: a URL, or a map with the URL and a login.

use std::fmt;

use percent_encoding::percent_decode_str;
use serde::de::Error;
use serde::{Deserializer, Serialize};
use url::Url;

use super::secrets;
use crate::values;

/// A registry with Confluent's API, which has the schemas of Avro records.
#[derive(Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SchemaRegistry {
    /// It starts with `http://` or `https://`, and has no login.
    pub url: String,
    /// For basic authentication.
    pub username: Option<String>,
    /// For basic authentication.
    #[serde(serialize_with = "secrets::optional_token")]
    pub password: Option<String>,
}

impl fmt::Debug for SchemaRegistry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SchemaRegistry").field("url", &self.url).finish_non_exhaustive()
    }
}

enum Part {
    Url(SchemaRegistry),
    Username(String),
    Password(String),
}

pub(super) fn read<'de, D: Deserializer<'de>>(value: D) -> Result<Option<SchemaRegistry>, D::Error> {
    let parts = values::parsed_entries(value, |name, text| match name {
        None | Some("url") => from_url(text).map(Part::Url),
        Some("username") => Ok(Part::Username(text.to_owned())),
        Some("password") => Ok(Part::Password(text.to_owned())),
        Some(_) => Err("unknown setting; there are url, username and password".into()),
    })?;
    let (mut registry, mut username, mut password) = (None, None, None);
    for part in parts {
        match part {
            Part::Url(given) => registry = Some(given),
            Part::Username(given) => username = Some(given),
            Part::Password(given) => password = Some(given),
        }
    }
    let Some(registry) = registry else {
        let has_login = username.is_some() || password.is_some();
        return if has_login { Err(D::Error::custom("needs a url")) } else { Ok(None) };
    };
    let username = username.or(registry.username);
    let password = password.or(registry.password);
    if password.is_some() && username.is_none() {
        return Err(D::Error::custom("needs a username beside its password"));
    }
    Ok(Some(SchemaRegistry { url: registry.url, username, password }))
}

/// No message repeats the text, which may hold a password.
fn from_url(text: &str) -> Result<SchemaRegistry, String> {
    let is_usable = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.query().is_none()
            && url.fragment().is_none()
            && !url.path().contains('@')
    };
    let mut url =
        Url::parse(text.trim()).ok().filter(is_usable).ok_or("must be a URL such as https://registry:8081")?;
    let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let username = Some(decoded(url.username())).filter(|name| !name.is_empty());
    let password = url.password().map(decoded);
    // Only a URL without a host refuses these.
    let _ = (url.set_username(""), url.set_password(None));
    Ok(SchemaRegistry { url: url.as_str().trim_end_matches('/').to_owned(), username, password })
}
