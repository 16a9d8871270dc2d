//! `webhook`: POSTs stored samples as JSON arrays. It reaches only the hosts that the settings allow: it uses no proxy,
//! and follows no redirect.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bson::RawDocumentBuf;
use hvdf_common::plugin::{Listener, Registry, Setup};
use hvdf_common::{ChannelKey, Outage, Period};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, redirect};
use tokio::sync::OnceCell;
use url::Url;

use super::{origin_headers, write_json};
use crate::count::Count;

const DEFAULT_BATCH_SAMPLES: usize = 1000;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);
/// A body takes no further sample once it has this size.
const FULL_BODY_BYTES: usize = 1 << 20;

pub(super) fn register(registry: &mut Registry) {
    let client = Arc::new(OnceCell::new());
    registry.register(&["webhook"], move |config, setup| build(config, setup, client.clone()));
}

#[derive(serde::Deserialize)]
struct Config {
    url: String,
    /// The most samples in one POST.
    max_batch_size: Option<Count<1>>,
    /// How long one POST may take.
    timeout: Option<Period>,
}

fn build(config: Config, setup: &Setup<'_>, client: Arc<OnceCell<Client>>) -> Result<Arc<dyn Listener>, String> {
    let timeout = config.timeout.map_or(DEFAULT_TIMEOUT, Period::duration);
    if timeout > MAX_TIMEOUT {
        setup.at("timeout").refuse(format!("is at most {} seconds", MAX_TIMEOUT.as_secs()));
    }
    let (url, host) = allowed(&config.url, &setup.settings().listeners.webhook_hosts)?;
    let max_samples = config.max_batch_size.map_or(DEFAULT_BATCH_SAMPLES, Count::get);
    Ok(Arc::new(Webhook { url, host, max_samples, timeout, client }))
}

/// The URL as it will be called, and its `host:port`.
fn allowed(text: &str, hosts: &[String]) -> Result<(Url, String), String> {
    let url = Url::parse(text).map_err(|error| format!("url is not a URL: {error}"))?;
    let ("http" | "https", Some(host), Some(port)) = (url.scheme(), url.host_str(), url.port_or_known_default()) else {
        return Err("url must start with http:// or https://".into());
    };
    let host = format!("{host}:{port}");
    if !hosts.contains(&host) {
        return Err(format!("url calls {host}, which the setting listeners.webhook_hosts does not list"));
    }
    Ok((url, host))
}

struct Webhook {
    url: Url,
    /// Stands for the URL in messages, since that may hold a secret.
    host: String,
    max_samples: usize,
    timeout: Duration,
    client: Arc<OnceCell<Client>>,
}

#[async_trait]
impl Listener for Webhook {
    async fn notify(&self, channel: &ChannelKey, samples: &[RawDocumentBuf]) -> Result<(), Outage> {
        let mut rest = samples.iter().peekable();
        while rest.peek().is_some() {
            let mut body = Vec::new();
            for sample in rest.by_ref().take(self.max_samples) {
                body.push(if body.is_empty() { b'[' } else { b',' });
                write_json(sample, &mut body)?;
                if body.len() >= FULL_BODY_BYTES {
                    break;
                }
            }
            body.push(b']');
            self.post(channel, body).await.map_err(|cause| Outage::new(format!("webhook {}: {cause}", self.host)))?;
        }
        Ok(())
    }
}

impl Webhook {
    async fn post(&self, channel: &ChannelKey, body: Vec<u8>) -> Result<(), String> {
        let connect =
            async || Client::builder().no_proxy().redirect(redirect::Policy::none()).user_agent("hvdf").build();
        let client = self.client.get_or_try_init(connect).await.map_err(root_cause)?;
        let request = client.post(self.url.clone()).timeout(self.timeout).header(CONTENT_TYPE, "application/json");
        let request =
            origin_headers(channel).into_iter().fold(request, |request, (key, value)| request.header(key, value));
        match request.body(body).send().await.map_err(root_cause)?.status() {
            status if status.is_success() => Ok(()),
            status if status.is_redirection() => Err(format!("answered {status}, and redirects are not followed")),
            status => Err(format!("answered {status}")),
        }
    }
}

fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listed_host_and_port_is_allowed() {
        let hosts = ["hooks.test:443".to_owned(), "[::1]:9000".to_owned()];
        for url in
            ["https://HOOKS.test/a?b", "http://hooks.test:443", "https://user:word@hooks.test", "http://[::1]:9000"]
        {
            assert!(allowed(url, &hosts).is_ok(), "{url}");
        }
        let others = ["http://hooks.test", "https://hooks.test@other.test", r"https://other.test\@hooks.test"];
        for url in others.into_iter().chain(["https://hooks.test.other.test", "ftp://hooks.test:443", "hooks.test:443"])
        {
            assert!(allowed(url, &hosts).is_err(), "{url}");
        }
    }
}
