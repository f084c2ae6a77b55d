//! A job's events as a stream. Each client reads the stored log at its own pace.

use super::App;
use super::caller::Caller;
use super::extract::{OwnJob, Query};
use super::problem::Problem;
use crate::jobs::{Failure, Follower};
use axum::Extension;
use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use isodose_plan::Code;
use serde::Deserialize;
use std::convert::Infallible;
use utoipa::IntoParams;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Resume {
    /// As `Last-Event-ID`, which a new `EventSource` cannot send. The header wins.
    after: Option<i64>,
}

/// Follow a job
///
/// Sends `status` and `done` events, whose data is the job, and `progress` events, whose data is a
/// `ProgressEvent`, at most about ten a second. Earlier events are replayed. The stream ends after `done`.
#[utoipa::path(get, path = "/v1/jobs/{id}/events", operation_id = "follow_job", tag = "jobs",
    params(
        ("id" = String, Path),
        ("Last-Event-ID" = Option<i64>, Header, nullable = false, description = "Resume after this event"),
        ("ticket" = Option<String>, Query, description = "In place of a key; see `issue_ticket`"),
        Resume,
    ),
    responses(
        (status = 200, description = "Server-sent events", content(("text/event-stream"))),
        (status = 204, description = "`done` was already delivered, which tells a browser not to reconnect"),
        (status = "4XX", response = inline(Problem)),
    ))]
pub async fn stream(
    service: App,
    Extension(Caller(key)): Extension<Caller>,
    OwnJob(job): OwnJob,
    Query(resume): Query<Resume>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let after =
        match headers.get("last-event-id").map(|value| value.to_str().ok().and_then(|text| text.trim().parse().ok())) {
            Some(None) => return Err(Failure::new(Code::BadRequest, "`Last-Event-ID` must be the number of an event")),
            given => given.flatten().or(resume.after).unwrap_or(0),
        };
    if job.status.is_final() && service.store.last_events(&job.id, 1).await?.iter().all(|last| last.id <= after) {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let follower = Follower::new(service.0, &job, key.map(|key| key.id.clone()), after);
    let batches =
        stream::unfold(follower, |mut follower| async { Some((stream::iter(follower.next().await?), follower)) });
    let events = batches
        .flatten()
        .map(|row| Ok::<_, Infallible>(Event::default().id(row.id.to_string()).event(row.kind).data(row.data)));
    Ok(([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default())).into_response())
}
