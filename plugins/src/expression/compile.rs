//! From an expression's text to a tree that is shallow enough to evaluate, and calls only functions that exist.

use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue};
use cel::{Context, ExecutionError, IdedExpr, ParseErrors};

use super::{ENVIRONMENT, Expression, arithmetic, patterns};
use crate::excerpt::shortened;

const MAX_BRACKETS: u16 = 32;
/// Evaluation recurses on a thread's usual 2 MiB, with up to 40 KiB a level in a debug build.
const MAX_DEPTH: usize = 32;
/// Each further loop inside a loop multiplies the work by the length of a list.
const MAX_NESTED_LOOPS: usize = 2;
const NAMESPACES: [&str; 3] = ["math", "strings", "optional"];

pub(super) fn compile(source: &str) -> Result<Expression, String> {
    let parser = ENVIRONMENT.parser().max_recursion_depth(MAX_BRACKETS).enable_ident_escape_syntax(true);
    let mut tree = parser.parse(source).map_err(describe)?;
    let mut walk = Walk::default();
    walk.visit(&mut tree, 0)?;
    Ok(Expression { is_field: keys_of(&tree).is_some(), fields: walk.fields, tree })
}

fn describe(faults: ParseErrors) -> String {
    let Some(first) = faults.errors.first() else { return "is not a CEL expression".into() };
    // The parser goes on to list every token that it could have taken.
    let cause = shortened(first.msg.split(" expecting {").next().unwrap_or_default(), 200);
    format!("is not a CEL expression: line {}, column {}: {cause}", first.pos.0, first.pos.1)
}

#[derive(Default)]
struct Walk {
    fields: Vec<Vec<String>>,
    /// The variables of the loops around the node at hand.
    loop_variables: Vec<String>,
}

impl Walk {
    fn visit(&mut self, node: &mut IdedExpr, depth: usize) -> Result<(), String> {
        if depth > MAX_DEPTH {
            return Err(format!("has more than {MAX_DEPTH} operations inside one another"));
        }
        if let Some(keys) = keys_of(node).filter(|keys| depth + keys.len() <= MAX_DEPTH) {
            if !is_internal(&keys[0]) && !self.loop_variables.contains(&keys[0]) && !self.fields.contains(&keys) {
                self.fields.push(keys);
            }
            return Ok(());
        }
        let children: Vec<&mut IdedExpr> = match &mut node.expr {
            Expr::Call(call) => {
                check_function(call)?;
                arithmetic::redirect(call);
                patterns::redirect(call)?;
                let target = call.target.as_deref_mut().filter(|target| !is_namespace(target));
                target.into_iter().chain(&mut call.args).collect()
            }
            Expr::Comprehension(each) => {
                self.loop_variables.push(each.iter_var.clone());
                if self.loop_variables.len() > MAX_NESTED_LOOPS {
                    return Err(format!("has more than {MAX_NESTED_LOOPS} loops inside one another"));
                }
                self.visit(&mut each.loop_cond, depth + 1)?;
                self.visit(&mut each.loop_step, depth + 1)?;
                self.loop_variables.pop();
                vec![&mut each.iter_range, &mut each.accu_init, &mut each.result]
            }
            Expr::Select(select) => vec![&mut select.operand],
            Expr::List(list) => list.elements.iter_mut().collect(),
            Expr::Map(map) => {
                let entries = map.entries.iter_mut().filter_map(|entry| match &mut entry.expr {
                    EntryExpr::MapEntry(entry) => Some([&mut entry.key, &mut entry.value]),
                    EntryExpr::StructField(_) => None,
                });
                entries.flatten().collect()
            }
            Expr::Struct(literal) => return Err(format!("has no type {:?}", literal.type_name)),
            Expr::Unspecified => return Err("is not a CEL expression".into()),
            Expr::Ident(_) | Expr::Literal(_) => Vec::new(),
        };
        children.into_iter().try_for_each(|child| self.visit(child, depth + 1))
    }
}

/// The keys of a node that is a plain field, such as `data.v`.
fn keys_of(node: &IdedExpr) -> Option<Vec<String>> {
    match &node.expr {
        Expr::Ident(name) => Some(vec![name.clone()]),
        Expr::Select(select) if !select.test => {
            let mut keys = keys_of(&select.operand)?;
            keys.push(select.field.clone());
            Some(keys)
        }
        _ => None,
    }
}

/// Operators and what macros expand to have names that no user can write.
pub(super) fn is_internal(name: &str) -> bool {
    name.contains(|letter: char| !letter.is_alphanumeric() && letter != '_')
}

fn is_namespace(target: &IdedExpr) -> bool {
    matches!(&target.expr, Expr::Ident(name) if NAMESPACES.contains(&name.as_str()))
}

/// The library tells an unknown function from a misused one only when it is called, so this calls it with nothing.
fn check_function(call: &CallExpr) -> Result<(), String> {
    let node = |expr| IdedExpr { id: 0, expr };
    let target = call.target.as_deref().map(|target| match is_namespace(target) {
        true => Box::new(target.clone()),
        false => Box::new(node(Expr::Literal(LiteralValue::Null))),
    });
    let probe = node(Expr::Call(CallExpr { func_name: call.func_name.clone(), target, args: Vec::new() }));
    match Context::with_env(ENVIRONMENT.clone()).resolve(&probe) {
        Err(ExecutionError::UndeclaredReference(_)) if !is_internal(&call.func_name) => {
            Err(format!("calls {}(), which is no function that can be called this way", call.func_name))
        }
        _ => Ok(()),
    }
}
