//! The console's files, from inside the binary. Their policy lets the page load nothing from elsewhere and turn no
//! text into markup or code. All of their links are relative, so they work under any root path.

use axum::Router;
use axum::http::{HeaderName, header};
use axum::response::Redirect;
use axum::routing::get;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's route, media type and content.
const FILES: [(&str, &str, &str); 18] = [
    ("/", "text/html; charset=utf-8", include_str!("../../console/index.html")),
    ("/console/icon.svg", "image/svg+xml", include_str!("../../console/icon.svg")),
    ("/console/style.css", "text/css; charset=utf-8", include_str!("../../console/style.css")),
    ("/console/api.js", SCRIPT, include_str!("../../console/api.js")),
    ("/console/app.js", SCRIPT, include_str!("../../console/app.js")),
    ("/console/chart.js", SCRIPT, include_str!("../../console/chart.js")),
    ("/console/clock.js", SCRIPT, include_str!("../../console/clock.js")),
    ("/console/controls.js", SCRIPT, include_str!("../../console/controls.js")),
    ("/console/dom.js", SCRIPT, include_str!("../../console/dom.js")),
    ("/console/explorer.js", SCRIPT, include_str!("../../console/explorer.js")),
    ("/console/fields.js", SCRIPT, include_str!("../../console/fields.js")),
    ("/console/format.js", SCRIPT, include_str!("../../console/format.js")),
    ("/console/intervals.js", SCRIPT, include_str!("../../console/intervals.js")),
    ("/console/link.js", SCRIPT, include_str!("../../console/link.js")),
    ("/console/panels.js", SCRIPT, include_str!("../../console/panels.js")),
    ("/console/picker.js", SCRIPT, include_str!("../../console/picker.js")),
    ("/console/series.js", SCRIPT, include_str!("../../console/series.js")),
    ("/console/sidebar.js", SCRIPT, include_str!("../../console/sidebar.js")),
];

pub(super) fn router() -> Router {
    let start = Router::new().route("/console", get(|| async { Redirect::temporary("./") }));
    FILES.into_iter().fold(start, |router, (route, media_type, content)| {
        let headers: [(HeaderName, &str); 5] = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(route, get(move || async move { (headers, content) }))
    })
}
