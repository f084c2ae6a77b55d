//! The web page's files, compiled into the binary. They use the public API and nothing else.

use axum::Router;
use axum::http::header;
use axum::routing::get;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
                      trusted-types 'none'";

macro_rules! files {
    ($($name:literal),* $(,)?) => { &[$((concat!("/page/", $name), include_str!(concat!("page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "api.js",
    "beams.js",
    "chart.js",
    "colours.js",
    "convergence.js",
    "delivery.js",
    "dom.js",
    "dvh.js",
    "editor.js",
    "fluence.js",
    "front.js",
    "icon.svg",
    "isodoses.js",
    "job-list.js",
    "job.js",
    "main.js",
    "model-tables.js",
    "new-plan.js",
    "print.css",
    "prescriptions.js",
    "problems.js",
    "result-tables.js",
    "result.js",
    "scale.js",
    "slices.js",
    "spots.js",
    "style.css",
    "verdict.js",
    "warnings.js",
    "words.js",
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let index = ("/", include_str!("page/index.html"));
    FILES.iter().chain([&index]).fold(Router::new(), |router, &(path, text)| {
        let media_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        router.route(path, get(([(header::CONTENT_TYPE, media_type), (header::CONTENT_SECURITY_POLICY, POLICY)], text)))
    })
}
