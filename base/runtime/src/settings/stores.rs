//! Which MongoDB, and which database in it, each kind of record lives in.

use std::fmt;

use super::Settings;

const DEFAULT_DATABASE: &str = "hvdf";

/// A MongoDB deployment, and a database in it.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreAddress {
    /// The connection string, which may hold a password.
    pub uri: String,
    /// The database of our own records.
    pub database: String,
}

impl fmt::Debug for StoreAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreAddress").field("database", &self.database).finish_non_exhaustive()
    }
}

impl Settings {
    /// Where the feeds live, and the database beside them that holds channels, progress and dead letters.
    pub fn feeds_store(&self) -> StoreAddress {
        let service = &self.services.channel_service;
        self.store(service.database_uri.as_deref(), service.database_name.as_deref())
    }

    /// Where the recovery collection lives.
    pub fn recovery_store(&self) -> StoreAddress {
        let service = &self.services.async_service;
        self.store(service.database_uri.as_deref(), service.database_name.as_deref())
    }

    fn store(&self, uri: Option<&str>, name: Option<&str>) -> StoreAddress {
        let default_uri = self.mongodb.default_database_uri.as_str();
        let uri = uri.unwrap_or(default_uri);
        let database = database_in(uri).or_else(|| name.map(str::to_owned)).or_else(|| database_in(default_uri));
        StoreAddress { uri: uri.to_owned(), database: database.unwrap_or_else(|| DEFAULT_DATABASE.to_owned()) }
    }
}

/// The database that a connection string names.
pub(super) fn database_in(uri: &str) -> Option<String> {
    let (_, rest) = uri.split_once("://")?;
    let (_, name) = rest.split('?').next()?.split_once('/')?;
    (!name.is_empty()).then(|| percent_encoding::percent_decode_str(name).decode_utf8_lossy().into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_name_counts_only_where_the_uri_names_none() {
        let mut settings = Settings::default();
        settings.mongodb.default_database_uri = "mongodb://a/main?tlsCAFile=/etc/ca.pem".into();
        settings.services.channel_service.database_name = Some("named".into());
        assert_eq!(settings.feeds_store().database, "main");

        settings.services.channel_service.database_uri = Some("mongodb://b,c/?tlsCAFile=/etc/ca.pem".into());
        assert_eq!(settings.feeds_store().database, "named");
        assert!(settings.feeds_store().uri.starts_with("mongodb://b,c"));

        settings.services.async_service.database_uri = Some("mongodb://d".into());
        assert_eq!(settings.recovery_store().database, "main");
        settings.mongodb.default_database_uri = "mongodb://a".into();
        assert_eq!(settings.recovery_store().database, "hvdf");
    }
}
