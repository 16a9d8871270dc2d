//! A channel's options, as the defaults under those of a request or a record.

use super::ReadOptions;
use crate::{Fault, Format, record_key};

impl ReadOptions {
    /// These options, with those of `defaults` for the [names](Self::NAMES) that are not set. A default that does not
    /// apply to the format, or contradicts an option that is set, is left out. So is `$key`, since a request has none.
    #[must_use]
    pub fn with_defaults(mut self, defaults: &Self) -> Self {
        if self.ignores_defaults {
            return self;
        }
        self.format = self.format.or(defaults.format);
        let format = self.format();
        self.charset = self.charset.or(defaults.charset);
        self.allows_dollar_keys |= defaults.allows_dollar_keys;
        self.time.inherit(&defaults.time, format);
        self.inherited.text_columns = self.text_columns.is_none();
        inherit(&mut self.source, &defaults.source);
        if format != Format::LineProtocol {
            self.inherit_fields(defaults);
        }
        if format.is_json() {
            inherit(&mut self.records, &defaults.records);
        }
        if format.is_table() {
            inherit(&mut self.delimiter, &defaults.delimiter);
            inherit(&mut self.decimal_mark, &defaults.decimal_mark);
            inherit(&mut self.text_columns, &defaults.text_columns);
            inherit(&mut self.missing_values, &defaults.missing_values);
        }
        self
    }

    /// As [`with_defaults`](Self::with_defaults), for a Kafka record.
    #[must_use]
    pub fn with_record_defaults(self, defaults: &Self) -> Self {
        Self { is_for_record: true, ..self }.with_defaults(defaults)
    }

    fn inherit_fields(&mut self, defaults: &Self) {
        let can_be_had = |field: &String| self.is_for_record || !record_key::is_named_by(field);
        let own = [&self.ts_field, &self.time_field, &self.source_field];
        let [ts_field, time_field, source_field] = [&defaults.ts_field, &defaults.time_field, &defaults.source_field]
            .map(|default| default.clone().filter(|_| !own.contains(&default)).filter(can_be_had));
        self.inherited.ts_field = self.ts_field.is_none() && ts_field.is_some();
        self.ts_field = self.ts_field.take().or(ts_field);
        self.source_field = self.source_field.take().or(source_field);
        // A time of day goes with the date that the defaults name.
        if self.ts_field == defaults.ts_field && (self.ts_field.is_some() || self.format().is_table()) {
            self.time_field = self.time_field.take().or(time_field);
        }
    }

    /// Refuses defaults that contradict each other, or that no format takes together.
    pub fn check_as_defaults(&self) -> Result<(), Fault> {
        if self.ignores_defaults {
            return Err(Fault::syntax(
                "defaults is an option of a request or a record, and cannot itself be a default",
            ));
        }
        match self.format {
            None if self.records.is_none() => self.check_for(Format::Csv),
            _ => self.check(),
        }
    }
}

fn inherit<T: Clone>(own: &mut Option<T>, default: &Option<T>) {
    if own.is_none() {
        own.clone_from(default);
    }
}
