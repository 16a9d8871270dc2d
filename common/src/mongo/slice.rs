//! One collection of a channel, as storage writes to it. Every write names the collection's UUID, so none can bring
//! back a slice that was dropped.

use bson::raw::{CStr, cstr};
use bson::spec::{BinarySubtype, ElementType};
use bson::{Binary, Bson, Document, RawBinaryRef, RawBson, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use mongodb::Database;
use mongodb::options::CollectionOptions;

use super::errors::{command_outage, is_malformed, is_refusal, write_errors};
use super::{MongoDb, WriteError, error_code};
use crate::channel::Channel;
use crate::{ChannelKey, Outage, SliceId};

/// A command is one document of at most 16 MiB; a single larger statement goes alone.
const COMMAND_BYTES: usize = 8 << 20;
const COMMAND_STATEMENTS: usize = 50_000;
const NAMESPACE_EXISTS: i32 = 48;

#[derive(Clone)]
pub struct Slice {
    mongo: MongoDb,
    database: Database,
    name: String,
    uuid: Binary,
    clustered: bool,
}

/// What a write did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Written {
    /// Documents inserted, matched, upserted or deleted.
    pub count: u64,
    /// In the order of what was sent. All else is journaled.
    pub errors: Vec<WriteError>,
}

impl MongoDb {
    /// A slice, if it exists.
    pub async fn open_slice(&self, key: &ChannelKey, id: SliceId) -> Result<Option<Slice>, Outage> {
        let (database, name) = (self.feed(&key.feed), id.collection(&key.channel));
        let command = doc! { "listCollections": 1, "filter": { "name": &name } };
        let mut found = database.run_cursor_command(command).selection_criteria(self.primary()).await?;
        let Some(entry) = found.try_next().await? else { return Ok(None) };
        let Some(Bson::Binary(uuid)) = entry.get_document("info")?.get("uuid").cloned() else {
            return Err(Outage::new(format!("MongoDB: {}.{name} is not an ordinary collection", key.feed)));
        };
        let clustered = entry.get_document("options")?.contains_key("clusteredIndex");
        Ok(Some(Slice { mongo: self.clone(), database, name, uuid, clustered }))
    }

    /// A slice, made with the storage's options and its first indexes if it is missing.
    pub async fn ensure_slice(&self, channel: &Channel, id: SliceId) -> Result<Slice, Outage> {
        let slice = match self.open_slice(&channel.key, id).await? {
            Some(slice) => slice,
            None => {
                self.create_slice(channel, id).await?;
                self.open_slice(&channel.key, id).await?.ok_or_else(|| Outage::stale("the slice was dropped"))?
            }
        };
        // An empty slice may be one whose maker has not got to the indexes yet, or died first. Indexing a full one is
        // left to the tasks, where it holds up no write.
        let indexes = channel.initial_indexes();
        if !indexes.is_empty() && slice.find(doc! {}, 1).await?.is_empty() {
            for index in indexes {
                slice.create_index(index).await?;
            }
        }
        Ok(slice)
    }

    async fn create_slice(&self, channel: &Channel, id: SliceId) -> Result<(), Outage> {
        let mut command = doc! { "create": id.collection(&channel.key.channel) };
        command.extend(channel.storage.collection_options());
        match self.write(&self.feed(&channel.key.feed), RawDocumentBuf::try_from(&command)?).await {
            Err(error) if error_code(&error) != Some(NAMESPACE_EXISTS) => Err(error.into()),
            _ => Ok(()),
        }
    }
}

impl Slice {
    /// The same slice behind another handle's fence.
    pub fn through(&self, mongo: &MongoDb) -> Self {
        Self { mongo: mongo.clone(), ..self.clone() }
    }

    /// The collection's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Inserts BSON documents as they are. One that is refused stops no other.
    pub async fn insert(&self, documents: &[&[u8]]) -> Result<Written, Outage> {
        self.run(cstr!("insert"), "documents", documents).await
    }

    /// Runs statements of the `update` command, each `{q, u, upsert}` as BSON, in any order.
    pub async fn update(&self, statements: &[&[u8]]) -> Result<Written, Outage> {
        self.run(cstr!("update"), "updates", statements).await
    }

    /// Deletes the document that matches, if any.
    pub async fn delete_one(&self, filter: Document) -> Result<Written, Outage> {
        self.run(cstr!("delete"), "deletes", &[&doc! { "q": filter, "limit": 1 }.to_vec()?]).await
    }

    /// At most `limit` documents that match.
    pub async fn find(&self, filter: Document, limit: usize) -> Result<Vec<RawDocumentBuf>, Outage> {
        let options = CollectionOptions::builder().selection_criteria(self.mongo.primary()).build();
        let collection = self.database.collection_with_options::<RawDocumentBuf>(&self.name, options);
        let limit = limit.clamp(1, i32::MAX as usize);
        let mut cursor = collection.find(filter).limit(limit as i64).batch_size(limit as u32).await?;
        let mut found = Vec::new();
        while cursor.advance().await? {
            found.push(cursor.current().to_owned());
        }
        Ok(found)
    }

