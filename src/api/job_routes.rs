//! `/v1/jobs`

use super::App;
use super::extract::{Id, Query, page};
use super::problem::Problem;
use super::submission::{self, FormSubmission, JsonSubmission, Submission};
use crate::jobs::{Blend, Failure, StoredResult};
use crate::plan::{Model, Report};
use crate::store::{Job, Status};
use axum::Json;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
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
    async fn new(service: &App, job: Job) -> Result<Json<Self>, Failure> {
        Ok(Json(Self { model: service.store.model(&job.id).await?.map(RawValue::from_string).transpose()?, job }))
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
    status: Option<Status>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<u32>,
    after: Option<i64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Navigation {
    /// One for each plan of the front.
    weights: Vec<f64>,
}

/// Queue a job
#[utoipa::path(post, path = "/v1/jobs", operation_id = "create_job", tag = "jobs",
    request_body(content((FormSubmission = "multipart/form-data"), (JsonSubmission = "application/json"))),
    responses((status = 202, description = "Checked and safely stored", body = JobWithModel), (status = "4XX", response = inline(Problem))))]
pub async fn create(service: App, request: Request) -> Result<impl IntoResponse, Failure> {
    let Submission { case, model, goals } = Submission::read(&service, request).await?;
    let job = service.submit(case, model, goals).await?;
    Ok((
        StatusCode::ACCEPTED,
        [(header::LOCATION, format!("/v1/jobs/{}", job.id))],
        JobWithModel::new(&service, job).await?,
    ))
}

/// List jobs
#[utoipa::path(get, path = "/v1/jobs", operation_id = "list_jobs", tag = "jobs", params(JobQuery),
    responses((status = 200, description = "One page", body = JobList), (status = "4XX", response = inline(Problem))))]
pub async fn list(service: App, Query(query): Query<JobQuery>) -> Result<Json<JobList>, Failure> {
    let (items, next) = service.store.jobs(query.status, page(query.limit, query.after)?).await?;
    Ok(Json(JobList { items, next }))
}

/// Read a job
#[utoipa::path(get, path = "/v1/jobs/{id}", operation_id = "read_job", tag = "jobs", params(("id" = String, Path)),
    responses((status = 200, description = "The job", body = JobWithModel), (status = "4XX", response = inline(Problem))))]
pub async fn read(service: App, Id(id): Id) -> Result<Json<JobWithModel>, Failure> {
    JobWithModel::new(&service, service.job(&id).await?).await
}

/// Erase a job and its result, stopping it if it runs
#[utoipa::path(delete, path = "/v1/jobs/{id}", operation_id = "erase_job", tag = "jobs", params(("id" = String, Path)),
    responses((status = 204, description = "Erased"), (status = "4XX", response = inline(Problem))))]
pub async fn erase(service: App, Id(id): Id) -> Result<StatusCode, Failure> {
    service.erase_job(&id).await.map(|()| StatusCode::NO_CONTENT)
}

/// Stop a job. A running one keeps its best plan as its result; a finished one is left as it is
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", tag = "jobs", params(("id" = String, Path)),
    responses((status = 200, description = "The job, which may take a moment more to end", body = Job), (status = "4XX", response = inline(Problem))))]
pub async fn cancel(service: App, Id(id): Id) -> Result<Json<Job>, Failure> {
    service.cancel(&id).await.map(Json)
}

/// Read a job's result; 409 while there is none
#[utoipa::path(get, path = "/v1/jobs/{id}/result", tag = "results", params(("id" = String, Path)),
    responses((status = 200, description = "The result", body = Report), (status = "4XX", response = inline(Problem))))]
pub async fn result(service: App, Id(id): Id) -> Result<impl IntoResponse, Failure> {
    Ok(([(header::CONTENT_TYPE, "application/json")], StoredResult::of(&service, &id).await?.report_json().await?))
}

/// Blend the plans of a Pareto front
#[utoipa::path(post, path = "/v1/jobs/{id}/navigate", tag = "results", params(("id" = String, Path)), request_body = Navigation,
    responses((status = 200, description = "The blend's fluence, statistics, goals and DVH", body = Blend), (status = "4XX", response = inline(Problem))))]
pub async fn navigate(service: App, Id(id): Id, request: Request) -> Result<Json<Blend>, Failure> {
    let Navigation { weights } = submission::json(&service, request).await?;
    StoredResult::of(&service, &id).await?.blend(weights).await.map(Json)
}
