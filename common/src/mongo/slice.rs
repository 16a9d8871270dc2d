//! One collection of a channel, as storage writes to it. Every write names the collection's UUID, so none can bring
//! back a slice that was dropped.

use bson::raw::{CStr, cstr};
use bson::spec::{BinarySubtype, ElementType};
use bson::{Binary, Bson, Document, RawBinaryRef, RawBson, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use hvdf_formats::{close_document, open_document, push_key};
use mongodb::Database;
use mongodb::options::Hint;

use super::client::MongoDb;
use super::errors::{TOO_LARGE, WriteError, command_outage, error_code, is_index_fault, is_malformed, write_errors};
use super::time_limit::in_time;
use crate::Outage;

/// A command is one document of at most 16 MiB; a single larger statement or id goes alone.
const COMMAND_BYTES: usize = 8 << 20;
const COMMAND_STATEMENTS: usize = 50_000;
/// No command can hold a larger statement.
const MAX_STATEMENT_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Slice {
    pub(super) mongo: MongoDb,
    pub(super) database: Database,
    pub(super) name: String,
    pub(super) uuid: Binary,
    pub(super) clustered: bool,
}

/// What a write did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Written {
    /// Documents inserted, matched, upserted or deleted.
    pub count: u64,
    /// What MongoDB refuses for its content, in the order of what was sent. All else is journaled.
    pub errors: Vec<WriteError>,
}

/// Documents that are being read, within a bound.
struct Found {
    documents: Vec<RawDocumentBuf>,
    bytes: usize,
    max_bytes: usize,
}

impl Found {
    fn up_to(max_bytes: usize) -> Self {
        Self { documents: Vec::new(), bytes: 0, max_bytes }
    }

    fn is_too_large(&self) -> bool {
        self.bytes > self.max_bytes
    }
}

impl Slice {
    /// The same slice behind another handle's fence.
    #[doc(hidden)]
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

    /// Deletes all documents that match.
    pub async fn delete_many(&self, filter: Document) -> Result<Written, Outage> {
        self.run(cstr!("delete"), "deletes", &[&doc! { "q": filter, "limit": 0 }.to_vec()?]).await
    }

    /// Deletes the documents that have these ids and meet a condition. The ids must fit in one command.
    pub async fn delete_by_ids(&self, ids: &[Bson], condition: &Document) -> Result<Written, Outage> {
        let statement = |filter| doc! { "q": { "$and": [filter, condition] }, "limit": 0 }.to_vec();
        let statements = self.filters_for(ids.to_vec()).into_iter().map(statement).collect::<Result<Vec<_>, _>>()?;
        self.run(cstr!("delete"), "deletes", &Vec::from_iter(statements.iter().map(Vec::as_slice))).await
    }

    /// Drops the collection, and never a later one of its name.
    #[doc(hidden)]
    pub async fn drop(&self) -> Result<(), Outage> {
        let command = RawDocumentBuf::try_from(&doc! { "drop": &self.name, "collectionUUID": &self.uuid })?;
        write_errors(&self.mongo.write(&self.database, command).await.map_err(command_outage)?).map(drop)
    }

    /// Builds indexes that it may lack. That takes as long as there are documents.
    #[doc(hidden)]
    pub async fn build_indexes(&self, indexes: Vec<Document>) -> Result<(), Outage> {
        for index in indexes {
            let command = doc! { "createIndexes": &self.name, "indexes": [index], "collectionUUID": &self.uuid };
            match self.database.run_command(command).await {
                Err(error) if !is_index_fault(&error) => return Err(command_outage(error)),
                _ => {}
            }
        }
        Ok(())
    }

    /// All documents that match, found by one scan of the `_id` index in its order. An empty projection gives them whole.
    pub async fn scan_ids(&self, filter: Document, projection: Document) -> Result<Vec<RawDocumentBuf>, Outage> {
        let collection = self.mongo.collection::<RawDocumentBuf>(&self.database, &self.name);
        let find =
            collection.find(filter).projection(projection).sort(doc! { "_id": 1 }).hint(Hint::Keys(doc! { "_id": 1 }));
        Ok(in_time(async { find.await?.try_collect().await }).await?)
    }

    /// At most `limit` documents that match. In a writer it sees only what a majority of the replica set has.
    pub async fn find(&self, filter: Document, limit: usize) -> Result<Vec<RawDocumentBuf>, Outage> {
        let mut found = Found::up_to(usize::MAX);
        self.find_into(&mut found, filter, limit).await?;
        Ok(found.documents)
    }

    /// The documents that have these ids, in any order. The caller bounds how many it holds in memory.
    pub async fn find_by_ids(&self, ids: &[RawBson]) -> Result<Vec<RawDocumentBuf>, Outage> {
        Ok(self.find_by_ids_up_to(ids, usize::MAX).await?.unwrap_or_default())
    }

    /// As [`find_by_ids`](Self::find_by_ids), but gives up with `None` once the documents have more than `max_bytes`.
    pub async fn find_by_ids_up_to(
        &self,
        ids: &[RawBson],
        max_bytes: usize,
    ) -> Result<Option<Vec<RawDocumentBuf>>, Outage> {
        let mut found = Found::up_to(max_bytes);
        let mut rest = ids;
        while !rest.is_empty() {
            let (chunk, later) = rest.split_at(fitting_count(rest.iter().take(COMMAND_STATEMENTS).map(id_bytes)));
            let chunk = chunk.iter().cloned().map(Bson::try_from).collect::<Result<Vec<_>, _>>()?;
            let limit = chunk.len();
            for filter in self.filters_for(chunk) {
                self.find_into(&mut found, filter, limit).await?;
                if found.is_too_large() {
                    return Ok(None);
                }
            }
            rest = later;
        }
        Ok(Some(found.documents))
    }

