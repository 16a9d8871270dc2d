//! The kinds of value that settings have, as functions for serde's `deserialize_with` and `with`.
//!
//! Every value arrives as the text that was written, and only its setting knows the type. An error message completes
//! the sentence "PATH: …".

use std::fmt;
use std::path::PathBuf;

use figment::error::Kind;
use serde::de::{DeserializeOwned, DeserializeSeed, Error, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// Reads one value with `parse`.
pub(crate) fn parsed<'de, D: Deserializer<'de>, T>(
    value: D,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    parse(&String::deserialize(value)?).map_err(D::Error::custom)
}

/// Reads text, or each entry of a map or a list, with `parse`. That gets the entry's name or index, if there is one.
pub(crate) fn parsed_entries<'de, D: Deserializer<'de>, T>(
    value: D,
    parse: impl Fn(Option<&str>, &str) -> Result<T, String>,
) -> Result<Vec<T>, D::Error> {
    value.deserialize_any(Entries(parse))
}

struct Entries<F>(F);

impl<'de, T, F: Fn(Option<&str>, &str) -> Result<T, String>> Visitor<'de> for Entries<F> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a list or a map")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![(self.0)(None, text).map_err(E::custom)?])
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Vec<T>, A::Error> {
        let mut values = Vec::new();
        while let Some(name) = entries.next_key::<String>()? {
            values.push(entries.next_value_seed(Entry(|text: &str| (self.0)(Some(&name), text)))?);
        }
        Ok(values)
    }
}

/// Parses an entry while the deserializer is at it, so that an error carries the entry's path.
struct Entry<F>(F);

impl<'de, T, F: FnOnce(&str) -> Result<T, String>> DeserializeSeed<'de> for Entry<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<T, D::Error> {
        parsed(value, self.0)
    }
}

/// Reads a list, or text with commas.
pub(crate) fn list<'de, D: Deserializer<'de>>(
    value: D,
    parse: fn(&str) -> Result<String, String>,
) -> Result<Vec<String>, D::Error> {
    let mut items = parsed_entries(value, |index, text| match index.map(str::parse::<usize>) {
        None => Ok((0, split_list(text).map(parse).collect::<Result<_, _>>()?)),
        Some(Ok(index)) => Ok((index, vec![parse(text)?])),
        Some(Err(_)) => Err("unknown setting; a list has no named entries".into()),
    })?;
    items.sort_by_key(|(index, _)| *index);
    Ok(items.into_iter().flat_map(|(_, values)| values).collect())
}

/// The items of a list that is written as text.
pub(crate) fn split_list(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').filter(|item| !item.trim().is_empty())
}

/// Whole numbers and sizes from `MIN` to `MAX`.
pub(crate) struct Between<const MIN: usize, const MAX: usize>;

impl<const MIN: usize, const MAX: usize> Between<MIN, MAX> {
    pub(crate) fn parse_number<T: TryFrom<usize>>(text: &str) -> Result<T, String> {
        let number = digits(text).parse().ok().filter(|number| (MIN..=MAX).contains(number));
        let number = number.and_then(|number| T::try_from(number).ok());
        number.ok_or_else(|| format!("must be a whole number from {MIN} to {MAX}, not {text:?}"))
    }

    pub(crate) fn number<'de, D: Deserializer<'de>, T: TryFrom<usize>>(value: D) -> Result<T, D::Error> {
        parsed(value, Self::parse_number)
    }

    pub(crate) fn optional_number<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u16>, D::Error> {
        Self::number(value).map(Some)
    }

    /// Bytes, or a number with a unit such as `MiB` or `MB`.
    pub(crate) fn size<'de, D: Deserializer<'de>, T: From<usize>>(value: D) -> Result<T, D::Error> {
        parsed(value, |text| {
            let bytes = size_bytes(text).filter(|bytes| (MIN..=MAX).contains(bytes)).map(T::from);
            bytes.ok_or_else(|| format!("must be from {MIN} to {MAX} bytes, as a number or like 4MiB, not {text:?}"))
        })
    }
}

/// A whole number without the `_` of `10_000`, or the `.0` that some JSON writers add.
fn digits(text: &str) -> String {
    text.trim().trim_end_matches(".0").replace('_', "")
}

