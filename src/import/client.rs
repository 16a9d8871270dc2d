//! Posts samples to ingest, and returns once they are readable.
//!
//! Every request has an idempotency key, so sending one again is always safe, whatever became of the first.

use std::thread;
use std::time::{Duration, Instant};

use hvdf_runtime::ErrorKind;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::blocking::Response;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{StatusCode, Url};

/// How long one request is tried again before the command gives up.
const RETRY_TIME: Duration = Duration::from_secs(300);
/// The same for a server that has never answered, whose address is more likely wrong.
const FIRST_CONTACT_RETRY_TIME: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The samples have been read here, so the channel's `input` must not apply to them.
const SAMPLES_TYPE: &str = "application/x-ndjson; defaults=none";
const REPEATED_SAMPLES: &str = "hvdf-repeated-samples";

#[derive(Debug, clap::Args)]
pub(crate) struct ServerArgs {
    /// The address of ingest, or of a gateway or server in front of it
    #[arg(long, default_value = "http://127.0.0.1:8080", value_parser = parse_url)]
    url: Url,
    /// A token with write access to the feed
    #[arg(long, env = "HVDF_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

fn parse_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.query().is_none());
    url.ok_or("write it as http://HOST:PORT")
}

/// Why samples were not stored, or may not have been.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PostError {
    /// Nothing of the request was stored.
    #[error("the server answered {status}: {}", errors.join("; "))]
    Refused { status: StatusCode, errors: Vec<String> },
    /// The samples named became dead letters, and the others are stored.
    #[error("{}", .0.join("; "))]
    DeadLetters(Vec<String>),
    /// The request may or may not have been stored.
    #[error("gave up on {url}: {cause}")]
    GaveUp { url: String, cause: String },
}

/// What the samples of one request have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Destination {
    pub(crate) channel: String,
    /// Such samples go in requests of their own: the option that admits them would misread `data: {"$date": …}`.
    pub(crate) has_dollar_keys: bool,
}

pub(crate) struct Client {
    http: reqwest::blocking::Client,
    /// The root of the API, without a final slash.
    url: String,
    /// The same without credentials, for messages.
    shown_url: String,
    has_had_answer: bool,
}

enum Attempt {
    /// `repeated` of the samples had come before under the same key.
    Stored {
        repeated: u64,
    },
    Failed(RetryableFailure),
}

/// A failure that another try may cure.
struct RetryableFailure {
    cause: String,
    retry_after: Option<Duration>,
    /// Whether Kafka may have the samples all the same.
    may_have_arrived: bool,
}

impl Client {
    pub(crate) fn new(args: &ServerArgs) -> anyhow::Result<Self> {
        let mut headers = HeaderMap::new();
        if let Some(token) = &args.token {
            let value = HeaderValue::from_str(&format!("Bearer {}", token.trim()));
            let mut value =
                value.map_err(|_| anyhow::anyhow!("the token has a character that a header cannot hold"))?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        // A redirect would turn the POST into a GET, whose 200 would pass for success.
        let builder = reqwest::blocking::Client::builder().redirect(reqwest::redirect::Policy::none());
        Ok(Self {
            http: builder.default_headers(headers).timeout(REQUEST_TIMEOUT).build()?,
            url: args.url.as_str().trim_end_matches('/').to_owned(),
            shown_url: args.url.origin().ascii_serialization(),
            has_had_answer: false,
        })
    }

    /// Posts `body`, one sample a line. `on_retry` is told why, when the first try has to be repeated.
    /// Gives the number of samples that are known to have been sent by an earlier call.
    pub(super) fn post(
        &mut self,
        feed: &str,
        destination: &Destination,
        key: u128,
        body: &[u8],
        on_retry: impl Fn(&str),
    ) -> Result<u64, PostError> {
        let channel = utf8_percent_encode(&destination.channel, NON_ALPHANUMERIC);
        let options = if destination.has_dollar_keys { "&dollar_keys=allow" } else { "" };
        let url = format!("{}/feed/{feed}/{channel}/data?wait=true{options}", self.url);
        let started = Instant::now();
        let mut pause = FIRST_PAUSE;
        let mut may_have_arrived = false;
        loop {
            let failure = match self.try_post(&url, key, body)? {
                // The server cannot tell an earlier run from this one's earlier try.
                Attempt::Stored { repeated } => return Ok(if may_have_arrived { 0 } else { repeated }),
                Attempt::Failed(failure) => failure,
            };
            may_have_arrived |= failure.may_have_arrived;
            if started.elapsed() > if self.has_had_answer { RETRY_TIME } else { FIRST_CONTACT_RETRY_TIME } {
                return Err(PostError::GaveUp { url: self.shown_url.clone(), cause: failure.cause });
            }
            if pause == FIRST_PAUSE && self.has_had_answer {
                on_retry(&failure.cause);
            }
            thread::sleep(failure.retry_after.unwrap_or(pause).min(LONGEST_PAUSE));
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn try_post(&mut self, url: &str, key: u128, body: &[u8]) -> Result<Attempt, PostError> {
        let request = self.http.post(url).header(CONTENT_TYPE, SAMPLES_TYPE).header("Prefer", "return=minimal");
        let response = match request.header("Idempotency-Key", format!("{key:032x}")).body(body.to_vec()).send() {
            Ok(response) => response,
            Err(error) => {
                let may_have_arrived = !error.is_connect();
                let cause = anyhow::Error::new(error).root_cause().to_string();
                let hint =
                    if self.has_had_answer { "" } else { "; is hvdf running there? --url names another address" };
                return Ok(Attempt::Failed(RetryableFailure {
                    cause: cause + hint,
                    retry_after: None,
                    may_have_arrived,
                }));
            }
        };
        self.has_had_answer = true;
        let status = response.status();
        let number = |name: &str| response.headers().get(name).and_then(|value| value.to_str().ok()?.parse().ok());
        let retry_after = number(RETRY_AFTER.as_str()).map(Duration::from_secs);
        let may_have_arrived = status != StatusCode::TOO_MANY_REQUESTS;
        let failure = |cause| Ok(Attempt::Failed(RetryableFailure { cause, retry_after, may_have_arrived }));
        match status.as_u16() {
            204 => Ok(Attempt::Stored { repeated: number(REPEATED_SAMPLES).unwrap_or(0) }),
            202 => failure("the samples are queued, and no writer has stored them yet".to_owned()),
            408 | 429 | 502..=504 => {
                failure(format!("the server answered {status}: {}", ErrorBody::of(response).errors.join("; ")))
            }
            _ => match ErrorBody::of(response) {
                body if body.error_type == ErrorKind::DeadLettered.name() => Err(PostError::DeadLetters(body.errors)),
                body => Err(PostError::Refused { status, errors: body.errors }),
            },
        }
    }
}

#[derive(serde::Deserialize)]
struct ErrorBody {
    #[serde(rename = "_errorType")]
    error_type: String,
    errors: Vec<String>,
}

impl ErrorBody {
    fn of(response: Response) -> Self {
        const MAX_BYTES: u64 = 1 << 20;
        serde_json::from_reader(std::io::BufReader::new(std::io::Read::take(response, MAX_BYTES))).unwrap_or_else(
            |_| Self { error_type: String::new(), errors: vec!["not an answer of hvdf; check --url".to_owned()] },
        )
    }
}
