//! Which MongoDB, and which database in it, the feeds and the recovery collection live in.

use std::fmt;

use super::Settings;
use super::mongo::database_in;

const DEFAULT_DATABASE: &str = "hvdf";

/// A MongoDB deployment, and a database in it.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct MongoAddress {
    /// The connection string, which may hold a password.
    pub uri: String,
    /// The metadata database.
    pub database: String,
}

#[doc(hidden)]
pub type StoreAddress = MongoAddress;

impl fmt::Debug for MongoAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MongoAddress").field("database", &self.database).finish_non_exhaustive()
    }
}

impl Settings {
    /// Where the feeds live, and the database beside them that holds channels, progress and dead letters.
    pub fn feeds_address(&self) -> MongoAddress {
        let service = &self.services.channel_service;
        self.address(service.database_uri.as_deref(), service.database_name.as_deref())
    }

    /// Where the recovery collection lives.
    pub fn recovery_address(&self) -> MongoAddress {
        let service = &self.services.async_service;
        self.address(service.database_uri.as_deref(), service.database_name.as_deref())
    }

    #[doc(hidden)]
    pub fn feeds_store(&self) -> MongoAddress {
        self.feeds_address()
    }

    #[doc(hidden)]
    pub fn recovery_store(&self) -> MongoAddress {
        self.recovery_address()
    }

    fn address(&self, uri: Option<&str>, name: Option<&str>) -> MongoAddress {
        let default_uri = self.mongodb.default_database_uri.as_str();
        let uri = uri.unwrap_or(default_uri);
        let database = database_in(uri).or_else(|| name.map(str::to_owned)).or_else(|| database_in(default_uri));
        MongoAddress { uri: uri.to_owned(), database: database.unwrap_or_else(|| DEFAULT_DATABASE.to_owned()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_name_counts_only_where_the_uri_names_none() {
        let mut settings = Settings::default();
        settings.mongodb.default_database_uri = "mongodb://a/main?tlsCAFile=/etc/ca.pem".into();
        settings.services.channel_service.database_name = Some("named".into());
        assert_eq!(settings.feeds_address().database, "main");

        settings.services.channel_service.database_uri = Some("mongodb://b,c/?tlsCAFile=/etc/ca.pem".into());
        assert_eq!(settings.feeds_address().database, "named");
        assert!(settings.feeds_address().uri.starts_with("mongodb://b,c"));

        settings.services.async_service.database_uri = Some("mongodb://d".into());
        assert_eq!(settings.recovery_address().database, "main");
        settings.mongodb.default_database_uri = "mongodb://a".into();
        assert_eq!(settings.recovery_address().database, "hvdf");
    }
}
