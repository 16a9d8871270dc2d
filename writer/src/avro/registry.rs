//! A client of Confluent's schema registry API. It reaches only the configured URL: it uses no proxy, and follows no
//! redirect.

use std::error::Error;
use std::time::Duration;

use hvdf_common::Outage;
use hvdf_common::mongo::SchemaText;
use hvdf_runtime::settings::SchemaRegistry;
use reqwest::header::ACCEPT;
use reqwest::{Client, StatusCode, Url, redirect};
use serde::Deserialize;

const TIMEOUT: Duration = Duration::from_secs(5);
/// Of a schema with all that it refers to.
const MAX_SCHEMA_BYTES: usize = 2 << 20;
const MAX_REFERENCES: usize = 100;
/// Stands for the text of any JSON Schema, also in a channel's copy: only its type matters. No Avro schema reads so.
pub(super) const JSON_SCHEMA: &str = "JSON";

pub(super) struct Registry {
    client: Client,
    url: Url,
    settings: SchemaRegistry,
}

pub(super) enum Registered {
    /// An Avro schema, or [`JSON_SCHEMA`].
    Usable(SchemaText),
    /// Why no record with this schema can be read.
    Unusable(String),
    Unknown,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Answer {
    schema: String,
    /// Avro where it is missing.
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Clone, PartialEq, Deserialize)]
struct Reference {
    subject: String,
    version: i64,
}

impl Registry {
    pub(super) fn new(settings: &SchemaRegistry) -> anyhow::Result<Self> {
        let client =
            Client::builder().no_proxy().redirect(redirect::Policy::none()).user_agent("hvdf").timeout(TIMEOUT);
        Ok(Self { client: client.build()?, url: settings.url.parse()?, settings: settings.clone() })
    }

    pub(super) async fn schema(&self, id: u32) -> Result<Registered, Outage> {
        let outage = |cause| Outage::new(format!("the schema registry {}: {cause}", self.settings.url));
        self.look_up(id).await.map_err(outage)
    }

    async fn look_up(&self, id: u32) -> Result<Registered, String> {
        let Some(root) = self.get(&["schemas", "ids", &id.to_string()], None).await? else {
            return Ok(Registered::Unknown);
        };
        let fault = match root.schema_type.as_deref() {
            None | Some("AVRO") => return self.with_references(id, root).await,
            Some("JSON") => {
                return Ok(Registered::Usable(SchemaText { schema: JSON_SCHEMA.to_owned(), references: Vec::new() }));
            }
            Some("PROTOBUF") => {
                format!("the record is Protobuf (schema {id}), which hvdf cannot read; send JSON or Avro")
            }
            Some(other) => {
                format!("the schema {id} has the type {other:.40}, which hvdf cannot read; send JSON or Avro")
            }
        };
        Ok(Registered::Unusable(fault))
    }

    /// Follows the references depth first, so that each schema comes after those that it needs.
    async fn with_references(&self, id: u32, root: Answer) -> Result<Registered, String> {
        let mut bytes = root.schema.len();
        let mut seen = Vec::new();
        let mut references = Vec::new();
        let mut open = vec![root];
        while let Some(mut answer) = open.pop() {
            let Some(reference) = answer.references.as_mut().and_then(Vec::pop) else {
                if open.is_empty() {
                    return Ok(Registered::Usable(SchemaText { schema: answer.schema, references }));
                }
                references.push(answer.schema);
                continue;
            };
            open.push(answer);
            if seen.contains(&reference) {
                continue;
            }
            let path = ["subjects", &reference.subject, "versions", &reference.version.to_string()];
            let Some(referred) = self.get(&path, Some("deleted=true")).await? else { return Ok(Registered::Unknown) };
            bytes += referred.schema.len();
            seen.push(reference);
            open.push(referred);
            if seen.len() > MAX_REFERENCES || bytes > MAX_SCHEMA_BYTES {
                break;
            }
        }
        Ok(Registered::Unusable(format!(
            "the schema {id} has more than {MAX_REFERENCES} references, or more than {MAX_SCHEMA_BYTES} bytes with them"
        )))
    }

    /// `None` where the registry says that it has no such schema.
    async fn get(&self, path: &[&str], query: Option<&str>) -> Result<Option<Answer>, String> {
        let mut url = self.url.clone();
        url.path_segments_mut().map_err(|()| "its URL takes no path")?.pop_if_empty().extend(path);
        url.set_query(query);
        let mut request =
            self.client.get(url).header(ACCEPT, "application/vnd.schemaregistry.v1+json, application/json");
        if let Some(username) = &self.settings.username {
            request = request.basic_auth(username, self.settings.password.as_ref());
        }
        let mut response = request.send().await.map_err(root_cause)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_SCHEMA_BYTES {
                return Err(format!("an answer has more than {MAX_SCHEMA_BYTES} bytes"));
            }
        }
        match response.status() {
            StatusCode::OK => {
                serde_json::from_slice(&body).map(Some).map_err(|error| format!("its answer is no schema: {error}"))
            }
            StatusCode::NOT_FOUND if is_about_a_schema(&body) => Ok(None),
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                Err(format!("answered {status}; check the login in kafka.schema_registry"))
            }
            status => Err(format!("answered {status}")),
        }
    }
}

/// Whether a 404 is the registry's word on a schema. A gateway's is a page, and that for a wrong URL has the code 404.
fn is_about_a_schema(body: &[u8]) -> bool {
    body.is_empty() || serde_json::from_slice::<serde_json::Value>(body).is_ok_and(|error| error["error_code"] != 404)
}

fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
