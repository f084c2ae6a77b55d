//! `/v1/cases`

use super::App;
use super::caller::Caller;
use super::extract::{OwnCase, Query, page};
use super::problem::Problem;
use super::submission::{self, FormSubmission, JsonSubmission};
use crate::jobs::{CaseSource, Failure, Received, StoredPart, Turn, blocking};
use crate::store::CaseRow;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use isodose_plan::formats::phantom_files;
use isodose_plan::{self as plan, CaseSummary, Code, Geometry, InputError, Model, phantom};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

#[derive(Serialize, ToSchema)]
pub struct Case {
    id: String,
    name: Option<String>,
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
            name: row.name,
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

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct DemoQuery {
    /// A small phantom, which plans in well under a second.
    #[serde(default)]
    #[param(required = false)]
    coarse: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Demo {
    case: Case,
    /// Goals to plan it with.
    model: Model,
}

fn location(case: &Case) -> [(header::HeaderName, String); 1] {
    [(header::LOCATION, format!("/v1/cases/{}", case.id))]
}

async fn store(
    service: &App,
    turn: Turn,
    caller: &Caller,
    received: Option<Received>,
    name: Option<String>,
) -> Result<Case, Failure> {
    let received = received.ok_or_else(|| InputError::missing("/dose", "a case needs `dose` and `structures`"))?;
    Case::new(service.add_case(turn, caller.owner(), received, name).await?)
}

/// Some of a case can be megabytes of JSON, so it is written off the async threads.
async fn part_of(
    service: &App,
    row: &CaseRow,
    write: fn(&plan::Case) -> Result<Vec<u8>, Failure>,
) -> Result<Response, Failure> {
    let mut turn = service.turn().await?;
    let case = service.load_case(&mut turn, row).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], blocking(move || write(&case)).await?).into_response())
}

/// Store a case. The same files give the same case, under the latest `name`
#[utoipa::path(post, path = "/v1/cases", operation_id = "create_case", tag = "cases",
    request_body(content((FormSubmission = "multipart/form-data"), (JsonSubmission = "application/json"))),
    responses((status = 201, description = "The case", body = Case), (status = "4XX", response = inline(Problem))))]
pub async fn create(service: App, caller: Extension<Caller>, request: Request) -> Result<impl IntoResponse, Failure> {
    let (given, turn) = submission::read(&service, request).await?;
    let of_jobs =
        [("model", given.model.is_some()), ("goals", given.goals.is_some()), ("priority", given.priority.is_some())];
    let received = if let CaseSource::Uploaded(received) = given.case { Some(received) } else { None };
    if let Some((part, _)) = of_jobs.into_iter().find(|part| part.1 && received.is_some()) {
        let detail = format!("a case has no `{part}`; post that to /v1/jobs");
        return Err(InputError::new(Code::UnknownField, "", detail).under(part).into());
    }
    let case = store(&service, turn, &caller, received, given.name).await?;
    Ok((StatusCode::CREATED, location(&case), Json(case)))
}

/// Store the built-in head-and-neck phantom as a case
#[utoipa::path(post, path = "/v1/demo", operation_id = "create_demo_case", tag = "cases", params(DemoQuery),
    responses((status = 201, description = "The case, and a model for it", body = Demo), (status = "4XX", response = inline(Problem))))]
pub async fn demo(
    service: App,
    caller: Extension<Caller>,
    Query(query): Query<DemoQuery>,
) -> Result<impl IntoResponse, Failure> {
    let (turn, mut received) = (service.turn().await?, None);
    for (part, name, bytes) in blocking(move || Ok(phantom_files(&phantom::Phantom::demo(query.coarse))?)).await? {
        submission::receive_whole(&service, &mut received, part, name, bytes.into()).await?;
    }
    let name = if query.coarse { "Small demo phantom" } else { "Demo phantom" };
    let case = store(&service, turn, &caller, received, Some(name.into())).await?;
    Ok((StatusCode::CREATED, location(&case), Json(Demo { case, model: plan::parse_json(crate::DEMO_MODEL)? })))
}

/// List cases
#[utoipa::path(get, path = "/v1/cases", operation_id = "list_cases", tag = "cases", params(CaseQuery),
    responses((status = 200, description = "One page", body = CaseList), (status = "4XX", response = inline(Problem))))]
pub async fn list(
    service: App,
    caller: Extension<Caller>,
    Query(query): Query<CaseQuery>,
) -> Result<Json<CaseList>, Failure> {
    let (rows, next) = service.store.cases(caller.owner(), page(query.limit, query.after)?).await?;
    Ok(Json(CaseList { items: rows.into_iter().map(Case::new).collect::<Result<_, _>>()?, next }))
}

/// Read a case
#[utoipa::path(get, path = "/v1/cases/{id}", operation_id = "read_case", tag = "cases", params(("id" = String, Path)),
    responses((status = 200, description = "The case", body = Case), (status = "4XX", response = inline(Problem))))]
pub async fn read(OwnCase(row): OwnCase) -> Result<Json<Case>, Failure> {
    Case::new(row).map(Json)
}

/// Each structure's 0-based matrix rows
#[utoipa::path(get, path = "/v1/cases/{id}/structures", tag = "cases", params(("id" = String, Path)),
    responses((status = 200, description = "The rows", body = std::collections::BTreeMap<String, Vec<u32>>), (status = "4XX", response = inline(Problem))))]
pub async fn structures(service: App, OwnCase(row): OwnCase) -> Result<Response, Failure> {
    part_of(&service, &row, |case| Ok(serde_json::to_vec(&case.structures)?)).await
}

/// Where the voxels and beamlets are, as far as the case says
#[utoipa::path(get, path = "/v1/cases/{id}/geometry", tag = "cases", params(("id" = String, Path)),
    responses((status = 200, description = "The geometry", body = Geometry), (status = "4XX", response = inline(Problem))))]
pub async fn geometry(service: App, OwnCase(row): OwnCase) -> Result<Response, Failure> {
    part_of(&service, &row, |case| Ok(serde_json::to_vec(&case.geometry)?)).await
}

/// Erase a case with its jobs and their results; 409 while one of them is queued or running
#[utoipa::path(delete, path = "/v1/cases/{id}", operation_id = "erase_case", tag = "cases", params(("id" = String, Path)),
    responses((status = 204, description = "Erased"), (status = "4XX", response = inline(Problem))))]
pub async fn erase(service: App, OwnCase(row): OwnCase) -> Result<StatusCode, Failure> {
    service.erase_case(&row).await.map(|()| StatusCode::NO_CONTENT)
}
