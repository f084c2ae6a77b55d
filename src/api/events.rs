//! A job's events as a stream. Each client reads the stored log at its own pace.

use super::App;
use super::extract::Id;
use super::problem::Problem;
use crate::jobs::{Failure, Service};
use crate::plan::Code;
use crate::store::EventRow;
use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use std::convert::Infallible;

/// Follow a job
///
/// Sends `status` and `done` events, whose data is the job, and `progress` events, whose data is a
/// `ProgressEvent`, at most about ten a second. Earlier events are replayed. The stream ends after `done`.
#[utoipa::path(get, path = "/v1/jobs/{id}/events", operation_id = "follow_job", tag = "jobs",
    params(("id" = String, Path), ("Last-Event-ID" = Option<i64>, Header, description = "Resume after this event")),
    responses(
        (status = 200, description = "Server-sent events", body = String, content_type = "text/event-stream"),
        (status = 204, description = "`done` was already delivered, which tells a browser not to reconnect"),
        (status = "4XX", response = inline(Problem)),
    ))]
pub async fn stream(service: App, Id(id): Id, headers: HeaderMap) -> Result<Response, Failure> {
    let after =
        match headers.get("last-event-id").map(|value| value.to_str().ok().and_then(|text| text.trim().parse().ok())) {
            Some(None) => return Err(Failure::new(Code::BadRequest, "`Last-Event-ID` must be the number of an event")),
            given => given.flatten().unwrap_or(0),
        };
    if service.job(&id).await?.status.is_final() && service.store.events(&id, after).await?.is_empty() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let batches = stream::unfold(Some(after), move |after| {
        let (service, id) = (service.clone(), id.clone());
        async move {
            let batch = service.shutdown.run_until_cancelled(next_events(&service, &id, after?)).await??;
            let resume = batch.last().filter(|last| last.kind != "done").map(|last| last.id);
            Some((stream::iter(batch), resume))
        }
    });
    let events = batches
        .flatten()
        .map(|row| Ok::<_, Infallible>(Event::default().id(row.id.to_string()).event(row.kind).data(row.data)));
    Ok(([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default())).into_response())
}

/// Waits for at least one event. `None` if no more can come.
async fn next_events(service: &Service, id: &str, after: i64) -> Option<Vec<EventRow>> {
    let signal = service.signals.of(id);
    // Subscribed before the log is read, so that an event in between is not missed.
    let mut news = signal.news.subscribe();
    loop {
        let is_final = service.store.job(id).await.ok()??.status.is_final();
        let events = service.store.events(id, after).await.ok()?;
        if !events.is_empty() || is_final {
            return Some(events).filter(|events| !events.is_empty());
        }
        news.changed().await.ok()?;
    }
}
