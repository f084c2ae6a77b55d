//! The HTTP API. Handlers are thin: they read a request, call `jobs`, and shape the answer.

mod cases;
mod downloads;
mod events;
mod extract;
mod health;
mod job_routes;
mod problem;
mod submission;

use crate::jobs::{Failure, Service};
use crate::plan::Code;
use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use axum::{Router, middleware};
use std::sync::Arc;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer};
use tower_http::trace::TraceLayer;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use utoipa_swagger_ui::{Config, SwaggerUi};

type App = axum::extract::State<Arc<Service>>;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "isodose",
        description = "Optimises radiotherapy fluence maps. Research software, not a certified medical device."
    ),
    components(schemas(crate::jobs::ProgressEvent, crate::store::Status, downloads::Format))
)]
struct Document;

pub fn router(service: Arc<Service>) -> Router {
    let (routes, spec) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(cases::create, cases::list))
        .routes(routes!(cases::read, cases::erase))
        .routes(routes!(job_routes::create, job_routes::list))
        .routes(routes!(job_routes::read, job_routes::erase))
        .routes(routes!(job_routes::cancel))
        .routes(routes!(job_routes::result))
        .routes(routes!(job_routes::navigate))
        .routes(routes!(events::stream))
        .routes(routes!(downloads::fluence))
        .routes(routes!(downloads::dose))
        .routes(routes!(downloads::dvh))
        .routes(routes!(downloads::goals))
        .routes(routes!(health::alive))
        .routes(routes!(health::ready))
        .split_for_parts();
    let viewer =
        SwaggerUi::new("/docs").url("/openapi.json", spec).config(Config::from("/openapi.json").validator_url("none"));
    let span = |request: &Request| {
        let id = request.headers().get("x-request-id").and_then(|id| id.to_str().ok());
        tracing::info_span!("request", id, method = %request.method(), path = request.uri().path())
    };
    routes
        .merge(viewer)
        .fallback(async || Failure::new(Code::NotFound, "there is no such route; see /docs"))
        .method_not_allowed_fallback(async || {
            Failure::new(Code::MethodNotAllowed, "this route does not take that method; see /docs")
        })
        // Handlers count the bytes themselves, against the configured limits.
        .layer(DefaultBodyLimit::disable())
        .layer(CatchPanicLayer::custom(|_| Failure::internal("the request's handler panicked").into_response()))
        .layer(middleware::map_response(forbid_sniffing))
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(TraceLayer::new_for_http().make_span_with(span))
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .with_state(service)
}

/// Answers quote users' text, which a browser must never take for a page.
async fn forbid_sniffing(mut response: Response) -> Response {
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
