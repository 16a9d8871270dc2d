//! Reads the records of direct producers: by their own headers first, and then by the channel's rules.

use std::borrow::Cow;
use std::collections::HashMap;

use hvdf_common::mongo::ReadRules;
use hvdf_common::record::Encoding;
use hvdf_common::{ChannelKey, Outage, Timestamp, read_limits};
use hvdf_formats::{Fault, FaultKind, Format, Parsed, ReadOptions, ReadVersion, SampleReader, decompress};
use hvdf_runtime::settings::Settings;

use crate::avro::{AvroReader, Found, split_binary, starts_like_json};
use crate::consume::Record;

/// The type of a dead letter that is one sample out of an Avro record. Its replay still has that record's key.
const JSON_FROM_AVRO: &str = "application/vnd.hvdf.avro+json";

/// One set of [`ReadRules`], ready for use.
pub(super) struct Rules {
    defaults: ReadOptions,
    /// For a record that names no options of its own.
    options: ReadOptions,
    body_bytes: usize,
}

impl Rules {
    pub(super) fn new(rules: &ReadRules, key: &ChannelKey, settings: &Settings) -> Result<Self, Outage> {
        let unknown = |fault| Outage::new(format!("this writer cannot read records as another one has: {fault}"));
        let mut defaults = rules.defaults(key).map_err(unknown)?;
        defaults.limits = read_limits(settings);
        let options = over(ReadOptions::default(), &defaults);
        Ok(Self { defaults, options, body_bytes: settings.limits.body_bytes })
    }

    /// The ids of the schemas that a record's value and key need.
    #[inline]
    pub(super) fn schema_ids(&self, record: &Record) -> [Option<u32>; 2] {
        let value = self.avro_value(record).map(|(id, _)| id);
        let key = (value.is_some() || is_json_from_avro(record)).then(|| self.avro_key(record)).flatten();
        [value, key.map(|(id, _)| id)]
    }

    #[inline]
    fn avro_value<'r>(&self, record: &'r Record) -> Option<(u32, &'r [u8])> {
        split_binary(&record.value).filter(|_| record.format().is_none() && self.options.version != ReadVersion::V1)
    }

    /// Only beside an Avro value. A number of eight bytes starts as a prefix does, mostly with the id 0.
    fn avro_key<'r>(&self, record: &'r Record) -> Option<(u32, &'r [u8])> {
        let key = record.key.as_deref().filter(|_| self.options.uses_key() || record.content_type().is_some())?;
        split_binary(key).filter(|(id, _)| *id != 0)
    }

    /// The options of a record that has a `content-type`.
    fn with_content_type(&self, content_type: &str) -> Result<ReadOptions, Fault> {
        Ok(over(ReadOptions::from_content_type_in(content_type, self.options.version)?, &self.defaults))
    }
}

/// `own`, then `defaults`, and all of those that is no named option.
fn over(own: ReadOptions, defaults: &ReadOptions) -> ReadOptions {
    let mut options = own.with_record_defaults(defaults);
    options.version = defaults.version;
    options.limits = defaults.limits;
    options.finds_time = defaults.finds_time;
    options.channel.clone_from(&defaults.channel);
    options
}

#[inline]
fn is_json_from_avro(record: &Record) -> bool {
    record.content_type().is_some_and(|content_type| content_type.starts_with(JSON_FROM_AVRO))
}

/// What a record holds.
pub(super) struct Read {
    pub(super) parsed: Parsed,
    /// How a reject's input is to be read. `None` where only the record as a whole can be read again.
    pub(super) reject_encoding: Option<Encoding>,
}

pub(super) struct DirectReader<'a> {
    rules: &'a Rules,
    /// For the records that need no other options than those of the rules.
    plain: SampleReader<'a>,
    avro: HashMap<u32, Result<AvroReader<'a>, String>>,
    schemas: &'a HashMap<u32, Found>,
}

