//! The first offset at which a writer saw each part of a keyed request. A claim is journaled before its data, so every
//! later reading of the partition stores that same copy and passes over the others.

use std::collections::HashMap;

use bson::{Document, doc};

use super::client::MongoDb;
use super::errors::inserted_all;
use super::expiry::Expiry;
use super::time_limit::in_time;
use crate::{ChannelKey, Outage, PartitionId};

pub(super) const COLLECTION: &str = "claims";

#[derive(serde::Deserialize)]
struct Claim {
    #[serde(rename = "_id")]
    id: String,
    offset: i64,
}

fn id(key: &ChannelKey, partition: PartitionId, part: &str) -> String {
    format!("{}{partition}-{part}", key.id_prefix())
}

impl MongoDb {
    /// Claims each part for its offset unless it is claimed already, and answers the offsets that hold the claims.
    pub async fn claim_parts(
        &self,
        key: &ChannelKey,
        partition: PartitionId,
        parts: &[(&str, i64)],
        expiry: Expiry,
    ) -> Result<Vec<i64>, Outage> {
        let expiry = expiry.field();
        let mut first = HashMap::new();
        for (part, offset) in parts {
            first.entry(*part).or_insert(*offset);
        }
        let claims = first.iter().map(|(part, offset)| {
            let mut claim = doc! { "_id": id(key, partition, part), "offset": *offset };
            claim.extend(expiry.clone());
            claim
        });
        if inserted_all(in_time(self.metadata::<Document>(COLLECTION).insert_many(claims).ordered(false)).await)? {
            return Ok(parts.iter().map(|(part, _)| first[part]).collect());
        }
        let names: Vec<_> = parts.iter().map(|(part, _)| (partition, *part)).collect();
        let claimed: Option<Vec<_>> = self.claimed_offsets(key, &names).await?.into_iter().collect();
        claimed.ok_or_else(|| Outage::stale("a claim expired while it was read"))
    }

    /// The offsets that hold the claims of these parts, in the order given.
    pub async fn claimed_offsets(
        &self,
        key: &ChannelKey,
        parts: &[(PartitionId, &str)],
    ) -> Result<Vec<Option<i64>>, Outage> {
        let ids: Vec<_> = parts.iter().map(|(partition, part)| id(key, *partition, part)).collect();
        let found: Vec<Claim> = self.find_by_ids(COLLECTION, &ids).await?;
        let found: HashMap<_, _> = found.into_iter().map(|claim| (claim.id, claim.offset)).collect();
        Ok(ids.iter().map(|id| found.get(id).copied()).collect())
    }
}
