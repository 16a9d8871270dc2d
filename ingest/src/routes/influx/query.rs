//! InfluxDB 1's `/query`, for the one statement that clients send before they write: `CREATE DATABASE`.

use axum::Json;
use axum::extract::Request;
use hvdf_formats::Fault;
use hvdf_runtime::{Access, ApiError, Caller, ErrorKind, Params};
use serde_json::{Value, json};

use crate::payload::Payload;
use crate::routes::State;

const MAX_FORM_BYTES: usize = 64 << 10;
/// `q`, the credentials, and what clients add to every query. Those shape rows, and this answer has none.
const PARAMETERS: [&str; 11] =
    ["q", "u", "p", "db", "rp", "epoch", "precision", "pretty", "chunked", "chunk_size", "params"];

/// Create a database, as in InfluxDB 1
///
/// A feed is made by its first write, so this only checks its name and the caller's access. It also takes a GET.
#[utoipa::path(
    post,
    path = "/query",
    params(("q" = Option<String>, Query, description = "The statement, here or in a form.", example = "CREATE DATABASE metrics")),
    responses((status = 200, description = "The feed can be written to.", body = Object)),
)]
pub(super) async fn create_database(
    ingest: State,
    caller: Caller,
    params: Params,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let (head, body) = request.into_parts();
    let (payload, _permit) = Payload::read(&head.headers, body, MAX_FORM_BYTES, &ingest.memory).await?;
    let bad_form = |fault: Fault| ApiError::new(ErrorKind::BadParameter, fault.to_string());
    let form = Params::parse(&String::from_utf8_lossy(&payload.decompressed().map_err(bad_form)?))?;
    params.expect_only(&PARAMETERS)?;
    form.expect_only(&PARAMETERS)?;
    let statement = form.get("q").map_or_else(|| params.require("q"), Ok)?;
    let Some(name) = database_name(statement) else {
        let message = "q: the only statement here is CREATE DATABASE NAME, without WITH; read samples at \
                       GET /feed/{feed}/{channel}/data, and set retention with a channel's tasks";
        return Err(ApiError::new(ErrorKind::BadParameter, message));
    };
    let feed = ingest.context.key(name, "any")?.feed;
    if !caller.may(Access::Write, feed.as_str()) {
        let message = format!("this request needs a token with write access to the feed \"{feed}\"");
        return Err(ApiError::new(ErrorKind::Forbidden, message));
    }
    Ok(Json(json!({"results": [{"statement_id": 0}]})))
}

/// The name in `CREATE DATABASE name` or `CREATE DATABASE "name"`.
fn database_name(statement: &str) -> Option<&str> {
    let name = after_keyword(after_keyword(statement, "CREATE")?, "DATABASE")?.trim().trim_end_matches(';').trim_end();
    match name.strip_prefix('"') {
        Some(quoted) => quoted.strip_suffix('"').filter(|name| !name.contains('"')),
        None => Some(name).filter(|name| !name.contains(char::is_whitespace)),
    }
}

fn after_keyword<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    let (word, rest) = text.trim_start().split_once(char::is_whitespace)?;
    word.eq_ignore_ascii_case(keyword).then_some(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_create_database_is_understood() {
        for statement in [r#"CREATE DATABASE "a-b""#, " create  database\na-b ; "] {
            assert_eq!(database_name(statement), Some("a-b"));
        }
        for statement in
            ["SHOW DATABASES", "CREATE DATABASE a WITH DURATION 1d", r#"CREATE DATABASE "a"; DROP DATABASE "b""#]
        {
            assert_eq!(database_name(statement), None);
        }
    }
}
