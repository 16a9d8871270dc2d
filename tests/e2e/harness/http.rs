//! Blocking requests, with the whole answer at hand for assertions.

use std::fmt::Display;
use std::sync::LazyLock;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::blocking::{Client, RequestBuilder};
use reqwest::header::HeaderMap;
use serde_json::Value;

use super::DEADLINE;

/// One client for the run, since each starts a thread.
static CLIENT: LazyLock<Client> = LazyLock::new(|| {
    let builder = Client::builder().no_proxy().tls_built_in_root_certs(false).timeout(DEADLINE);
    // A port may pass to another process, so no connection is kept.
    builder.redirect(reqwest::redirect::Policy::none()).pool_max_idle_per_host(0).build().unwrap()
});

/// A server's address. Paths start with `/`, and may end in a query string: see [`encode`].
#[derive(Debug, Clone)]
pub(crate) struct Http {
    pub(crate) url: String,
}

impl Http {
    pub(crate) fn new(url: &str) -> Self {
        Self { url: url.trim_end_matches('/').to_owned() }
    }

    /// `host:port`, for tests that speak HTTP themselves.
    pub(crate) fn address(&self) -> &str {
        self.url.split('/').nth(2).expect("this command does not listen")
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Reply {
        self.request("GET", path).call()
    }

    /// `body` is text or a `json!` value. It is sent without a `Content-Type`.
    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: impl Display) -> Reply {
        self.request("POST", path).body(body.to_string()).call()
    }

    #[track_caller]
    pub(crate) fn put(&self, path: &str, body: impl Display) -> Reply {
        self.request("PUT", path).body(body.to_string()).call()
    }

    #[track_caller]
    pub(crate) fn delete(&self, path: &str) -> Reply {
        self.request("DELETE", path).call()
    }

    /// Any other request: `.request("POST", path).header(…).query(&[("ts", "1")]).body(bytes).call()`.
    pub(crate) fn request(&self, method: &str, path: &str) -> RequestBuilder {
        CLIENT.request(method.parse().unwrap(), format!("{}{path}", self.url))
    }
}

/// Sends a request and reads the whole answer.
pub(crate) trait Call {
    /// For where the server may be gone.
    fn try_call(self) -> reqwest::Result<Reply>;

    fn call(self) -> Reply;
}

impl Call for RequestBuilder {
    fn try_call(self) -> reqwest::Result<Reply> {
        let response = self.send()?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, text: response.text()? })
    }

    #[track_caller]
    fn call(self) -> Reply {
        self.try_call().expect("the request got no answer")
    }
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Reply {
    /// Asserts the status, and shows the body where it differs.
    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "unexpected status, with the body {:.2000}", self.text);
        self
    }

    /// Asserts that the body contains `text`.
    #[track_caller]
    pub(crate) fn containing(self, text: &str) -> Self {
        assert!(self.text.contains(text), "`{text}` is not in the body {:.2000}", self.text);
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        match serde_json::from_str(&self.text) {
            Ok(value) => value,
            Err(error) => panic!("{error}, in the body of a {}: {:.2000}", self.status, self.text),
        }
    }

    /// The body, which must be a JSON array.
    #[track_caller]
    pub(crate) fn array(&self) -> Vec<Value> {
        match self.json() {
            Value::Array(items) => items,
            _ => panic!("the body of a {} is no array: {:.2000}", self.status, self.text),
        }
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// Percent-encodes a part of a path, or a parameter's value.
pub(crate) fn encode(text: impl Display) -> String {
    utf8_percent_encode(&text.to_string(), NON_ALPHANUMERIC).to_string()
}