fn size_bytes(text: &str) -> Option<usize> {
    let lower = text.trim().to_lowercase();
    let (count, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let factor: usize = match unit.trim() {
        "" | "b" | "bytes" => 1,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "kib" | "k" => 1 << 10,
        "mib" | "m" => 1 << 20,
        "gib" | "g" => 1 << 30,
        _ => return None,
    };
    factor.checked_mul(count.parse().ok()?)
}

/// A length of time from 1 ms to 100 years: text, or a sum of units such as `{days: 1, hours: 12}`.
pub(crate) mod time {
    use std::time::Duration;

    use serde::{Deserializer, Serializer};

    use crate::duration;

    const LONGEST: Duration = Duration::from_millis(100 * 365 * duration::DAY_MS as u64);

    pub(super) fn parse(text: &str) -> Result<Duration, String> {
        let millis = super::digits(text).parse().ok().map(Duration::from_millis);
        let length = millis.or_else(|| duration::parse(&text.to_lowercase()));
        length
            .filter(|length| (Duration::from_millis(1)..=LONGEST).contains(length))
            .ok_or_else(|| format!("must be milliseconds above 0, or a time such as 30s, 5m, 12h or 7d, not {text:?}"))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(value: D) -> Result<Duration, D::Error> {
        let terms = super::parsed_entries(value, |unit, text| match unit {
            Some(unit) => parse(&format!("{text} {unit}")),
            None => parse(text),
        })?;
        terms.into_iter().reduce(Duration::saturating_add).ok_or_else(|| serde::de::Error::custom("cannot be a list"))
    }

    pub(crate) fn serialize<S: Serializer>(length: &Duration, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&duration::format(*length))
    }
}

/// A length of time as text, or -1 for never.
pub(crate) mod time_or_never {
    use std::time::Duration;

    use serde::{Deserializer, Serializer};

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Duration>, D::Error> {
        super::parsed(value, |text| match text.trim() {
            "-1" => Ok(None),
            _ => super::time::parse(text).map(Some).map_err(|message| format!("{message}; -1 means never")),
        })
    }

    pub(crate) fn serialize<S: Serializer>(length: &Option<Duration>, out: S) -> Result<S::Ok, S::Error> {
        match length {
            Some(length) => super::time::serialize(length, out),
            None => out.serialize_i8(-1),
        }
    }
}

pub(crate) fn flag<'de, D: Deserializer<'de>>(value: D) -> Result<bool, D::Error> {
    parsed(value, parse_flag)
}

pub(crate) fn parse_flag(text: &str) -> Result<bool, String> {
    let flag = figment::value::Value::from(text.trim()).to_bool_lossy();
    flag.ok_or_else(|| format!("must be true or false, not {text:?}"))
}

/// A variant of an enum with lower-case names, in any letter case.
pub(crate) fn variant<'de, D: Deserializer<'de>, T: DeserializeOwned>(value: D) -> Result<T, D::Error> {
    parsed(value, |text| {
        T::deserialize(text.trim().to_lowercase().into_deserializer()).map_err(|error: figment::Error| {
            match error.kind {
                Kind::UnknownVariant(_, names) => not_one_of(names, text),
                other => other.to_string(),
            }
        })
    })
}

/// The value that `text` names, in any letter case.
pub(crate) fn parse_choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
    chosen.map(|(_, value)| *value).ok_or_else(|| not_one_of(&names, text))
}

fn not_one_of(names: &[&str], text: &str) -> String {
    format!("must be one of {}, not {text:?}", names.join(", "))
}

pub(crate) fn file<'de, D: Deserializer<'de>, T: From<PathBuf>>(value: D) -> Result<T, D::Error> {
    parsed(value, |text| match text.trim() {
        "" => Err("must be the path of a file".into()),
        _ => Ok(PathBuf::from(text).into()),
    })
}

pub(crate) fn host<'de, D: Deserializer<'de>, T: From<String>>(value: D) -> Result<T, D::Error> {
    parsed(value, parse_host).map(T::from)
}

/// A host name or an IP address, in lower case and without brackets.
pub(crate) fn parse_host(text: &str) -> Result<String, String> {
    let name = text.trim().trim_start_matches('[').trim_end_matches(']').to_lowercase();
    let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if is_name || name.parse::<std::net::IpAddr>().is_ok() {
        return Ok(name);
    }
    Err(format!("must be a host name or an IP address, with no scheme or port, not {text:?}"))
}

/// `host:port`, in lower case.
pub(crate) fn parse_host_and_port(text: &str) -> Result<String, String> {
    let address = text.trim().to_lowercase();
    let is_port = |port: &str| port.parse::<u16>().is_ok_and(|port| port > 0);
    if address.rsplit_once(':').is_some_and(|(host, port)| parse_host(host).is_ok() && is_port(port)) {
        return Ok(address);
    }
    Err(format!("must be host:port, not {text:?}"))
}

/// The name of a pool or a database.
pub(crate) fn name<'de, D: Deserializer<'de>, T: From<String>>(value: D) -> Result<T, D::Error> {
    parsed(value, |text| parse_name(text, "_-", 63)).map(T::from)
}

/// A name that may have dots.
pub(crate) fn dotted_name<'de, const MAX_CHARS: usize, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    parsed(value, |text| parse_name(text, "._-", MAX_CHARS))
}

/// A name of letters, digits and the characters in `others`.
pub(crate) fn parse_name(text: &str, others: &str, max_chars: usize) -> Result<String, String> {
    let name = text.trim();
    if (1..=max_chars).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c)) {
        return Ok(name.to_owned());
    }
    Err(format!("must be 1 to {max_chars} letters, digits or any of {others:?}, not {text:?}"))
}
