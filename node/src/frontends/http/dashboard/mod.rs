//! The dashboard's files. It is one page over the JSON API, and loads nothing from anywhere else.

use axum::Router;
use axum::http::header;
use axum::routing::get;

use super::SiteSlot;

/// With Trusted Types required and no policy for them, a browser refuses to turn any string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const ASSETS: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/assets/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/assets/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/assets/main.js", "text/javascript; charset=utf-8", include_str!("main.js")),
    ("/assets/page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
    ("/assets/health.js", "text/javascript; charset=utf-8", include_str!("health.js")),
    ("/assets/files.js", "text/javascript; charset=utf-8", include_str!("files.js")),
    ("/assets/paths.js", "text/javascript; charset=utf-8", include_str!("paths.js")),
    ("/assets/view.js", "text/javascript; charset=utf-8", include_str!("view.js")),
    ("/assets/commands.js", "text/javascript; charset=utf-8", include_str!("commands.js")),
    ("/assets/details.js", "text/javascript; charset=utf-8", include_str!("details.js")),
];

/// They are served even while the API refuses, so that the page can say why it does.
pub(super) fn routes() -> Router<SiteSlot> {
    ASSETS.into_iter().fold(Router::new(), |routes, (path, media_type, text)| {
        let headers = [(header::CONTENT_TYPE, media_type), (header::CONTENT_SECURITY_POLICY, POLICY)];
        routes.route(path, get((headers, text)))
    })
}
