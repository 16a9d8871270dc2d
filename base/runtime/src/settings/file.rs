//! Reads a settings file, however an editor saved it or a browser copied it.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use super::tree::Tree;
use super::variables::Variables;

const MAX_FILE_BYTES: u64 = 4 * 1024 * 1024;

/// The file's content, and the values of the variables that it refers to.
pub(super) fn read(path: &Path, environment: &BTreeMap<String, String>) -> Result<(Tree, Variables), String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > MAX_FILE_BYTES {
        return Err(format!("is larger than a settings file may be, {MAX_FILE_BYTES} bytes"));
    }
    let text = hvdf_formats::text::decode(&bytes).map_err(|fault| fault.to_string())?;
    let (masked, variables) = Variables::mask(&tidy(&text), environment);
    let parsed = Tree::parse(&masked).or_else(|_| Tree::parse(&join_surrogate_pairs(&masked)));
    match parsed.map_err(|error| explain(&error, &masked))? {
        tree @ (Tree::Null | Tree::Map(_)) => Ok((tree, variables)),
        _ => Err("must be YAML or JSON with sections such as http and mongodb at its top".into()),
    }
}

/// Takes out what pasting from a web page brings along, and the comment lines of JSON. Lines keep their numbers.
fn tidy(text: &str) -> String {
    const NO_BREAK_SPACE: char = '\u{a0}';
    let is_fence = |line: &str| line.starts_with("```");
    let is_comment = |line: &str| line.trim_start().starts_with("//");
    // In YAML such a line may be part of a key in PEM form.
    let first = text.lines().find(|line| !line.trim().is_empty() && !is_fence(line) && !is_comment(line));
    let is_json = first.is_some_and(|line| line.trim_start().starts_with('{'));
    let tidy_line = |line: &str| {
        if is_fence(line) || is_json && is_comment(line) {
            return "\n".to_owned();
        }
        let content = line.trim_start_matches([' ', NO_BREAK_SPACE, '-']);
        let indent = line[..line.len() - content.len()].replace(NO_BREAK_SPACE, " ");
        indent + &content.replace(":\u{a0}", ": ")
    };
    text.split_inclusive('\n').map(tidy_line).collect()
}

/// JSON may write a character as two escapes, such as `\ud83d\ude00`, which YAML refuses. This puts in the character.
fn join_surrogate_pairs(text: &str) -> String {
    const PAIR_BYTES: usize = 12;
    let mut joined = String::new();
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let pair = rest.get(..PAIR_BYTES).filter(|pair| pair.starts_with("\\u"));
        if let Some(character) = pair.and_then(|pair| serde_json::from_str::<char>(&format!("\"{pair}\"")).ok()) {
            joined.push(character);
            rest = &rest[PAIR_BYTES..];
        } else {
            // The second backslash of `\\` starts no escape.
            let (copied, after) = rest.split_at(if rest.starts_with("\\\\") { 2 } else { first.len_utf8() });
            joined.push_str(copied);
            rest = after;
        }
    }
    joined
}

/// The parser's message, with the cause where it is one of the usual two.
fn explain(error: &yaml_serde::Error, text: &str) -> String {
    let line = error.location().and_then(|at| text.lines().nth(at.line().saturating_sub(1))).unwrap_or_default();
    if line.trim_start_matches(' ').starts_with('\t') {
        format!("{error}; indent YAML with spaces, not tabs")
    } else if line.contains('*') {
        format!("{error}; a * needs quotes, as in [\"*\"]")
    } else {
        error.to_string()
    }
}
