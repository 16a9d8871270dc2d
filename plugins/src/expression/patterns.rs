//! `matches` with a pattern that the expression spells out. The library would compile it anew for each sample, and find
//! a mistake in it only then.

use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, Expr, LiteralValue};
use cel::common::types::{CelBool, CelString, DYN_TYPE};
use cel::common::value::CowVal;
use cel::{DeclarationError, Env, ExecutionError};
use foldhash::HashMap;
use parking_lot::RwLock;
use regex::{Regex, RegexBuilder};

const FUNCTION: &str = "@matches";
const MAX_KEPT: usize = 256;
const MAX_COMPILED_BYTES: usize = 1 << 20;

static KEPT: LazyLock<RwLock<HashMap<String, Arc<Regex>>>> = LazyLock::new(RwLock::default);

pub(super) fn extension(environment: &mut Env) -> Result<(), DeclarationError> {
    environment.add_overload(FUNCTION, FUNCTION, vec![DYN_TYPE, DYN_TYPE], |values| {
        let fault = |cause| ExecutionError::function_error("matches", cause);
        let text = |index: usize| values[index].downcast_ref::<CelString>().map(CelString::inner);
        let (text, pattern) = text(0).zip(text(1)).ok_or_else(|| fault("works only on text".to_owned()))?;
        Ok(CowVal::owned(CelBool::from(compiled(pattern).map_err(fault)?.is_match(text))))
    })
}

pub(super) fn redirect(call: &mut CallExpr) -> Result<(), String> {
    if let Some(Expr::Literal(LiteralValue::String(pattern))) = call.args.last().map(|last| &last.expr)
        && call.func_name == "matches"
        && call.args.len() + usize::from(call.target.is_some()) == 2
    {
        compiled(pattern.inner())?;
        call.func_name = FUNCTION.into();
        call.args.splice(..0, call.target.take().map(|target| *target));
    }
    Ok(())
}

fn compiled(pattern: &str) -> Result<Arc<Regex>, String> {
    if let Some(regex) = KEPT.read().get(pattern) {
        return Ok(regex.clone());
    }
    let regex = Arc::new(RegexBuilder::new(pattern).size_limit(MAX_COMPILED_BYTES).build().map_err(|error| {
        // The lines before the last repeat the pattern.
        let cause = error.to_string().lines().last().unwrap_or_default().replace("error: ", "");
        format!("{pattern:?} is not a usable regular expression: {cause}")
    })?);
    let mut kept = KEPT.write();
    if kept.len() >= MAX_KEPT {
        kept.clear();
    }
    kept.insert(pattern.to_owned(), regex.clone());
    Ok(regex)
}