    /// The documents that have these ids, in any order. The caller bounds how many it asks for.
    pub async fn find_by_ids(&self, ids: &[RawBson]) -> Result<Vec<RawDocumentBuf>, Outage> {
        let ids = ids.iter().cloned().map(Bson::try_from).collect::<Result<Vec<_>, _>>()?;
        if !self.clustered {
            return self.find(doc! { "_id": { "$in": &ids } }, ids.len()).await;
        }
        // MongoDB 6.0 scans a clustered collection whole for `$in`, but takes a range of ids as the scan's bounds.
        let object_ids: Option<Vec<_>> = ids.iter().map(Bson::as_object_id).collect();
        if let Some((first, last)) = object_ids.as_ref().and_then(|all| all.iter().min().zip(all.iter().max()))
            && ids.len() > 16
        {
            return self.find(doc! { "_id": { "$gte": first, "$lte": last, "$in": &ids } }, ids.len()).await;
        }
        let mut found = Vec::new();
        for id in ids {
            found.extend(self.find(doc! { "_id": { "$eq": id } }, 1).await?);
        }
        Ok(found)
    }

    /// An index that MongoDB refuses must not stop the channel: its task reports the refusal in the channel's state.
    async fn create_index(&self, index: Document) -> Result<(), Outage> {
        let command = doc! { "createIndexes": &self.name, "indexes": [index], "collectionUUID": &self.uuid };
        match self.mongo.write(&self.database, RawDocumentBuf::try_from(&command)?).await {
            Ok(reply) => write_errors(&reply).map(drop),
            Err(error) if is_refusal(&error) => {
                tracing::warn!(slice = ?self.name, "cannot create an index: {}", Outage::from(error));
                Ok(())
            }
            Err(error) => Err(command_outage(error)),
        }
    }

    async fn run(&self, verb: &CStr, list: &str, statements: &[&[u8]]) -> Result<Written, Outage> {
        let mut written = Written::default();
        let (mut start, mut most) = (0, COMMAND_STATEMENTS);
        while start < statements.len() {
            let part = leading_part(&statements[start..], most);
            match self.mongo.write(&self.database, self.command(verb, list, part)?).await {
                Ok(reply) => {
                    let errors = write_errors(&reply)?.into_iter();
                    written.errors.extend(errors.map(|error| WriteError { index: start + error.index, ..error }));
                    written.count += reply.get_i32("n")? as u64;
                    most = (most * 2).min(COMMAND_STATEMENTS);
                }
                // The server does not say which document it could not read, so halving has to find it.
                Err(error) if is_malformed(&error) && part.len() > 1 => {
                    most = part.len() / 2;
                    continue;
                }
                Err(error) if is_malformed(&error) => {
                    let code = error_code(&error).unwrap_or_default();
                    written.errors.push(WriteError { index: start, code, message: error.kind.to_string() });
                }
                Err(error) => return Err(command_outage(error)),
            }
            start += part.len();
        }
        Ok(written)
    }

    fn command(&self, verb: &CStr, list: &str, statements: &[&[u8]]) -> Result<RawDocumentBuf, Outage> {
        let mut head = RawDocumentBuf::new();
        head.append(verb, self.name.as_str());
        head.append(cstr!("ordered"), false);
        head.append(cstr!("collectionUUID"), RawBinaryRef { subtype: BinarySubtype::Uuid, bytes: &self.uuid.bytes });
        Ok(RawDocumentBuf::from_bytes(with_list(head.into_bytes(), list, statements))?)
    }
}

fn leading_part<'a>(statements: &'a [&'a [u8]], most: usize) -> &'a [&'a [u8]] {
    let mut bytes = 0;
    let fitting = statements.iter().take(most).take_while(|statement| {
        bytes += statement.len();
        bytes <= COMMAND_BYTES
    });
    &statements[..fitting.count().max(1)]
}

/// Appends an array of documents to a document, with one copy and one allocation.
fn with_list(mut bytes: Vec<u8>, key: &str, documents: &[&[u8]]) -> Vec<u8> {
    const ROOM_FOR_MORE_FIELDS: usize = 512;
    bytes.reserve(documents.iter().map(|document| document.len() + 7).sum::<usize>() + ROOM_FOR_MORE_FIELDS);
    let open = |bytes: &mut Vec<u8>, kind: ElementType, key: &str| {
        bytes.push(kind as u8);
        bytes.extend_from_slice(key.as_bytes());
        bytes.push(0);
    };
    bytes.pop();
    open(&mut bytes, ElementType::Array, key);
    let list_start = bytes.len();
    bytes.extend_from_slice(&[0; 4]);
    for (index, document) in documents.iter().enumerate() {
        open(&mut bytes, ElementType::EmbeddedDocument, itoa::Buffer::new().format(index));
        bytes.extend_from_slice(document);
    }
    for start in [list_start, 0] {
        bytes.push(0);
        let length = (bytes.len() - start) as i32;
        bytes[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_appended_as_the_bson_crate_would_write_it() {
        let (first, second) = (doc! {"a": 1}, doc! {"b": "c"});
        let documents = [first.to_vec().unwrap(), second.to_vec().unwrap()];
        let built = with_list(doc! {"insert": "x"}.to_vec().unwrap(), "documents", &[&documents[0], &documents[1]]);
        assert_eq!(built, doc! {"insert": "x", "documents": [first, second]}.to_vec().unwrap());
    }
}
