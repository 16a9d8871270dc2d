//! Makes one bounded line of an event, so that a user's text in it cannot pass for another event.

const MAX_LINE_BYTES: usize = 16 * 1024;

/// The event with its control characters escaped, in a way that JSON allows too, and cut to a bound.
pub(super) fn one_line(event: &[u8]) -> String {
    let event = String::from_utf8_lossy(event);
    let mut line = String::with_capacity(event.len().min(MAX_LINE_BYTES) + 1);
    for character in event.trim_end_matches('\n').chars() {
        match character {
            _ if line.len() >= MAX_LINE_BYTES => return cut(&event, line),
            '\n' => line.push_str("\\n"),
            _ if character.is_control() => line.push_str(&format!("\\u{:04x}", u32::from(character))),
            _ => line.push(character),
        }
    }
    line + "\n"
}

/// Ends a line that is too long. A JSON event has to stay JSON, so there the values are cut instead.
fn cut(event: &str, start: String) -> String {
    const MAX_VALUE_BYTES: usize = 2048;
    let Ok(serde_json::Value::Object(mut fields)) = serde_json::from_str(event) else { return start + "…\n" };
    for value in fields.values_mut() {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        if text.len() > MAX_VALUE_BYTES {
            *value = format!("{}…", &text[..text.floor_char_boundary(MAX_VALUE_BYTES)]).into();
        }
    }
    format!("{}\n", serde_json::Value::Object(fields))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_cannot_forge_another_line() {
        assert_eq!(one_line(b"channel a\nINFO b\r\x1b[2J\n"), "channel a\\nINFO b\\u000d\\u001b[2J\n");
    }

    #[test]
    fn a_long_json_event_stays_json() {
        let event = serde_json::json!({"message": "é".repeat(MAX_LINE_BYTES), "level": "WARN"}).to_string();
        let line = one_line(event.as_bytes());
        assert!(line.len() < MAX_LINE_BYTES);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["level"], "WARN");
    }
}
