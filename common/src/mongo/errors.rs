//! The one place where MongoDB's failures are sorted: into those of one document, and outages.

use bson::Document;
use mongodb::error::{Error, ErrorKind, WriteFailure};

use crate::Outage;

const DUPLICATE_KEY: i32 = 11000;
/// The collection that a write names by its UUID is gone.
const COLLECTION_GONE: [i32; 3] = [26, 175, 361];
/// A whole command is refused for the bytes of a document in it: too deep, malformed, too large.
const MALFORMED: [i32; 3] = [15, 22, 10334];
/// Codes that MongoDB reports for single documents although the server, and not the document, is the cause: network,
/// access, locks and time limits, elections, shutdown, sharding and disk. Any other code makes a dead letter, which
/// can be replayed, where an outage would stop the partition for good.
const SERVER_TROUBLE: [i32; 47] = [
    1, 6, 7, 8, 11, 13, 18, 20, 24, 46, 50, 61, 63, 64, 70, 74, 82, 83, 89, 91, 107, 112, 117, 133, 134, 146, 150, 189,
    202, 215, 216, 249, 262, 279, 292, 384, 462, 8000, 9001, 10107, 11600, 11601, 11602, 13388, 13435, 13436, 14031,
];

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

/// Sorts the result of an unordered insert of own records: `false` where some were there already.
pub(super) fn inserted_all<T>(result: Result<T, Error>) -> Result<bool, Outage> {
    let Err(error) = result else { return Ok(true) };
    match &*error.kind {
        ErrorKind::InsertMany(failure)
            if failure.write_concern_error.is_none()
                && failure.write_errors.iter().flatten().all(|refused| refused.code == DUPLICATE_KEY) =>
        {
            Ok(false)
        }
        _ => Err(error.into()),
    }
}

pub(super) fn is_malformed(error: &Error) -> bool {
    error_code(error).is_some_and(|code| MALFORMED.contains(&code))
}

/// Whether the server understood a command and will refuse it again, whatever time passes.
pub(super) fn is_refusal(error: &Error) -> bool {
    error_code(error).is_some_and(|code| !SERVER_TROUBLE.contains(&code) && !COLLECTION_GONE.contains(&code))
}

pub(super) fn command_outage(error: Error) -> Outage {
    let gone = error_code(&error).is_some_and(|code| COLLECTION_GONE.contains(&code));
    if gone { Outage::stale("the slice was dropped") } else { error.into() }
}

/// The documents that a write command's reply refuses, or the outage that it tells of.
pub(super) fn write_errors(reply: &Document) -> Result<Vec<WriteError>, Outage> {
    if let Ok(failure) = reply.get_document("writeConcernError") {
        return Err(Outage::new(format!("MongoDB: a write is not durable: {}", failure.get_str("errmsg")?)));
    }
    let entries = reply.get_array("writeErrors").into_iter().flatten().filter_map(|entry| entry.as_document());
    entries
        .map(|entry| {
            let (code, message) = (entry.get_i32("code")?, entry.get_str("errmsg").unwrap_or_default().to_owned());
            if COLLECTION_GONE.contains(&code) {
                return Err(Outage::stale("the slice was dropped"));
            }
            if SERVER_TROUBLE.contains(&code) {
                return Err(Outage::new(format!("MongoDB: {message} (code {code})")));
            }
            Ok(WriteError { index: entry.get_i32("index")? as usize, code, message })
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    #[test]
    fn an_election_in_mid_batch_is_no_samples_fault() {
        let reply = |code| doc! {"writeErrors": [{"index": 0, "code": 11000}, {"index": 1, "code": code}]};
        assert!(!write_errors(&reply(11602)).unwrap_err().is_stale());
        assert!(write_errors(&reply(361)).unwrap_err().is_stale());
        assert_eq!(write_errors(&reply(121)).unwrap().len(), 2);
        assert!(write_errors(&doc! {"n": 1, "writeConcernError": {"errmsg": "timed out"}}).is_err());
    }
}
