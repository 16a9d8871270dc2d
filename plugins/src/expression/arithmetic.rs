//! Arithmetic for JSON, which does not tell 20 from 20.0. CEL's own refuses to mix the two and makes 3 of `7 / 2`, so
//! its five operators are redirected here. Integers stay exact where the result is one.

use cel::common::ast::{CallExpr, Expr, operators};
use cel::common::functions::Function;
use cel::common::types::{CelDouble, CelInt, CelUInt, DYN_TYPE, INT_TYPE};
use cel::common::value::{CowVal, Val};
use cel::{DeclarationError, Env, ExecutionError};
use hvdf_common::Number;

use super::compile::is_internal;

/// CEL's name for each operator, ours, and what it does.
const OPERATORS: [(&str, &str, Function); 5] = [
    (operators::ADD, "+", |values| apply("+", &values)),
    (operators::SUBSTRACT, "-", |values| apply("-", &values)),
    (operators::MULTIPLY, "*", |values| apply("*", &values)),
    (operators::DIVIDE, "/", |values| apply("/", &values)),
    (operators::MODULO, "%", |values| apply("%", &values)),
];

pub(super) fn extension(environment: &mut Env) -> Result<(), DeclarationError> {
    for (_, sign, function) in OPERATORS {
        environment.add_overload(sign, sign, vec![DYN_TYPE, DYN_TYPE], function)?;
    }
    for name in ["math.ceil", "math.floor", "math.round", "math.trunc"] {
        environment.add_overload(name, "of an integer", vec![INT_TYPE], |mut values| Ok(values.swap_remove(0)))?;
    }
    for name in ["math.isInf", "math.isNaN"] {
        environment.add_overload(name, "of an integer", vec![INT_TYPE], |_| Ok(boolean(false)))?;
    }
    environment.add_overload("math.isFinite", "of an integer", vec![INT_TYPE], |_| Ok(boolean(true)))
}

fn boolean<'b, 'v>(value: bool) -> CowVal<'b, 'v> {
    CowVal::owned(cel::common::types::CelBool::from(value))
}

pub(super) fn redirect(call: &mut CallExpr) {
    // `map` and `filter` append to their result with `+`, which the library does in place only if it sees its own.
    let appends = matches!(call.args.first().map(|left| &left.expr), Some(Expr::Ident(name)) if is_internal(name));
    if let Some((_, sign, _)) = OPERATORS.iter().find(|(name, ..)| !appends && *name == call.func_name) {
        call.func_name = (*sign).to_owned();
    }
}

pub(super) fn number(value: &dyn Val) -> Option<Number> {
    let unsigned = |number: &CelUInt| Number::from(&serde_json::Number::from(*number.inner()));
    let integer = value.downcast_ref::<CelInt>().map(|number| Number::Integer(*number.inner()));
    integer
        .or_else(|| value.downcast_ref::<CelDouble>().map(|number| Number::Double(*number.inner())))
        .or_else(|| value.downcast_ref::<CelUInt>().map(unsigned))
}

fn apply<'b, 'v>(sign: &str, values: &[CowVal<'b, 'v>]) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let (left, right) = (values[0].as_ref(), values[1].as_ref());
    if let (Some(left), Some(right)) = (number(left), number(right)) {
        return match calculate(sign, left, right).map_err(|cause| ExecutionError::function_error(sign, cause))? {
            Number::Integer(result) => Ok(CowVal::owned(CelInt::from(result))),
            Number::Double(result) => Ok(CowVal::owned(CelDouble::from(result))),
        };
    }
    // Text, lists, times and durations.
    let result = match sign {
        "+" => left.as_adder().map(|left| left.add(right)),
        "-" => left.as_subtractor().map(|left| left.sub(right)),
        _ => None,
    };
    match result {
        Some(Ok(value)) => Ok(CowVal::Owned(value.into_owned())),
        Some(Err(error @ ExecutionError::Overflow(..))) => Err(error),
        _ => {
            let (left, right) = (left.get_type().name(), right.get_type().name());
            Err(ExecutionError::function_error(sign, format!("does not work on {left} and {right}")))
        }
    }
}

fn calculate(sign: &str, left: Number, right: Number) -> Result<Number, &'static str> {
    if matches!(sign, "/" | "%") && right.as_f64() == 0.0 {
        return Err("division by zero");
    }
    if let (Number::Integer(left), Number::Integer(right)) = (left, right)
        && (sign != "/" || left.wrapping_rem(right) == 0)
    {
        let exact = match sign {
            "+" => left.checked_add(right),
            "-" => left.checked_sub(right),
            "*" => left.checked_mul(right),
            "/" => left.checked_div(right),
            _ => Some(left.wrapping_rem(right)),
        };
        return exact.map(Number::Integer).ok_or("the result does not fit a 64-bit integer");
    }
    let (left, right) = (left.as_f64(), right.as_f64());
    Ok(Number::Double(match sign {
        "+" => left + right,
        "-" => left - right,
        "*" => left * right,
        "/" => left / right,
        _ => left % right,
    }))
}
