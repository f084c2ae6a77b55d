//! The HTTP API. Handlers are thin: they read a request, call `jobs`, and shape the answer.

mod access;
mod body;
mod caller;
mod cases;
mod connections;
mod downloads;
mod events;
mod extract;
mod form;
mod health;
mod job_routes;
mod linger;
mod observe;
mod page;
mod problem;
mod sites;
mod spec;
mod submission;
mod ticket;

pub use connections::serve;
pub use sites::Sites;

use crate::jobs::{Failure, Service};
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use axum::{Router, middleware};
use isodose_plan::Code;
use std::sync::Arc;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

type App = axum::extract::State<Arc<Service>>;

fn operations() -> OpenApiRouter<Arc<Service>> {
    OpenApiRouter::new().routes(routes!(health::alive)).routes(routes!(health::ready)).routes(routes!(health::metrics))
}

pub fn router(service: Arc<Service>, sites: Sites) -> Router {
    let (routes, paths) = OpenApiRouter::new()
        .routes(routes!(cases::create, cases::list))
        .routes(routes!(cases::read, cases::erase))
        .routes(routes!(cases::structures))
        .routes(routes!(cases::geometry))
        .routes(routes!(cases::demo))
        .routes(routes!(job_routes::create, job_routes::list))
        .routes(routes!(job_routes::read, job_routes::erase))
        .routes(routes!(job_routes::check))
        .routes(routes!(job_routes::cancel))
        .routes(routes!(job_routes::result))
        .routes(routes!(job_routes::navigate))
        .routes(routes!(events::stream))
        .routes(routes!(ticket::issue))
        .routes(routes!(downloads::fluence))
        .routes(routes!(downloads::dose))
        .routes(routes!(downloads::plan))
        .routes(routes!(downloads::dvh))
        .routes(routes!(downloads::goals))
        .routes(routes!(downloads::anatomy))
        .merge(operations())
        .split_for_parts();
    guarded(routes.merge(spec::routes(paths)).merge(page::routes()), service, sites)
}

/// What a process that only solves offers to its supervisor.
pub fn worker_router(service: Arc<Service>, sites: Sites) -> Router {
    guarded(operations().into(), service, sites)
}

/// The last layer is the first to see a request.
fn guarded(routes: Router<Arc<Service>>, service: Arc<Service>, sites: Sites) -> Router {
    let cors = sites.cors();
    let routes = routes
        .fallback(async || Failure::new(Code::NotFound, "there is no such route; see /docs"))
        .method_not_allowed_fallback(async || {
            Failure::new(Code::MethodNotAllowed, "this route does not take that method; see /docs")
        })
        // Handlers count the bytes themselves, against the configured limits.
        .layer(DefaultBodyLimit::disable())
        .layer(CatchPanicLayer::custom(|_| Failure::internal("the request's handler panicked").into_response()))
        .layer(middleware::from_fn_with_state(Arc::new(access::Gate::new(service.clone(), sites)), access::admit))
        .layer(middleware::from_fn_with_state(service.clone(), observe::observe))
        .layer(middleware::map_request(linger::after_refusal))
        .layer(middleware::map_response(protect))
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .with_state(service);
    match cors {
        Some(cors) => routes.layer(cors),
        None => routes,
    }
}

/// Answers quote users' text, which a browser must never take for a page, and patients' data, which it
/// must not keep.
async fn protect(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}
