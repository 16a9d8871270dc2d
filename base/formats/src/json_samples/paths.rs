//! Walks to a path in JSON text, and passes over all other values by their brackets.

use crate::fault::Step;
use crate::json::scanner::Scanner;

/// How deep [`likely_samples`] looks.
const MAX_SEARCH_DEPTH: usize = 3;

/// Moves from a value to the first value at `path` within it, and tells how many documents are open there.
/// Where there is none, it moves past the value.
pub(super) fn enter(scanner: &mut Scanner, path: &[u8]) -> Step<Option<usize>> {
    if !scanner.eat(b'{')? {
        return scanner.skip_value().map(|()| None);
    }
    let mut key = Vec::new();
    let mut has_next = !scanner.eat(b'}')?;
    while has_next {
        read_key(scanner, &mut key)?;
        let inner_depth = match path.strip_prefix(&key[..]) {
            Some([]) => Some(0),
            Some([b'.', rest @ ..]) => enter(scanner, rest)?,
            _ => scanner.skip_value().map(|()| None)?,
        };
        if let Some(depth) = inner_depth {
            return scanner.peek().map(|_| Some(depth + 1));
        }
        has_next = scanner.has_next(b'}')?;
    }
    Ok(None)
}

/// Moves from the end of a value past the ends of the `depth` documents that are open.
pub(super) fn leave(scanner: &mut Scanner, depth: usize) -> Step<()> {
    let mut key = Vec::new();
    for _ in 0..depth {
        while scanner.has_next(b'}')? {
            read_key(scanner, &mut key)?;
            scanner.skip_value()?;
        }
    }
    Ok(())
}

fn read_key(scanner: &mut Scanner, key: &mut Vec<u8>) -> Step<()> {
    key.clear();
    scanner.key(key)?;
    scanner.colon()
}

/// A document, or an array of documents, within a value.
pub(super) struct Nested {
    pub(super) path: Vec<u8>,
    pub(super) is_array: bool,
    /// Whether it, or its first item, has the field of the time.
    pub(super) has_time: bool,
}

/// What in the document `text` looks most like its samples: what has one of `time_fields`, or else an array of documents.
pub(super) fn likely_samples(text: &[u8], time_fields: &[&str]) -> Option<Nested> {
    let mut best = None;
    search(&mut Scanner::new(text, 0), &[], time_fields, MAX_SEARCH_DEPTH, &mut best).ok()?;
    best
}

fn search(scanner: &mut Scanner, parent: &[u8], times: &[&str], depth: usize, best: &mut Option<Nested>) -> Step<()> {
    if depth == 0 || !scanner.eat(b'{')? {
        return scanner.skip_value();
    }
    let mut key = Vec::new();
    let mut has_next = !scanner.eat(b'}')?;
    while has_next && !best.as_ref().is_some_and(|best| best.has_time) {
        read_key(scanner, &mut key)?;
        let mut first = *scanner;
        let is_array = first.eat(b'[')?;
        // Kafka Connect's description of the sample, and Debezium's row as it was.
        if first.peek()? == Some(b'{') && !matches!(&key[..], b"schema" | b"before") {
            let path = if parent.is_empty() { key.clone() } else { [parent, &key].join(&b'.') };
            let has_time = times.iter().any(|field| matches!(enter(&mut { first }, field.as_bytes()), Ok(Some(_))));
            if has_time || (is_array && best.is_none()) {
                *best = Some(Nested { path: path.clone(), is_array, has_time });
            }
            search(&mut { *scanner }, &path, times, depth - 1, best)?;
        }
        scanner.skip_value()?;
        has_next = scanner.has_next(b'}')?;
    }
    Ok(())
}
