//! Reads a request's samples, with its own options first and then those of its channel's `input`.

use hvdf_common::TimeField;
use hvdf_common::channel::Channel;
use hvdf_formats::{Parsed, ReadOptions, Timestamp, read_samples};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;
use crate::payload::{Payload, refusal};

impl Ingest {
    pub(super) async fn parse_for(
        &self,
        channel: &Channel,
        payload: Payload,
        options: ReadOptions,
    ) -> Result<Parsed, ApiError> {
        let mut options =
            if channel.input.options.is_empty() { options } else { options.with_defaults(&channel.input.defaults) };
        options.finds_time = channel.finds_time;
        let mut parsed = self.parse(payload.clone(), options.clone()).await?;
        let Some(field) = TimeField::take_from(&mut parsed) else { return Ok(parsed) };
        if options.finds_time {
            if !Box::pin(self.is_unlisted_original(&channel.key)).await {
                return Ok(parsed);
            }
            options.finds_time = false;
            parsed = Box::pin(self.parse(payload, options)).await?;
        }
        self.context.noticed().unused_time_field(&channel.key, &field);
        Ok(parsed)
    }

    pub(super) async fn parse(&self, payload: Payload, options: ReadOptions) -> Result<Parsed, ApiError> {
        let is_heavy = payload.is_heavy();
        let read = move || {
            let parsed = payload.decompressed().and_then(|input| read_samples(&input, &options, Timestamp::now()));
            parsed.map_err(|fault| refusal([fault], ErrorKind::InvalidSample))
        };
        self.offload(is_heavy, read).await
    }
}
