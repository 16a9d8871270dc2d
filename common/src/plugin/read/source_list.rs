//! The distinct sources of some samples, for `GET …/sources`.

use bson::{Bson, RawBson, RawBsonRef, doc};
use hvdf_formats::json;

use super::names::NameList;
use super::{Documents, NamePage, NameSearch, Projection, ReadError, SliceSelection, StorageReader};
use crate::{append_equality_key, field};

/// A source's name is its text, or else its JSON. One of these follows it, so that `7` and `"7"` stay two.
const TEXT_MARK: char = '\0';
const JSON_MARK: char = '\u{1}';

/// Keeps the first sources that a search finds, however many are added and however often.
pub struct SourceList(NameList<()>);

impl SourceList {
    pub fn new(search: NameSearch) -> Self {
        Self(NameList::new(search))
    }

    /// Null stands for samples without a source.
    pub fn add<'a>(&self, sources: impl IntoIterator<Item = RawBsonRef<'a>>) -> Result<(), ReadError> {
        let mut names = self.0.lock();
        let mut name = String::new();
        for source in sources {
            name.clear();
            write_name(source, &mut name)?;
            names.add(&name, |()| {});
        }
        Ok(())
    }

    /// Adds a slice's sources by reading its selected samples.
    pub async fn add_from_samples<R: StorageReader + ?Sized>(
        &self,
        reader: &R,
        selection: &SliceSelection,
    ) -> Result<(), ReadError> {
        let projection = Projection::new(doc! { "source": 1 }).map_err(ReadError::unexpected)?;
        let add = |samples: &Documents| {
            self.add(samples.iter().map(|sample| field(sample, "source").unwrap_or(RawBsonRef::Null)))
        };
        self.0.read_samples(reader, selection, projection, add).await
    }

    /// Fails once the time has run out or the client has left. Ask it between the steps of a long read.
    pub fn check_open(&self) -> Result<(), ReadError> {
        self.0.check_open()
    }

    /// Ends the search, and gives each source as JSON.
    pub fn close(&self) -> NamePage<String> {
        self.0.close(|mut name, ()| match name.pop() {
            Some(TEXT_MARK) => serde_json::Value::String(name).to_string(),
            _ => name,
        })
    }
}

fn write_name(source: RawBsonRef<'_>, name: &mut String) -> Result<(), ReadError> {
    match source {
        RawBsonRef::String(text) | RawBsonRef::Symbol(text) => {
            name.push_str(text);
            name.push(TEXT_MARK);
            return Ok(());
        }
        RawBsonRef::Int32(number) => name.push_str(itoa::Buffer::new().format(number)),
        RawBsonRef::Int64(number) => name.push_str(itoa::Buffer::new().format(number)),
        other => {
            let mut plain = Bson::try_from(other)?;
            make_numbers_plain(&mut plain);
            let mut text = Vec::new();
            json::write_value(RawBson::try_from(plain)?.as_raw_bson_ref(), &mut text)?;
            name.push_str(&String::from_utf8_lossy(&text));
        }
    }
    name.push(JSON_MARK);
    Ok(())
}

/// `1`, `1.0` and the decimal `1.00` are one source, so they get one spelling.
fn make_numbers_plain(value: &mut Bson) {
    let (number, text) = match value {
        Bson::Document(fields) => return fields.iter_mut().for_each(|(_, value)| make_numbers_plain(value)),
        Bson::Array(items) => return items.iter_mut().for_each(make_numbers_plain),
        Bson::Double(number) => (RawBsonRef::Double(*number), format!("{number:.0}")),
        Bson::Decimal128(number) => {
            *number = without_trailing_zeros(&number.to_string()).parse().unwrap_or(*number);
            (RawBsonRef::Decimal128(*number), number.to_string())
        }
        _ => return,
    };
    let key_of = |value| {
        let mut key = Vec::new();
        append_equality_key(value, &mut key);
        key
    };
    let nearest = text.parse::<f64>().ok();
    let integer = text.parse().ok().or(nearest.map(|nearest| nearest as i64));
    let plainer = [integer.map(RawBsonRef::Int64), nearest.map(RawBsonRef::Double)];
    if let Some(Ok(equal)) = plainer.into_iter().flatten().find(|it| key_of(*it) == key_of(number)).map(Bson::try_from)
    {
        *value = equal;
    }
}

/// Of a decimal's fraction.
fn without_trailing_zeros(text: &str) -> String {
    let (digits, exponent) = text.split_at(text.find('E').unwrap_or(text.len()));
    let digits = if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits };
    format!("{digits}{exponent}")
}

#[cfg(test)]
mod tests {
    use bson::{RawArrayBuf, bson};

    use super::*;

    #[test]
    fn equal_sources_are_listed_once_and_text_stays_apart_from_numbers() {
        let decimal = |text: &str| Bson::Decimal128(text.parse().unwrap());
        let sources = [
            bson!(["b\"", 1, 1.0, "1", 1_i64, decimal("1.00"), 10, null, {"k": [2.0]}, {"k": [2]}]),
            bson!([2.5, decimal("2.50"), decimal("0.1"), decimal("0.10"), 0.1, -0.0, 0]),
        ];
        let list = SourceList::new(NameSearch::first(100));
        for some in sources {
            let some: RawArrayBuf =
                some.as_array().unwrap().iter().map(|it| RawBson::try_from(it.clone()).unwrap()).collect();
            list.add(some.into_iter().map(Result::unwrap)).unwrap();
        }
        let expected = r#"0,0.1,"1",1,10,2.5,"b\"",null,{"$numberDecimal":"0.1"},{"k":[2]}"#;
        assert_eq!(list.close().items.join(","), expected);
    }
}
