//! Reads numbers, sizes, durations and addresses from a setting's text. An error completes "PATH: …".

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

/// A whole number without the `_` of `10_000`, or the `.0` that some JSON writers add.
fn digits(text: &str) -> String {
    text.trim().trim_end_matches(".0").replace('_', "")
}

pub(super) fn number<T: FromStr + PartialOrd + Display>(text: &str, range: &RangeInclusive<T>) -> Result<T, String> {
    let value = digits(text).parse().ok().filter(|value| range.contains(value));
    value.ok_or_else(|| format!("must be a whole number from {} to {}, not {text:?}", range.start(), range.end()))
}

pub(super) fn flag(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("must be true or false, not {text:?}")),
    }
}

/// The value that `text` names, in any letter case.
pub(super) fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        format!("must be one of {}, not {text:?}", names.join(", "))
    })
}

/// Bytes, or a number with a unit such as `MiB` or `MB`.
pub(super) fn size_bytes(text: &str, range: &RangeInclusive<usize>) -> Result<usize, String> {
    let lower = text.trim().to_lowercase();
    let (count, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let factor: Option<usize> = match unit.trim() {
        "" | "b" | "bytes" => Some(1),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        "kib" | "k" => Some(1 << 10),
        "mib" | "m" => Some(1 << 20),
        "gib" | "g" => Some(1 << 30),
        _ => None,
    };
    let bytes = factor.zip(count.parse().ok()).and_then(|(factor, count)| factor.checked_mul(count));
    bytes.filter(|bytes| range.contains(bytes)).ok_or_else(|| {
        format!("must be from {} to {} bytes, as a number or like 4MiB, not {text:?}", range.start(), range.end())
    })
}

/// Milliseconds, or text such as `30s`, `7 days` or `1h 30m`; from 1 ms to 100 years.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    let spelt = || crate::duration::parse(&text.to_lowercase());
    let value = digits(text).parse().ok().map(Duration::from_millis).or_else(spelt);
    value
        .filter(|value| (Duration::from_millis(1)..=LONGEST).contains(value))
        .ok_or_else(|| format!("must be milliseconds above 0, or a time such as 30s, 5m, 12h or 7d, not {text:?}"))
}

/// A file's path.
pub(super) fn path(text: &str) -> Result<std::path::PathBuf, String> {
    if text.trim().is_empty() { Err("must be the path of a file".into()) } else { Ok(text.into()) }
}

/// A host name or an IP address, in lower case and without brackets.
pub(super) fn host(text: &str) -> Result<String, String> {
    let name = text.trim().trim_start_matches('[').trim_end_matches(']').to_lowercase();
    let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if is_name || name.parse::<std::net::IpAddr>().is_ok() {
        return Ok(name);
    }
    Err(format!("must be a host name or an IP address, with no scheme or port, not {text:?}"))
}

/// `host:port`, in lower case.
pub(super) fn host_and_port(text: &str) -> Result<String, String> {
    let address = text.trim().to_lowercase();
    let is_valid = |(name, port): (&str, &str)| host(name).is_ok() && port.parse::<u16>().is_ok_and(|port| port > 0);
    if address.rsplit_once(':').is_some_and(is_valid) {
        return Ok(address);
    }
    Err(format!("must be host:port, not {text:?}"))
}

/// A name of letters, digits and the characters in `others`.
pub(super) fn plain_name(text: &str, others: &str, max_chars: usize) -> Result<String, String> {
    let name = text.trim();
    if (1..=max_chars).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c)) {
        return Ok(name.to_owned());
    }
    Err(format!("must be 1 to {max_chars} letters, digits or any of {others:?}, not {text:?}"))
}
