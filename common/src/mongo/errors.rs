//! The one place where MongoDB's failures are sorted: into those of one document, and outages.
//!
//! Only the codes listed here are a document's fault. Any other stalls the partition with its reason, which loses
//! nothing, where a wrong guess the other way would turn every good sample into a dead letter.

use bson::Document;
use mongodb::error::{Error, ErrorKind, WriteFailure};

use crate::Outage;

const DUPLICATE_KEY: i32 = 11000;
pub(super) const TOO_LARGE: i32 = 10334;
/// The collection that a write names by its UUID is gone.
const COLLECTION_GONE: [i32; 3] = [26, 175, 361];
/// A whole command is refused for the bytes of a document in it: too deep, malformed, too large.
const MALFORMED: [i32; 3] = [15, 22, TOO_LARGE];

/// The codes with which MongoDB refuses one document for what it holds, whenever it is sent.
const DOCUMENT_FAULTS: &[&[i32]] = &[
    &MALFORMED,
    // A value, an `_id` or a field name that cannot be stored.
    &[2, 9, 14, 52, 53, 54, 55, 56, 57],
    // An update that does not fit the stored document, or makes it too large.
    &[28, 40, 66, 17419, 17420],
    // A rule of the collection: its cap, its validator, a unique index.
    &[116, 121, DUPLICATE_KEY],
    // No index key can be made of it: parallel arrays, an ambiguous path, an array under a hashed index, a long key.
    &[171, 201, 16746, 16766, 17280],
    // A geospatial index cannot read its location.
    &[13026, 13027, 13067, 13068, 16755, 16756, 16804],
    // A text index does not know its language, or finds too many words.
    &[16732, 17261, 17262],
];

/// The named codes with which MongoDB refuses an index for its definition. Its many unnamed ones count too.
const INDEX_FAULTS: [i32; 12] = [2, 9, 14, 67, 68, 72, 85, 86, 115, 197, 40414, 40415];

/// A command's option is unknown or not allowed: in MongoDB itself, in Amazon DocumentDB (303) and in Atlas (8000).
const OPTION_FAULTS: [i32; 6] = [2, 72, 115, 303, 8000, 40415];

/// A server's message can quote a whole document, and a reason goes into logs and into every writer's report.
const MAX_MESSAGE_CHARS: usize = 600;

/// MongoDB's refusal of one document or statement.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WriteError {
    /// Its place among those that were sent.
    pub index: usize,
    pub code: i32,
    pub message: String,
}

impl WriteError {
    /// A duplicate `_id`, or a clash on another unique index. Only reading the `_id` tells which, since MongoDB
    /// reports one of several clashes and drops the messages of a long list.
    pub fn is_duplicate_key(&self) -> bool {
        self.code == DUPLICATE_KEY
    }
}

impl std::fmt::Display for WriteError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.message.as_str() {
            "" if self.is_duplicate_key() => write!(f, "MongoDB refused it: duplicate key in a unique index"),
            "" => write!(f, "MongoDB refused it with code {}", self.code),
            message => write!(f, "MongoDB refused it: {message}"),
        }
    }
}

impl From<Error> for Outage {
    fn from(error: Error) -> Self {
        let write_concern_error = match &*error.kind {
            ErrorKind::Write(WriteFailure::WriteConcernError(failure)) => Some(failure),
            ErrorKind::InsertMany(failure) => failure.write_concern_error.as_ref(),
            _ => None,
        };
        match write_concern_error {
            Some(failure) => not_durable(&failure.message),
            None => outage(&without_topology(&error.kind.to_string())),
        }
    }
}

fn outage(message: &str) -> Outage {
    match message.char_indices().nth(MAX_MESSAGE_CHARS) {
        Some((end, _)) => Outage::new(format!("MongoDB: {}…", &message[..end])),
        None => Outage::new(format!("MongoDB: {message}")),
    }
}

fn not_durable(message: &str) -> Outage {
    outage(&format!("a majority of the replica set did not confirm a write: {message}"))
}

/// The driver appends its whole view of the topology to a failed selection. Only the first server's error says why.
fn without_topology(text: &str) -> String {
    let Some((failure, topology)) = text.split_once(" Topology: ") else { return text.to_owned() };
    // The driver's name for the check that a fenced handle makes.
    let failure =
        if failure.contains("Predicate") { "the connection was lost, or there is no primary." } else { failure };
    let cause = topology.split_once("Error: Kind: ").and_then(|(_, rest)| rest.split_once(", labels"));
    cause.map_or_else(|| failure.to_owned(), |(cause, _)| format!("{failure} {cause}"))
}

