//! Counts every request, and writes the audit line: who did what to which case or job. Of a request's
//! address only the route and a well-formed id are logged, since the rest is the user's text.

use super::App;
use super::caller::Caller;
use crate::jobs::Failure;
use axum::extract::{MatchedPath, Request};
use axum::http::{Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use std::time::Instant;
use tracing::Instrument;

/// Set on a response by a handler that made a job on this case, and may have stored the case with it.
#[derive(Clone)]
pub(super) struct OnCase(pub Option<String>);

fn audit(method: &Method, route: &str, id: Option<&str>, response: &Response) {
    let action = match (method, route.rsplit('/').next()) {
        (&Method::DELETE, _) => "erase",
        (&Method::POST, Some("cancel")) => "cancel",
        (&Method::POST, Some("check")) => "check",
        (&Method::POST, _) if !route.contains("{id}") => "create",
        _ if route.contains("{id}") => "read",
        _ => "list",
    };
    let who = match response.extensions().get::<Caller>().map(Caller::owner) {
        None => "(refused)",
        Some("") => "(no keys)",
        Some(name) => name,
    };
    let made = response.headers().get(header::LOCATION).and_then(|location| location.to_str().ok());
    let what = made.map_or_else(|| route.replace("{id}", id.unwrap_or("?")), str::to_owned);
    let case = response.extensions().get::<OnCase>().and_then(|case| case.0.as_deref());
    tracing::info!(target: "audit", who, action, what, case, status = response.status().as_u16());
}

pub(super) async fn observe(service: App, request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("(none)", MatchedPath::as_str).to_owned();
    let id = request.uri().path().split('/').nth(3).filter(|id| crate::store::is_id(id)).map(str::to_owned);
    let (method, started) = (request.method().clone(), Instant::now());
    let changes_data = [Method::POST, Method::DELETE].contains(&method);
    let verb = if changes_data || method == Method::GET { method.to_string() } else { "other".into() };
    let request_id = request.headers().get("x-request-id").and_then(|id| id.to_str().ok());
    let span = tracing::info_span!("request", id = request_id.filter(|id| id.len() <= 64), method = verb, route);
    let answer = async move {
        let response = next.run(request).await;
        let status = response.status();
        service.metrics.requests.with_label_values(&[&verb, &route, status.as_str()]).inc();
        service.metrics.request_seconds.with_label_values(&[&route]).observe(started.elapsed().as_secs_f64());
        if route.starts_with("/v1/") && status != StatusCode::METHOD_NOT_ALLOWED {
            audit(&method, &route, id.as_deref(), &response);
        }
        response
    };
    if !changes_data {
        return answer.instrument(span).await;
    }
    // On a task of its own, so that a client who hangs up cannot leave it half done or unaudited.
    tokio::spawn(answer.instrument(span)).await.unwrap_or_else(|error| Failure::internal(error).into_response())
}
