//! A copy of each Avro schema that a channel's records were read with. A registry can lose a schema, and a record that
//! is stored must not become a dead letter when it is read again.

use bson::doc;
use serde::{Deserialize, Serialize};

use super::client::MongoDb;
use super::time_limit::in_time;
use crate::{ChannelKey, Outage};

pub(super) const COLLECTION: &str = "schemas";

/// An Avro schema as JSON text.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SchemaText {
    pub schema: String,
    /// The schemas that it refers to, each after those that it refers to itself.
    pub references: Vec<String>,
}

fn id(key: &ChannelKey, schema_id: u32) -> String {
    format!("{}{schema_id}", key.id_prefix())
}

impl MongoDb {
    pub async fn schema(&self, key: &ChannelKey, schema_id: u32) -> Result<Option<SchemaText>, Outage> {
        Ok(in_time(self.metadata(COLLECTION).find_one(doc! { "_id": id(key, schema_id) })).await?)
    }

    pub async fn save_schema(&self, key: &ChannelKey, schema_id: u32, text: &SchemaText) -> Result<(), Outage> {
        let schemas = self.metadata::<SchemaText>(COLLECTION);
        in_time(schemas.replace_one(doc! { "_id": id(key, schema_id) }, text).upsert(true)).await?;
        Ok(())
    }
}
