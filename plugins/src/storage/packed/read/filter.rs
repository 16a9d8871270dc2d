//! The common filters, run over columns with MongoDB's meaning. Whatever is not plainly one of them is left to MongoDB.

use std::cmp::Ordering;

use bson::spec::ElementType;
use bson::{Bson, Document, RawBson, RawBsonRef};
use hvdf_columns::{Block, Damage, FieldValues, Slot, number_value};
use hvdf_common::Number;

pub(super) enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    Field { keys: Vec<String>, test: Test },
}

pub(super) enum Test {
    Exists,
    /// Equal to one of these. Null also stands for a missing field.
    In(Vec<RawBson>),
    /// The value, compared with the operand, gives an ordering that `accepts`.
    Compare {
        operand: RawBson,
        accepts: fn(Ordering) -> bool,
    },
}

/// How many values of an `$in` are still compared one by one.
const MAX_OPERANDS: usize = 256;

impl Condition {
    /// `None` where the filter needs MongoDB, be it only to refuse it.
    pub(super) fn compile(filter: &Document) -> Option<Self> {
        let condition = |(key, value): (&String, &Bson)| match key.as_str() {
            "$and" => Some(Self::All(Self::compile_each(value)?)),
            "$or" => Some(Self::Any(Self::compile_each(value)?)),
            "$nor" => Some(Self::Any(Self::compile_each(value)?).negated()),
            path => {
                let keys: Vec<String> = path.split('.').map(str::to_owned).collect();
                if keys.iter().any(|key| key.is_empty() || key.starts_with('$')) {
                    return None;
                }
                match value {
                    Bson::Document(operators) => Self::compile_operators(&keys, operators),
                    value => Self::compile_operator(&keys, "$eq", value),
                }
            }
        };
        filter.iter().map(condition).collect::<Option<_>>().map(Self::All)
    }

    fn compile_each(filters: &Bson) -> Option<Vec<Self>> {
        let filters = filters.as_array().filter(|filters| !filters.is_empty())?;
        filters.iter().map(|filter| Self::compile(filter.as_document()?)).collect()
    }

    fn compile_operators(keys: &[String], operators: &Document) -> Option<Self> {
        let each = operators.iter().map(|(operator, operand)| Self::compile_operator(keys, operator, operand));
        each.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty()).map(Self::All)
    }

    fn compile_operator(keys: &[String], operator: &str, value: &Bson) -> Option<Self> {
        let field = |test| Self::Field { keys: keys.to_vec(), test };
        let compare = |accepts| {
            let operand = operand(value).filter(|operand| *operand != RawBson::Null)?;
            Some(field(Test::Compare { operand, accepts }))
        };
        match operator {
            "$eq" => Some(field(Test::In(vec![operand(value)?]))),
            "$in" => {
                let values = value.as_array().filter(|values| values.len() <= MAX_OPERANDS)?;
                Some(field(Test::In(values.iter().map(operand).collect::<Option<_>>()?)))
            }
            "$ne" => Some(Self::compile_operator(keys, "$eq", value)?.negated()),
            "$nin" => Some(Self::compile_operator(keys, "$in", value)?.negated()),
            "$gt" => compare(Ordering::is_gt),
            "$gte" => compare(Ordering::is_ge),
            "$lt" => compare(Ordering::is_lt),
            "$lte" => compare(Ordering::is_le),
            "$exists" => match value {
                Bson::Boolean(true) | Bson::Int32(1) => Some(field(Test::Exists)),
                Bson::Boolean(false) | Bson::Int32(0) => Some(field(Test::Exists).negated()),
                _ => None,
            },
            "$not" => Some(Self::compile_operators(keys, value.as_document()?)?.negated()),
            _ => None,
        }
    }

    fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// Whether each of a block's rows matches. `None` where the block has values that need MongoDB.
    pub(super) fn evaluate(&self, block: &Block) -> Result<Option<Vec<bool>>, Damage> {
        let (conditions, is_all) = match self {
            Self::Field { keys, test } => {
                return Ok(block.field(keys)?.and_then(|values| test.evaluate(&values)));
            }
            Self::Not(inner) => {
                return Ok(inner.evaluate(block)?.map(|rows| rows.into_iter().map(|matches| !matches).collect()));
            }
            Self::All(conditions) => (conditions, true),
            Self::Any(conditions) => (conditions, false),
        };
        if let [only] = &conditions[..] {
            return only.evaluate(block);
        }
        let mut rows = vec![is_all; block.count];
        for condition in conditions {
            let Some(matches) = condition.evaluate(block)? else { return Ok(None) };
            for (row, matches) in rows.iter_mut().zip(matches) {
                *row = if is_all { *row && matches } else { *row || matches };
            }
        }
        Ok(Some(rows))
    }
}

