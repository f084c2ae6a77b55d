//! Parts of a result, in the formats that other tools read.

use super::App;
use super::extract::{OwnJob, Query};
use super::problem::Problem;
use crate::formats::export::Identity;
use crate::formats::export::parts::{self, Dose, Fluence, Format, Goals};
use crate::jobs::{Failure, StoredResult, blocking};
use crate::plan::{Case, DeliveryReport, Dvh, InputError};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use std::sync::Arc;
use utoipa::IntoParams;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    #[serde(default)]
    #[param(required = false)]
    format: Format,
}

async fn send(
    format: Format,
    name: &str,
    write: impl FnOnce() -> Result<Vec<u8>, InputError> + Send + 'static,
) -> Result<Response, Failure> {
    let (media_type, disposition) = match format {
        Format::Json => ("application/json", "inline"),
        Format::Svg => ("image/svg+xml", "inline"),
        Format::Csv => ("text/csv; charset=utf-8", "attachment"),
        Format::Dicom => ("application/dicom", "attachment"),
        Format::Npy | Format::Mat | Format::Nrrd => ("application/octet-stream", "attachment"),
    };
    let extension = if format == Format::Dicom { "dcm".into() } else { format.name() };
    let disposition = format!("{disposition}; filename=\"{name}.{extension}\"");
    let bytes = blocking(move || write().map_err(Failure::from)).await?;
    Ok(([(header::CONTENT_TYPE, media_type), (header::CONTENT_DISPOSITION, &disposition)], bytes).into_response())
}

/// The job's case, if the format needs its geometry.
async fn case_for(service: &App, result: &StoredResult<'_>, is_needed: bool) -> Result<Option<Arc<Case>>, Failure> {
    match result.job.case_id.as_ref().filter(|_| is_needed) {
        Some(id) => service.load_case(&service.case_row(&result.job.owner, id).await?).await.map(Some),
        None => Ok(None),
    }
}

/// The fluence as `json`, `csv`, `npy`, `mat` (matRad's `w`, per fraction) or `svg` (each beam's map)
#[utoipa::path(get, path = "/v1/jobs/{id}/fluence", tag = "results", params(("id" = String, Path), Wanted), responses(
    (status = 200, description = "The fluence", content((Fluence = "application/json"), ("text/csv"), ("application/octet-stream"), ("image/svg+xml"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn fluence(
    service: App,
    OwnJob(job): OwnJob,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Failure> {
    let result = StoredResult::of(&service.store, job)?;
    let (report, case) = (result.report().await?, case_for(&service, &result, format == Format::Svg).await?);
    send(format, "fluence", move || parts::fluence(format, &report, case.as_deref())).await
}

/// The dose as `json`, `csv`, `npy`, `mat` (per fraction) or, on its grid, `nrrd` or `dicom` (RT Dose)
#[utoipa::path(get, path = "/v1/jobs/{id}/dose", tag = "results", params(("id" = String, Path), Wanted), responses(
    (status = 200, description = "The dose", content((Dose = "application/json"), ("text/csv"), ("application/octet-stream"), ("application/dicom"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn dose(
    service: App,
    OwnJob(job): OwnJob,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Failure> {
    let (job_id, case_id) = (job.id.clone(), job.case_id.clone().unwrap_or_default());
    let result = StoredResult::of(&service.store, job)?;
    let dose = result.dose().await?;
    let case = case_for(&service, &result, matches!(format, Format::Nrrd | Format::Dicom)).await?;
    let report = if matches!(format, Format::Mat | Format::Dicom) { Some(result.report().await?) } else { None };
    let write =
        move || parts::dose(format, &dose, report.as_ref(), case.as_deref(), Identity { job: &job_id, case: &case_id });
    send(format, "dose", write).await
}

/// What the machine does, as `json` or `dicom` (RT Plan). The model must have `delivery`
#[utoipa::path(get, path = "/v1/jobs/{id}/plan", tag = "results", params(("id" = String, Path), Wanted), responses(
    (status = 200, description = "The plan", content((DeliveryReport = "application/json"), ("application/dicom"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn plan(
    service: App,
    OwnJob(job): OwnJob,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Failure> {
    let (job_id, case_id) = (job.id.clone(), job.case_id.clone().unwrap_or_default());
    let result = StoredResult::of(&service.store, job)?;
    let (report, case) = (result.report().await?, case_for(&service, &result, format == Format::Dicom).await?);
    let write = move || parts::plan(format, &report, case.as_deref(), Identity { job: &job_id, case: &case_id });
    send(format, "plan", write).await
}

/// Every structure's dose-volume histogram as `json`, `csv` or `svg`
#[utoipa::path(get, path = "/v1/jobs/{id}/dvh", tag = "results", params(("id" = String, Path), Wanted), responses(
    (status = 200, description = "The histograms", content((Dvh = "application/json"), ("text/csv"), ("image/svg+xml"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn dvh(
    service: App,
    OwnJob(job): OwnJob,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Failure> {
    let dvh = StoredResult::of(&service.store, job)?.dvh().await?;
    send(format, "dvh", move || parts::dvh(format, &dvh)).await
}

/// Each goal with its value and pass or fail, as `json` or `csv`
#[utoipa::path(get, path = "/v1/jobs/{id}/goals", tag = "results", params(("id" = String, Path), Wanted), responses(
    (status = 200, description = "The goals", content((Goals = "application/json"), ("text/csv"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn goals(
    service: App,
    OwnJob(job): OwnJob,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Failure> {
    let report = StoredResult::of(&service.store, job)?.report().await?;
    send(format, "goals", move || parts::goals(format, &report)).await
}
