//! From Avro's values and logical types to BSON's.

use apache_avro::Schema;
use apache_avro::schema::{NamespaceRef, ResolvedSchema};
use apache_avro::types::Value;
use bson::raw::CString;
use bson::spec::BinarySubtype;
use bson::{Binary, DateTime, RawArrayBuf, RawBson, RawDocumentBuf, rawdoc};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, civil};
use num_bigint::BigInt;

const DAY_MS: i64 = 86_400_000;
/// The time to spell a number grows with the square of its length.
const MAX_DECIMAL_BITS: u64 = 4096;

/// Walks a value beside its schema, which alone has a decimal's scale.
pub(super) struct Converter<'a> {
    pub(super) resolved: &'a ResolvedSchema<'a>,
}

impl Converter<'_> {
    pub(super) fn convert(
        &self,
        value: Value,
        schema: &Schema,
        namespace: NamespaceRef<'_>,
    ) -> Result<RawBson, String> {
        match (value, schema) {
            (value, Schema::Ref { name }) => {
                let name = name.fully_qualified_name(namespace);
                let named =
                    self.resolved.get_names().get(&*name).ok_or_else(|| format!("the type {name} is unknown"))?;
                self.convert(value, named, name.namespace())
            }
            (Value::Union(index, value), Schema::Union(union)) => {
                self.convert(*value, union.get_variant(index as usize).map_err(|error| error.to_string())?, namespace)
            }
            (Value::Record(values), Schema::Record(record)) => {
                let name = record.name.fully_qualified_name(namespace);
                self.document(values.into_iter().zip(record.fields.iter().map(|field| &field.schema)), name.namespace())
            }
            (Value::Map(values), Schema::Map(map)) => {
                // Their order is lost by now, and must be the same each time that the record is read.
                let mut values = Vec::from_iter(values);
                values.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
                self.document(values.into_iter().zip(std::iter::repeat(&*map.types)), namespace)
            }
            (Value::Array(values), Schema::Array(array)) => {
                let mut items = RawArrayBuf::new();
                for value in values {
                    items.push(self.convert(value, &array.items, namespace)?);
                }
                Ok(items.into())
            }
            (Value::Decimal(unscaled), Schema::Decimal(schema)) => decimal(&unscaled.into(), schema.scale as i64),
            (value, _) => scalar(value),
        }
    }

    fn document<'s>(
        &self,
        fields: impl Iterator<Item = ((String, Value), &'s Schema)>,
        namespace: NamespaceRef<'_>,
    ) -> Result<RawBson, String> {
        let mut document = RawDocumentBuf::new();
        for ((name, value), schema) in fields {
            let value = self.convert(value, schema, namespace).map_err(|cause| format!("{name:.60}: {cause}"))?;
            document.append(CString::try_from(name).map_err(|_| "a key has a NUL character")?, value);
        }
        Ok(document.into())
    }
}

fn scalar(value: Value) -> Result<RawBson, String> {
    let date = |millis| RawBson::DateTime(DateTime::from_millis(millis));
    Ok(match value {
        Value::Null => RawBson::Null,
        Value::Boolean(value) => value.into(),
        Value::Int(value) => value.into(),
        Value::Long(value) => value.into(),
        // By its shortest digits, so that 21.1 does not become 21.100000381469727.
        Value::Float(value) => value.to_string().parse().unwrap_or(f64::from(value)).into(),
        Value::Double(value) => value.into(),
        Value::String(text) | Value::Enum(_, text) => text.into(),
        Value::Bytes(bytes) | Value::Fixed(_, bytes) => {
            RawBson::Binary(Binary { subtype: BinarySubtype::Generic, bytes })
        }
        Value::Uuid(uuid) => uuid.to_string().into(),
        Value::BigDecimal(value) => {
            let (unscaled, scale) = value.into_bigint_and_exponent();
            decimal(&unscaled, scale)?
        }
        Value::Date(days) => date(i64::from(days) * DAY_MS),
        Value::TimestampMillis(millis) => date(millis),
        Value::TimestampMicros(micros) => date(micros.div_euclid(1000)),
        Value::TimestampNanos(nanos) => date(nanos.div_euclid(1_000_000)),
        Value::LocalTimestampMillis(millis) => local_time(SignedDuration::from_millis(millis))?,
        Value::LocalTimestampMicros(micros) => local_time(SignedDuration::from_micros(micros))?,
        Value::LocalTimestampNanos(nanos) => local_time(SignedDuration::from_nanos(nanos))?,
        Value::TimeMillis(millis) => time_of_day(SignedDuration::from_millis(millis.into()))?,
        Value::TimeMicros(micros) => time_of_day(SignedDuration::from_micros(micros))?,
        Value::Duration(length) => {
            let [months, days, millis] =
                [length.months().into(), length.days().into(), length.millis().into()].map(|part: u32| i64::from(part));
            rawdoc! { "months": months, "days": days, "millis": millis }.into()
        }
        Value::Union(..) | Value::Record(_) | Value::Map(_) | Value::Array(_) | Value::Decimal(_) => {
            return Err("the value does not fit its schema".into());
        }
    })
}

/// As text where MongoDB's 34 digits would lose some.
fn decimal(unscaled: &BigInt, scale: i64) -> Result<RawBson, String> {
    if unscaled.bits() > MAX_DECIMAL_BITS {
        return Err(format!("the decimal has more than {MAX_DECIMAL_BITS} bits"));
    }
    let text = format!("{unscaled}E{}", scale.saturating_neg());
    Ok(text.parse().map_or_else(|_| text.clone().into(), RawBson::Decimal128))
}

/// As text without a zone, so that `tz` can give it one.
fn local_time(since_1970: SignedDuration) -> Result<RawBson, String> {
    let instant = jiff::Timestamp::from_duration(since_1970).map_err(|_| "the local timestamp is out of range")?;
    Ok(TimeZone::UTC.to_datetime(instant).to_string().into())
}

fn time_of_day(since_midnight: SignedDuration) -> Result<RawBson, String> {
    let time = civil::Time::midnight().checked_add(since_midnight).map_err(|_| "the time of day is out of range")?;
    Ok(time.to_string().into())
}
