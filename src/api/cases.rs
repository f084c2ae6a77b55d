//! `/v1/cases`

use super::App;
use super::extract::{Id, Query, page};
use super::problem::Problem;
use super::submission::{FormSubmission, JsonSubmission, Submission};
use crate::jobs::{CaseSource, Failure, StoredPart};
use crate::plan::{CaseSummary, Code, InputError};
use crate::store::CaseRow;
use axum::Json;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

#[derive(Serialize, ToSchema)]
pub struct Case {
    id: String,
    #[serde(flatten)]
    summary: CaseSummary,
    files: Vec<StoredPart>,
    created_at: String,
}

impl Case {
    fn new(row: CaseRow) -> Result<Self, Failure> {
        Ok(Self {
            summary: serde_json::from_str(&row.summary)?,
            files: serde_json::from_str(&row.parts)?,
            id: row.id,
            created_at: row.created_at,
        })
    }
}

#[derive(Serialize, ToSchema)]
pub struct CaseList {
    /// Newest first.
    items: Vec<Case>,
    /// The `after` of the next page, if there is one.
    next: Option<i64>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct CaseQuery {
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<u32>,
    after: Option<i64>,
}

/// Store a case. The same files give the same case
#[utoipa::path(post, path = "/v1/cases", operation_id = "create_case", tag = "cases",
    request_body(content((FormSubmission = "multipart/form-data"), (JsonSubmission = "application/json"))),
    responses((status = 201, description = "The case", body = Case), (status = "4XX", response = inline(Problem))))]
pub async fn create(service: App, request: Request) -> Result<impl IntoResponse, Failure> {
    let received = match Submission::read(&service, request).await? {
        Submission { case: CaseSource::Uploaded(received), model: None, goals: None } => received,
        Submission { case: CaseSource::Uploaded(_), model, .. } => {
            let part = if model.is_some() { "model" } else { "goals" };
            return Err(InputError::new(
                Code::UnknownField,
                "",
                format!("a case has no `{part}`; post that to /v1/jobs"),
            )
            .under(part)
            .into());
        }
        _ => return Err(InputError::missing("/dose", "a case needs `dose` and `structures`").into()),
    };
    let case = Case::new(service.add_case(received).await?)?;
    Ok((StatusCode::CREATED, [(header::LOCATION, format!("/v1/cases/{}", case.id))], Json(case)))
}

/// List cases
#[utoipa::path(get, path = "/v1/cases", operation_id = "list_cases", tag = "cases", params(CaseQuery),
    responses((status = 200, description = "One page", body = CaseList), (status = "4XX", response = inline(Problem))))]
pub async fn list(service: App, Query(query): Query<CaseQuery>) -> Result<Json<CaseList>, Failure> {
    let (rows, next) = service.store.cases(page(query.limit, query.after)?).await?;
    Ok(Json(CaseList { items: rows.into_iter().map(Case::new).collect::<Result<_, _>>()?, next }))
}

/// Read a case
#[utoipa::path(get, path = "/v1/cases/{id}", operation_id = "read_case", tag = "cases", params(("id" = String, Path)),
    responses((status = 200, description = "The case", body = Case), (status = "4XX", response = inline(Problem))))]
pub async fn read(service: App, Id(id): Id) -> Result<Json<Case>, Failure> {
    Case::new(service.case_row(&id).await?).map(Json)
}

/// Erase a case with its jobs and their results; 409 while one of them is queued or running
#[utoipa::path(delete, path = "/v1/cases/{id}", operation_id = "erase_case", tag = "cases", params(("id" = String, Path)),
    responses((status = 204, description = "Erased"), (status = "4XX", response = inline(Problem))))]
pub async fn erase(service: App, Id(id): Id) -> Result<StatusCode, Failure> {
    service.erase_case(&id).await.map(|()| StatusCode::NO_CONTENT)
}
