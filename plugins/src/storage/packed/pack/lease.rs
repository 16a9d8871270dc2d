//! A slice's lease, which spares writers from packing the same blocks at once. Its time is the server's.

use bson::oid::ObjectId;
use bson::{Document, doc};
use hvdf_common::Outage;
use hvdf_common::mongo::Slice;

use crate::storage::packed::documents::LEASE;

/// Far longer than a pass takes, so it is never renewed.
const LENGTH_MS: i64 = 15_000;

pub(super) struct Lease<'a> {
    slice: &'a Slice,
    holder: ObjectId,
}

impl<'a> Lease<'a> {
    /// `None` while another has it.
    pub(super) async fn take(slice: &'a Slice) -> Result<Option<Self>, Outage> {
        let lease = Self { slice, holder: ObjectId::new() };
        let is_free = doc! { "_id": LEASE, "$expr": { "$lte": ["$until", "$$NOW"] } };
        let take = doc! { "holder": lease.holder, "until": { "$add": ["$$NOW", LENGTH_MS] } };
        if lease.set(&is_free, &take).await? {
            return Ok(Some(lease));
        }
        let is_new = slice.insert(&[&doc! { "_id": LEASE }.to_vec()?]).await?.count == 1;
        Ok((is_new && lease.set(&is_free, &take).await?).then_some(lease))
    }

    pub(super) async fn release(self) -> Result<(), Outage> {
        self.set(&doc! { "_id": LEASE, "holder": self.holder }, &doc! { "until": "$$NOW" }).await.map(drop)
    }

    async fn set(&self, filter: &Document, fields: &Document) -> Result<bool, Outage> {
        let statement = doc! { "q": filter, "u": [{ "$set": fields }] }.to_vec()?;
        Ok(self.slice.update(&[&statement]).await?.count == 1)
    }
}
