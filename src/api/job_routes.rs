//! `/v1/jobs`

use super::App;
use super::caller::Caller;
use super::extract::{OwnJob, OwnJobAndModel, Query, page};
use super::observe::OnCase;
use super::problem::{Problem, status};
use super::submission::{self, FormSubmission, JsonSubmission};
use crate::jobs::{Accepted, Blend, Failure, StoredResult};
use crate::store::{Job, JobFilter, Status, is_id};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use isodose_plan::{Code, Model, Report};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

#[derive(Serialize, ToSchema)]
pub struct JobWithModel {
    #[serde(flatten)]
    job: Job,
    /// As submitted, or as read from the case's files. The result has it with all defaults.
    #[schema(value_type = Model)]
    model: Option<Box<RawValue>>,
}

impl JobWithModel {
    fn new(job: Job, model: Option<String>) -> Result<Json<Self>, Failure> {
        Ok(Json(Self { job, model: model.map(RawValue::from_string).transpose()? }))
    }
}

#[derive(Serialize, ToSchema)]
pub struct JobList {
    /// Newest first.
    items: Vec<Job>,
    /// The `after` of the next page, if there is one.
    next: Option<i64>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct JobQuery {
    #[param(nullable = false)]
    status: Option<Status>,
    #[param(format = Uuid)]
    case_id: Option<String>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<u32>,
    after: Option<i64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Navigation {
    /// One for each plan of the front.
    weights: Vec<f64>,
    /// Whether to return the dose in every row too.
    #[serde(default)]
    dose: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Check {
    /// Why the job would be refused; null if it would not.
    problem: Option<Problem>,
    /// The model that it would have, with any goals added or as the case's files give it; null if that cannot be read.
    model: Option<Model>,
}

fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, Failure> {
    let read = |value: &header::HeaderValue| {
        let key = value.to_str().ok().filter(|key| (1..=255).contains(&key.len())).map(str::to_owned);
        key.ok_or_else(|| Failure::new(Code::BadRequest, "`Idempotency-Key` must be 1 to 255 ASCII characters"))
    };
    headers.get("idempotency-key").map(read).transpose()
}

/// Queue a job
#[utoipa::path(post, path = "/v1/jobs", operation_id = "create_job", tag = "jobs",
    params(("Idempotency-Key" = Option<String>, Header, nullable = false, min_length = 1, max_length = 255, pattern = "^[!-~]+$",
        description = "A repeat with the same key returns the first job")),
    request_body(content((FormSubmission = "multipart/form-data"), (JsonSubmission = "application/json"))),
    responses((status = 202, description = "Checked and safely stored", body = JobWithModel), (status = "4XX", response = inline(Problem))))]
pub async fn create(service: App, caller: Extension<Caller>, request: Request) -> Result<impl IntoResponse, Failure> {
    let key = idempotency_key(request.headers())?;
    service.check_room(caller.owner(), key.as_deref()).await?;
    let (submission, turn) = submission::read(&service, request).await?;
    let Accepted { job, is_repeat } = service.submit(turn, caller.owner(), submission, key).await?;
    let model = service.store.model(&job).await?;
    Ok((
        StatusCode::ACCEPTED,
        [(header::LOCATION, format!("/v1/jobs/{}", job.id))],
        is_repeat.then_some([("idempotent-replayed", "true")]),
        Extension(OnCase(job.case_id.clone())),
        JobWithModel::new(job, model)?,
    ))
}

/// Check a job without queueing or storing anything. What is wrong with it is the answer, not an error
#[utoipa::path(post, path = "/v1/check", operation_id = "check_job", tag = "jobs",
    request_body(description = "As for `create_job`, faults and all",
        content((serde_json::Value = "application/json"), (serde_json::Value = "multipart/form-data"))),
    responses((status = 200, description = "The finding", body = Check), (status = "4XX", response = inline(Problem))))]
