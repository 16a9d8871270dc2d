//! The original's example of a plugin: `field_x` must be there and not 0, and is lowered to `max_value`.

use std::sync::Arc;

use bson::Document;
use hvdf_common::plugin::{Interceptor, Registry, Verdict};
use hvdf_common::{Number, Outage, Sample, field};

use crate::number::required_number;

const FIELD: &str = "field_x";

pub(super) fn register(registry: &mut Registry) {
    let names = ["sample_validation", "SampleValidation", "com.mongodb.hvdf.examples.SampleValidation"];
    registry.register::<dyn Interceptor, Config>(&names, |config, _| {
        Ok(Arc::new(SampleValidation { max_value: Number::from(&config.max_value) }))
    });
}

#[derive(serde::Deserialize)]
struct Config {
    max_value: serde_json::Number,
}

struct SampleValidation {
    max_value: Number,
}

impl Interceptor for SampleValidation {
    fn intercept(&self, sample: &Sample) -> Result<Verdict, Outage> {
        Ok(self.judge(sample).unwrap_or_else(|cause| Verdict::Refuse(vec![format!("{FIELD}: {cause}")])))
    }
}

impl SampleValidation {
    fn judge(&self, sample: &Sample) -> Result<Verdict, String> {
        let value = required_number(field(sample.document(), FIELD).ok_or("is missing")?)?;
        if value.as_f64() == 0.0 {
            return Err("must not be 0".into());
        }
        if value.compare(self.max_value).is_le() {
            return Ok(Verdict::Keep);
        }
        let mut content = Document::try_from(sample.document()).map_err(|error| error.to_string())?;
        content.insert(FIELD, self.max_value);
        Ok(Verdict::Replace(content))
    }
}