impl Test {
    fn evaluate(&self, field: &FieldValues) -> Option<Vec<bool>> {
        match field {
            FieldValues::Numbers { kind, cells } => Some(self.evaluate_numbers(*kind, cells)),
            FieldValues::Mixed { slots, values } => {
                let verdict = |value| is_plain(value).then(|| self.matches(Some(value)));
                let verdicts: Vec<bool> = values.iter().map(verdict).collect::<Option<_>>()?;
                let if_missing = self.matches(None);
                let of_slot = |slot: &Slot| match *slot {
                    Slot::Missing => if_missing,
                    Slot::Number(kind, cell) => self.matches(Some(number_value(kind, cell))),
                    Slot::Listed(index) => verdicts[index as usize],
                };
                Some(slots.iter().map(of_slot).collect())
            }
        }
    }

    /// A comparison with a number that the cells' own type holds exactly needs no look at any type.
    fn evaluate_numbers(&self, kind: ElementType, cells: &[i64]) -> Vec<bool> {
        if let Self::Compare { operand, accepts } = self
            && let Some(operand) = Number::of(operand.as_raw_bson_ref())
        {
            let accepted = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(accepts);
            let double = operand.as_f64();
            match (kind, operand) {
                (ElementType::Int32 | ElementType::Int64, Number::Integer(integer)) => {
                    return cells.iter().map(|cell| is_accepted(*cell, integer, accepted)).collect();
                }
                (ElementType::Double, _) if operand.compare(Number::Double(double)).is_eq() => {
                    return cells
                        .iter()
                        .map(|cell| is_accepted(f64::from_bits(*cell as u64), double, accepted))
                        .collect();
                }
                _ => {}
            }
        }
        cells.iter().map(|cell| self.matches(Some(number_value(kind, *cell)))).collect()
    }

    #[inline]
    fn matches(&self, value: Option<RawBsonRef<'_>>) -> bool {
        let against = |operand: &RawBson| compare(value.unwrap_or(RawBsonRef::Null), operand.as_raw_bson_ref());
        match self {
            Self::Exists => value.is_some(),
            Self::In(operands) => operands.iter().any(|operand| against(operand) == Some(Ordering::Equal)),
            Self::Compare { operand, accepts } => against(operand).is_some_and(accepts),
        }
    }
}

/// `accepted` says whether a value may be less than the operand, equal to it, and greater. NaN is none of these.
#[inline]
fn is_accepted<T: PartialOrd + Copy>(value: T, operand: T, [less, equal, greater]: [bool; 3]) -> bool {
    (less & (value < operand)) | (equal & (value == operand)) | (greater & (value > operand))
}

fn operand(value: &Bson) -> Option<RawBson> {
    let operand = RawBson::try_from(value.clone()).ok()?;
    (is_plain(operand.as_raw_bson_ref()) && !value.as_f64().is_some_and(f64::is_nan)).then_some(operand)
}

/// The types that [`compare`] knows.
fn is_plain(value: RawBsonRef<'_>) -> bool {
    use RawBsonRef::{Boolean, DateTime, Double, Int32, Int64, Null, String};
    matches!(value, Null | Int32(_) | Int64(_) | Double(_) | String(_) | Boolean(_) | DateTime(_))
}

/// MongoDB compares only values of one kind, and NaN with no other number.
#[inline]
fn compare(value: RawBsonRef<'_>, operand: RawBsonRef<'_>) -> Option<Ordering> {
    match (value, operand) {
        (RawBsonRef::Null, RawBsonRef::Null) => Some(Ordering::Equal),
        (RawBsonRef::String(value), RawBsonRef::String(operand)) => Some(value.cmp(operand)),
        (RawBsonRef::Boolean(value), RawBsonRef::Boolean(operand)) => Some(value.cmp(&operand)),
        (RawBsonRef::DateTime(value), RawBsonRef::DateTime(operand)) => Some(value.cmp(&operand)),
        (RawBsonRef::Double(value), _) if value.is_nan() => None,
        _ => Some(Number::of(value)?.compare(Number::of(operand)?)),
    }
}
