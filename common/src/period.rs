//! A length of time in a channel's configuration: milliseconds, or a sum of units such as `{"days": 1, "hours": 12}`.

use std::time::Duration;

use hvdf_runtime::duration::millis_of_unit;
use serde::de::Error as _;
use serde_json::Value;

/// A whole number of milliseconds, from 1 to the span of all timestamps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(i64);

impl Period {
    const MAX_MS: i64 = 1 << 48;

    /// The period, if `millis` is within the range.
    pub const fn from_millis(millis: i64) -> Option<Self> {
        if millis >= 1 && millis <= Self::MAX_MS { Some(Self(millis)) } else { None }
    }

    /// Its length in milliseconds.
    pub const fn millis(self) -> i64 {
        self.0
    }

    /// Its length.
    pub const fn duration(self) -> Duration {
        Duration::from_millis(self.0.unsigned_abs())
    }

    /// Reads either form into milliseconds, and allows zero: for a delay, which unlike a period may be none.
    pub fn read_delay<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        let millis = read_millis(&serde::Deserialize::deserialize(deserializer)?).map_err(D::Error::custom)?;
        Ok(Duration::from_millis(millis.unsigned_abs()))
    }
}

impl<'de> serde::Deserialize<'de> for Period {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let millis = read_millis(&Value::deserialize(deserializer)?).map_err(D::Error::custom)?;
        Self::from_millis(millis).ok_or_else(|| D::Error::custom("a period is at least 1 millisecond"))
    }
}

fn read_millis(value: &Value) -> Result<i64, String> {
    let millis = match value {
        Value::Object(units) => units.iter().map(|(unit, count)| Ok(amount(count)? * unit_ms(unit)?)).sum(),
        other => amount(other),
    }?;
    if millis > Period::MAX_MS as f64 {
        return Err("a period is at most 2^48 milliseconds".into());
    }
    if (millis - millis.round()).abs() > 1e-6 {
        return Err(format!("a period is a whole number of milliseconds, and this one is {millis}"));
    }
    Ok(millis.round() as i64)
}

fn amount(value: &Value) -> Result<f64, String> {
    match value.as_f64() {
        Some(amount) if amount >= 0.0 => Ok(amount),
        Some(amount) => Err(format!("a period cannot be negative, as {amount} is")),
        None => Err(format!(r#"invalid type: {value}, expected milliseconds or units such as {{"hours": 1}}"#)),
    }
}

fn unit_ms(unit: &str) -> Result<f64, String> {
    millis_of_unit(unit).map(|millis| millis as f64).ok_or_else(|| {
        format!("{unit:?} is not one of the units milliseconds, seconds, minutes, hours, days, weeks and years")
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(value: Value) -> Option<i64> {
        serde_json::from_value::<Period>(value).ok().map(Period::millis)
    }

    #[test]
    fn units_add_up_in_any_spelling() {
        assert_eq!(read(json!(200000)), Some(200_000));
        assert_eq!(read(json!({"Days": 1, "hour": 12})), Some(129_600_000));
        assert_eq!(read(json!({"YEARS": 1})), Some(31_536_000_000));
        assert_eq!(read(json!({"seconds": 0.5})), Some(500));
    }

    #[test]
    fn what_is_no_period_is_refused() {
        for value in [json!(0), json!(-1), json!(0.5), json!({}), json!({"months": 1}), json!("1h"), json!(1e300)] {
            assert_eq!(read(value.clone()), None, "{value}");
        }
    }
}
