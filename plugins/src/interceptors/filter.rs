//! `filter`: keeps the samples that an expression is true of, and drops the others on purpose.

use std::sync::Arc;

use hvdf_common::plugin::{Interceptor, Registry, Verdict};
use hvdf_common::{Outage, Sample};

use crate::expression::{Expression, Variables};

pub(super) fn register(registry: &mut Registry) {
    registry.register::<dyn Interceptor, Config>(&["filter"], |Config { expr }, _| {
        Ok(Arc::new(Filter { variables: Variables::of([&expr]), condition: expr }))
    });
}

#[derive(serde::Deserialize)]
struct Config {
    expr: Expression,
}

struct Filter {
    condition: Expression,
    variables: Variables,
}

impl Interceptor for Filter {
    fn intercept(&self, sample: &Sample) -> Result<Verdict, Outage> {
        Ok(match self.condition.test(&self.variables.bind(sample.document())) {
            Ok(true) => Verdict::Keep,
            Ok(false) => Verdict::Filter,
            // Nobody decided to drop this one.
            Err(cause) => Verdict::Refuse(vec![format!("the filter cannot be evaluated: {cause}")]),
        })
    }
}