/// The server's code for a failed command or single write.
pub fn error_code(error: &Error) -> Option<i32> {
    match &*error.kind {
        ErrorKind::Command(failure) => Some(failure.code),
        ErrorKind::Write(WriteFailure::WriteError(failure)) => Some(failure.code),
        _ => None,
    }
}

pub(super) fn is_duplicate(error: &Error) -> bool {
    error_code(error) == Some(DUPLICATE_KEY)
}

/// Sorts the result of an unordered insert of metadata: `false` where some of the documents were there already.
pub(super) fn inserted_all<T>(result: Result<T, Error>) -> Result<bool, Outage> {
    let Err(error) = result else { return Ok(true) };
    match &*error.kind {
        ErrorKind::InsertMany(failure) if failure.write_concern_error.is_none() => {
            match failure.write_errors.iter().flatten().find(|refused| refused.code != DUPLICATE_KEY) {
                Some(refused) => Err(write_outage(refused.code, &refused.message)),
                None => Ok(false),
            }
        }
        _ => Err(error.into()),
    }
}

pub(super) fn is_malformed(error: &Error) -> bool {
    error_code(error).is_some_and(|code| MALFORMED.contains(&code))
}

/// Whether the server will refuse this index again, whatever time passes.
pub(super) fn is_index_fault(error: &Error) -> bool {
    let ErrorKind::Command(failure) = &*error.kind else { return false };
    INDEX_FAULTS.contains(&failure.code) || failure.code_name.starts_with("Location")
}

/// Whether the server may have refused a command for this one of its options.
pub(super) fn may_refuse_option(error: &Error, option: &str) -> bool {
    let ErrorKind::Command(failure) = &*error.kind else { return false };
    OPTION_FAULTS.contains(&failure.code) || failure.message.contains(option)
}

pub(super) fn command_outage(error: Error) -> Outage {
    let gone = error_code(&error).is_some_and(|code| COLLECTION_GONE.contains(&code));
    if gone { Outage::stale("the slice was dropped") } else { error.into() }
}

fn write_outage(code: i32, message: &str) -> Outage {
    outage(&format!("a write failed with code {code}: {message}"))
}

/// The documents that a write command's reply refuses, or the outage that it tells of.
pub(super) fn write_errors(reply: &Document) -> Result<Vec<WriteError>, Outage> {
    if let Ok(failure) = reply.get_document("writeConcernError") {
        return Err(not_durable(failure.get_str("errmsg")?));
    }
    let mut errors = Vec::new();
    for entry in reply.get_array("writeErrors").into_iter().flatten().filter_map(|entry| entry.as_document()) {
        let code = entry.get_i32("code")?;
        let message = entry.get_str("errmsg").unwrap_or_default();
        if COLLECTION_GONE.contains(&code) {
            return Err(Outage::stale("the slice was dropped"));
        }
        if !DOCUMENT_FAULTS.iter().any(|codes| codes.contains(&code)) {
            return Err(write_outage(code, message));
        }
        errors.push(WriteError { index: entry.get_i32("index")? as usize, code, message: message.to_owned() });
    }
    Ok(errors)
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    fn reply(code: i32) -> Document {
        doc! {"writeErrors": [{"index": 0, "code": 11000}, {"index": 1, "code": code, "errmsg": "é".repeat(9000)}]}
    }

    #[test]
    fn an_election_in_mid_batch_is_no_samples_fault() {
        assert!(!write_errors(&reply(11602)).unwrap_err().is_stale());
        assert!(write_errors(&reply(361)).unwrap_err().is_stale());
        assert_eq!(write_errors(&reply(121)).unwrap().len(), 2);
        assert!(write_errors(&doc! {"n": 1, "writeConcernError": {"errmsg": "timed out"}}).is_err());
    }

    #[test]
    fn a_code_that_is_not_listed_is_an_outage_with_a_short_reason() {
        for code in [192, 319, 365, 7_654_321] {
            let reason = write_errors(&reply(code)).unwrap_err().to_string();
            assert!(reason.contains(&format!("code {code}")) && reason.chars().count() < 700, "{reason}");
        }
    }

    #[tokio::test]
    async fn an_unreachable_mongodb_is_reported_with_its_cause() {
        let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let client = mongodb::Client::with_uri_str(format!("mongodb://{closed}/?serverSelectionTimeoutMS=1000")).await;
        let reason = Outage::from(client.unwrap().list_database_names().await.unwrap_err()).to_string();
        assert!(reason.contains("refused") && !reason.contains("Topology"), "{reason}");
    }
}