pub async fn check(service: App, caller: Extension<Caller>, request: Request) -> Result<Json<Check>, Failure> {
    let mut model = None;
    let checked = async {
        let (submission, turn) = submission::read(&service, request).await?;
        service.check(turn, caller.owner(), submission, &mut model).await
    };
    match checked.await {
        Err(failure)
            if status(failure.code).is_server_error()
                || matches!(failure.code, Code::UnsupportedMediaType | Code::QueueFull) =>
        {
            Err(failure)
        }
        checked => Ok(Json(Check { problem: checked.err().map(Problem::from), model })),
    }
}

/// List jobs
#[utoipa::path(get, path = "/v1/jobs", operation_id = "list_jobs", tag = "jobs", params(JobQuery),
    responses((status = 200, description = "One page", body = JobList), (status = "4XX", response = inline(Problem))))]
pub async fn list(
    service: App,
    caller: Extension<Caller>,
    Query(query): Query<JobQuery>,
) -> Result<Json<JobList>, Failure> {
    if query.case_id.as_deref().is_some_and(|id| !is_id(id)) {
        return Err(Failure::new(Code::BadRequest, "`case_id` is not an id"));
    }
    let filter = JobFilter { status: query.status, case_id: query.case_id.as_deref() };
    let (items, next) = service.store.jobs(caller.owner(), filter, page(query.limit, query.after)?).await?;
    Ok(Json(JobList { items, next }))
}

/// Read a job
#[utoipa::path(get, path = "/v1/jobs/{id}", operation_id = "read_job", tag = "jobs", params(("id" = String, Path)),
    responses((status = 200, description = "The job", body = JobWithModel), (status = "4XX", response = inline(Problem))))]
pub async fn read(OwnJobAndModel(job, model): OwnJobAndModel) -> Result<Json<JobWithModel>, Failure> {
    JobWithModel::new(job, model)
}

/// Erase a job and its result, stopping it if it runs
#[utoipa::path(delete, path = "/v1/jobs/{id}", operation_id = "erase_job", tag = "jobs", params(("id" = String, Path)),
    responses((status = 204, description = "Erased"), (status = "4XX", response = inline(Problem))))]
pub async fn erase(service: App, OwnJob(job): OwnJob) -> Result<StatusCode, Failure> {
    service.erase_job(&job.id).await.map(|()| StatusCode::NO_CONTENT)
}

/// Stop a job. A running one keeps its best plan as its result; a finished one is left as it is
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", tag = "jobs", params(("id" = String, Path)),
    responses((status = 200, description = "The job, which may take a moment more to end", body = Job), (status = "4XX", response = inline(Problem))))]
pub async fn cancel(service: App, OwnJob(job): OwnJob) -> Result<Json<Job>, Failure> {
    service.cancel(&job).await.map(Json)
}

/// Read a job's result; 409 while there is none
#[utoipa::path(get, path = "/v1/jobs/{id}/result", tag = "results", params(("id" = String, Path)),
    responses((status = 200, description = "The result", body = Report), (status = "4XX", response = inline(Problem))))]
pub async fn result(service: App, OwnJob(job): OwnJob) -> Result<impl IntoResponse, Failure> {
    Ok(([(header::CONTENT_TYPE, "application/json")], StoredResult::of(&service.store, job)?.report_json().await?))
}

/// Blend the plans of a Pareto front
#[utoipa::path(post, path = "/v1/jobs/{id}/navigate", tag = "results", params(("id" = String, Path)), request_body = Navigation,
    responses((status = 200, description = "The blend's fluence, statistics, goals and DVH", body = Blend), (status = "4XX", response = inline(Problem))))]
pub async fn navigate(service: App, OwnJob(job): OwnJob, request: Request) -> Result<Json<Blend>, Failure> {
    let (Navigation { weights, dose }, mut turn) = submission::json(&service, request).await?;
    let result = StoredResult::of(&service.store, job)?;
    result.blend(&mut turn, weights, dose).await.map(Json)
}