impl<'a> DirectReader<'a> {
    pub(super) fn new(rules: &'a Rules, schemas: &'a HashMap<u32, Found>) -> Self {
        let reader = |id: u32, found: &'a Found| match found {
            Found::Avro(schema) => {
                schema.reader().map_err(|cause| format!("the Avro schema {id} cannot be used: {cause}"))
            }
            Found::Json => Err(format!("the schema {id} is a JSON Schema, and the record is no JSON object or array")),
            Found::Unusable(reason) => Err(reason.clone()),
        };
        let avro = schemas.iter().map(|(id, found)| (*id, reader(*id, found))).collect();
        Self { rules, plain: SampleReader::new(&rules.options), avro, schemas }
    }

    /// The `Err` is the reason why the whole record is a dead letter.
    #[inline]
    pub(super) fn read(&mut self, record: &Record) -> Result<Read, String> {
        let avro = self
            .rules
            .avro_value(record)
            .filter(|(id, body)| self.avro.contains_key(id) && !(self.is_json_schema(*id) && starts_like_json(body)));
        let parsed = match avro {
            Some((id, datum)) => self.read_avro(record, id, datum)?,
            None if is_json_from_avro(record) => {
                let own = self.own_options(record).map_err(|fault| fault.to_string())?;
                self.parse_with_avro_key(&record.value, record, own)?
            }
            None => self.read_text(record).map_err(|fault| fault.to_string())?,
        };
        let Some(first) = parsed.rejects.first() else { return Ok(Read { parsed, reject_encoding: None }) };

        if parsed.samples.is_empty()
            && self.rules.options.version != ReadVersion::V1
            && self.needs_whole(record, &parsed)
        {
            return Err(first.fault.to_string());
        }
        let mut alone = record.encoding();
        alone.content_encoding = None;
        let reject_encoding = match avro {
            Some(_) if parsed.samples.len() + parsed.rejects.len() == 1 => None,
            Some(_) => {
                let parameters = alone.content_type.as_deref().and_then(|text| Some(&text[text.find(';')?..]));
                alone.content_type = Some(format!("{JSON_FROM_AVRO}{}", parameters.unwrap_or_default()));
                Some(alone)
            }
            None => Some(alone),
        };
        Ok(Read { parsed, reject_encoding })
    }

    /// Whether a record without a good sample can be replayed only as a whole. Text in another format than it is read as
    /// falls apart at the wrong places, and an item lacks what else its envelope held.
    fn needs_whole(&self, record: &Record, parsed: &Parsed) -> bool {
        let is_misread =
            parsed.rejects.len() > 1 && parsed.rejects.iter().any(|reject| reject.fault.kind() == FaultKind::Syntax);
        let own = self.own_options(record).ok().flatten();
        is_misread || own.as_ref().unwrap_or(&self.rules.options).reads_envelopes()
    }

    #[inline]
    fn read_text(&mut self, record: &Record) -> Result<Parsed, Fault> {
        let own = self.own_options(record)?;
        let compression = record.headers.as_ref().and_then(|headers| headers.encoding.content_encoding.as_deref());
        let expanded = compression.map(|name| decompress(name, &record.value, self.rules.body_bytes)).transpose()?;
        self.parse(expanded.as_deref().unwrap_or(&record.value), record.key.as_deref(), own, record.arrival_ms())
    }

    fn read_avro(&mut self, record: &Record, id: u32, datum: &[u8]) -> Result<Parsed, String> {
        let mut own = self.own_options(record).map_err(|fault| fault.to_string())?;
        if own.as_ref().unwrap_or(&self.rules.options).format() != Format::Json {
            let mut json = ReadOptions::default();
            json.set_format(Format::Json);
            own = Some(over(json, own.as_ref().unwrap_or(&self.rules.defaults)));
        }
        let json = self.avro_reader(id)?.read_value(datum);
        let json = json.map_err(|cause| format!("the record is no Avro of the schema {id}: {cause}"))?;
        self.parse_with_avro_key(&json, record, own)
    }

    fn parse_with_avro_key(
        &mut self,
        json: &[u8],
        record: &Record,
        own: Option<ReadOptions>,
    ) -> Result<Parsed, String> {
        let uses_key = own.as_ref().unwrap_or(&self.rules.options).uses_key();
        let key = match self.rules.avro_key(record).filter(|(id, _)| uses_key && !self.is_json_schema(*id)) {
            Some((id, datum)) => {
                let key = self.avro_reader(id).map_err(|reason| format!("the key: {reason}"))?.read_key(datum);
                key.map_err(|cause| format!("the key is no Avro of the schema {id}: {cause}"))?.map(Cow::Owned)
            }
            None => record.key.as_deref().map(Cow::Borrowed),
        };
        self.parse(json, key.as_deref(), own, record.arrival_ms()).map_err(|fault| fault.to_string())
    }

    fn is_json_schema(&self, id: u32) -> bool {
        matches!(self.schemas.get(&id), Some(Found::Json))
    }

    fn avro_reader(&self, id: u32) -> Result<&AvroReader<'a>, String> {
        let unknown = || format!("the schema {id} is unknown; set kafka.schema_registry");
        self.avro.get(&id).ok_or_else(unknown)?.as_ref().map_err(String::clone)
    }

    #[inline]
    fn own_options(&self, record: &Record) -> Result<Option<ReadOptions>, Fault> {
        record.content_type().map(|content_type| self.rules.with_content_type(content_type)).transpose()
    }

    #[inline]
    fn parse(
        &mut self,
        input: &[u8],
        key: Option<&[u8]>,
        own: Option<ReadOptions>,
        arrival_ms: i64,
    ) -> Result<Parsed, Fault> {
        match (own, Timestamp::new(arrival_ms)) {
            (None, Ok(arrival)) => self.plain.read_record(input, key, arrival),
            (Some(options), Ok(arrival)) => SampleReader::new(&options).read_record(input, key, arrival),
            // A producer may set any timestamp. One that cannot be a `ts` fails only the samples that would need it.
            (own, Err(_)) => {
                let mut options = own.unwrap_or_else(|| self.rules.options.clone());
                options.require_ts = true;
                SampleReader::new(&options).read_record(input, key, Timestamp::MIN)
            }
        }
    }
}
