//! `${NAME}` and `${NAME:-default}` in a settings file.
//!
//! A reference is swapped for a marker before the file is parsed, and the marker for the value afterwards. So a
//! value with a `#`, a quote or a line break stays one value, and a reference in a comment is never looked up.

use std::collections::BTreeMap;

/// Private-use characters, which YAML takes anywhere in a value and no settings file has.
const OPEN: char = '\u{E000}';
const CLOSE: char = '\u{E001}';
const MAX_NESTING: usize = 8;

/// The values of a file's references, or what is wrong with them.
#[derive(Default)]
pub(super) struct Variables(Vec<Result<String, String>>);

impl Variables {
    /// The text with markers in place of its references. `$${` stands for a plain `${`.
    pub(super) fn mask(text: &str, environment: &BTreeMap<String, String>) -> (String, Self) {
        Self::mask_nested(text, environment, 0)
    }

    fn mask_nested(text: &str, environment: &BTreeMap<String, String>, depth: usize) -> (String, Self) {
        let (mut masked, mut values, mut rest) = (String::new(), Vec::new(), text);
        while let Some((before, after)) = rest.split_once("${") {
            masked.push_str(before);
            rest = after;
            if before.ends_with('$') {
                masked.push('{');
                continue;
            }
            masked.push_str(&format!("{OPEN}{}{CLOSE}", values.len()));
            values.push(match closing_brace(after).filter(|_| depth < MAX_NESTING) {
                Some(end) => {
                    rest = &after[end + 1..];
                    look_up(&after[..end], environment, depth)
                }
                None => Err("a ${ is not closed; write $${ for the two characters themselves".into()),
            });
        }
        masked.push_str(rest);
        (masked, Self(values))
    }

    /// The text with values in place of its markers.
    pub(super) fn fill(&self, text: &str) -> Result<String, String> {
        let mut pieces = text.split(OPEN);
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            match piece
                .split_once(CLOSE)
                .and_then(|(index, rest)| Some((self.0.get(index.parse::<usize>().ok()?)?, rest)))
            {
                Some((value, rest)) => filled.extend([value.as_deref()?, rest]),
                None => filled.extend([OPEN].into_iter().chain(piece.chars())),
            }
        }
        Ok(filled)
    }
}

fn closing_brace(text: &str) -> Option<usize> {
    let mut open = 1;
    text.lines().next()?.bytes().position(|byte| {
        open += i32::from(byte == b'{') - i32::from(byte == b'}');
        open == 0
    })
}

fn look_up(reference: &str, environment: &BTreeMap<String, String>, depth: usize) -> Result<String, String> {
    let Some((name, default)) = reference.split_once(":-") else {
        let unset = || format!("the variable {reference} is not set; set it, or write ${{{reference}:-default}}");
        return environment.get(reference.trim()).cloned().ok_or_else(unset);
    };
    if let Some(value) = environment.get(name.trim()).filter(|value| !value.is_empty()) {
        return Ok(value.clone());
    }
    let unquoted = ['"', '\''].into_iter().find_map(|quote| default.strip_prefix(quote)?.strip_suffix(quote));
    let (masked, variables) = Variables::mask_nested(unquoted.unwrap_or(default), environment, depth + 1);
    variables.fill(&masked)
}