    /// Waits until a majority has all that the slice holds now, so that the reads that follow miss none of it.
    #[doc(hidden)]
    pub async fn await_majority(&self) -> Result<(), Outage> {
        self.mongo.await_majority(&self.database, &self.name).await
    }

    /// The filters that together find these ids without a scan.
    fn filters_for(&self, ids: Vec<Bson>) -> Vec<Document> {
        if !self.clustered {
            return vec![doc! { "_id": { "$in": ids } }];
        }
        // MongoDB 6.0 scans a clustered collection whole for `$in`, but takes a range of ids as the scan's bounds.
        let object_ids: Option<Vec<_>> = ids.iter().map(Bson::as_object_id).collect();
        if let Some((first, last)) = object_ids.as_ref().and_then(|all| all.iter().min().zip(all.iter().max()))
            && ids.len() > 16
        {
            return vec![doc! { "_id": { "$gte": first, "$lte": last, "$in": ids } }];
        }
        ids.into_iter().map(|id| doc! { "_id": { "$eq": id } }).collect()
    }

    async fn find_into(&self, found: &mut Found, filter: Document, limit: usize) -> Result<(), Outage> {
        let collection = self.mongo.collection::<RawDocumentBuf>(&self.database, &self.name);
        let limit = limit.clamp(1, i32::MAX as usize);
        let mut cursor = in_time(collection.find(filter).limit(limit as i64).batch_size(limit as u32)).await?;
        while !found.is_too_large() && in_time(cursor.advance()).await? {
            found.bytes += cursor.current().as_bytes().len();
            found.documents.push(cursor.current().to_owned());
        }
        Ok(())
    }

    /// An index that MongoDB refuses must not stop the channel: its task reports the refusal in the channel's state.
    pub(super) async fn create_index(&self, index: Document) -> Result<(), Outage> {
        let command = doc! { "createIndexes": &self.name, "indexes": [index], "collectionUUID": &self.uuid };
        match self.mongo.write(&self.database, RawDocumentBuf::try_from(&command)?).await {
            Ok(reply) => write_errors(&reply).map(drop),
            Err(error) if is_index_fault(&error) => {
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
            let rest = &statements[start..];
            if rest[0].len() > MAX_STATEMENT_BYTES {
                let message = format!("it has {} bytes, more than MongoDB can hold", rest[0].len());
                written.errors.push(WriteError { index: start, code: TOO_LARGE, message });
                start += 1;
                continue;
            }
            let chunk = &rest[..fitting_count(rest.iter().take(most).map(|statement| statement.len()))];
            match self.mongo.write(&self.database, self.command(verb, list, chunk)?).await {
                Ok(reply) => {
                    let errors = write_errors(&reply)?.into_iter();
                    written.errors.extend(errors.map(|error| WriteError { index: start + error.index, ..error }));
                    written.count += reply.get_i32("n")? as u64;
                    most = (most * 2).min(COMMAND_STATEMENTS);
                }
                // The server does not say which document it could not read, so halving has to find it.
                Err(error) if is_malformed(&error) && chunk.len() > 1 => {
                    most = chunk.len() / 2;
                    continue;
                }
                Err(error) if is_malformed(&error) => {
                    let code = error_code(&error).unwrap_or_default();
                    written.errors.push(WriteError { index: start, code, message: error.kind.to_string() });
                }
                Err(error) => return Err(command_outage(error)),
            }
            start += chunk.len();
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

/// How many leading items of these sizes go in one command: at least one.
fn fitting_count(sizes: impl Iterator<Item = usize>) -> usize {
    let mut total_bytes = 0;
    let mut count = 0;
    for bytes in sizes {
        total_bytes += bytes;
        if total_bytes > COMMAND_BYTES {
            break;
        }
        count += 1;
    }
    count.max(1)
}

fn id_bytes(id: &RawBson) -> usize {
    match id {
        RawBson::ObjectId(id) => id.bytes().len(),
        RawBson::Document(id) => id.as_bytes().len(),
        other => {
            let mut holder = RawDocumentBuf::new();
            holder.append(cstr!(""), other.as_raw_bson_ref());
            holder.as_bytes().len()
        }
    }
}

/// Appends an array of documents to a document, with one copy and one allocation.
fn with_list(mut bytes: Vec<u8>, key: &str, documents: &[&[u8]]) -> Vec<u8> {
    const SPARE_BYTES: usize = 512;
    bytes.reserve(documents.iter().map(|document| document.len() + 7).sum::<usize>() + SPARE_BYTES);
    bytes.pop();
    push_key(&mut bytes, ElementType::Array as u8, key.as_bytes());
    let list_start = open_document(&mut bytes);
    for (index, document) in documents.iter().enumerate() {
        push_key(&mut bytes, ElementType::EmbeddedDocument as u8, itoa::Buffer::new().format(index).as_bytes());
        bytes.extend_from_slice(document);
    }
    close_document(&mut bytes, list_start);
    close_document(&mut bytes, 0);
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
