//! `/openapi.json`: the routes of ingest and query as one document, since a gateway serves them as one API.

use axum::Router;
use axum::body::Bytes;
use axum::http::header;
use axum::routing::get;
use hvdf_runtime::Settings;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Info, OpenApi, Server};

const TOKEN_SCHEME: &str = "token";

pub(crate) fn route(settings: &Settings) -> anyhow::Result<Router> {
    let json = Bytes::from(document(settings).to_json()?);
    Ok(Router::new().route("/openapi.json", get(async move || ([(header::CONTENT_TYPE, "application/json")], json))))
}

fn document(settings: &Settings) -> OpenApi {
    let mut api = hvdf_ingest::openapi().merge_from(hvdf_query::openapi());
    api.info = Info::new("hvdf", env!("CARGO_PKG_VERSION"));
    api.info.description = Some(env!("CARGO_PKG_DESCRIPTION").into());
    api.servers = Some(vec![Server::new(&settings.http.root_path)]);
    if !settings.auth.tokens.is_empty() {
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        api.components.get_or_insert_default().add_security_scheme(TOKEN_SCHEME, bearer);
        api.security = Some(vec![SecurityRequirement::new(TOKEN_SCHEME, [""; 0])]);
    }
    api
}
