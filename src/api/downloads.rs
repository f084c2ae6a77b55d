//! Parts of a result, in the formats that other tools read.

use super::App;
use super::extract::{OwnJob, Query};
use super::problem::Problem;
use crate::jobs::{Failure, StoredResult, Turn};
use crate::store::Job;
use axum::http::{HeaderName, HeaderValue, header};
use axum::response::{IntoResponse, Response};
use isodose_plan::formats::export::Identity;
use isodose_plan::formats::export::parts::{self, Dose, Fluence, Format, Goals};
use isodose_plan::pencil::Backdrop;
use isodose_plan::{Case, DeliveryReport, Dvh, InputError, Map, Outcome, Report, Warnings};
use serde::Deserialize;
use std::sync::Arc;
use utoipa::IntoParams;

/// Marks the files of a plan that is not for use, and says what is made up in a DICOM file where the result does not.
pub const WARNING: HeaderName = HeaderName::from_static("isodose-warning");

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    #[serde(default)]
    #[param(required = false)]
    format: Format,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct WantedMap {
    #[serde(default)]
    #[param(required = false)]
    format: Format,
    #[serde(default)]
    #[param(required = false, inline)]
    quantity: Map,
}

/// A result, in its request's turn.
struct Download<'a> {
    service: &'a App,
    turn: Turn,
    result: StoredResult<'a>,
    format: Format,
}

impl<'a> Download<'a> {
    async fn of(service: &'a App, job: Job, format: Format) -> Result<Self, Failure> {
        Ok(Self { result: StoredResult::of(&service.store, job)?, turn: service.turn().await?, service, format })
    }

    /// The job's case, if the format is one of those that need its geometry.
    async fn case_for(&mut self, formats: &[Format]) -> Result<Option<Arc<Case>>, Failure> {
        let Job { case_id, owner, .. } = &self.result.job;
        let Some(id) = case_id.as_ref().filter(|_| formats.contains(&self.format)) else { return Ok(None) };
        if let Some(own) = self.result.own_case(&mut self.turn).await? {
            return Ok(Some(Arc::new(own)));
        }
        self.service.load_case(&mut self.turn, &self.service.case_row(owner, id).await?).await.map(Some)
    }

    async fn send(
        mut self,
        name: &str,
        write: impl Fn(Identity) -> Result<Vec<u8>, InputError> + Send + Sync + 'static,
    ) -> Result<Response, Failure> {
        let outcome: Outcome = serde_json::from_value(self.result.job.outcome.into())?;
        let mark = parts::unusable_mark(outcome);
        let name = if mark.is_some() { &format!("{outcome}-{name}") } else { name };
        let (format, job, case) = (self.format, self.result.job.id, self.result.job.case_id.unwrap_or_default());
        let (media_type, disposition) = match format {
            Format::Json => ("application/json", "inline"),
            Format::Svg => ("image/svg+xml", "inline"),
            Format::Csv => ("text/csv; charset=utf-8", "attachment"),
            Format::Dicom => ("application/dicom", "attachment"),
            Format::Npy | Format::Mat | Format::Nrrd => ("application/octet-stream", "attachment"),
        };
        let extension = if format == Format::Dicom { "dcm".into() } else { format.name() };
        let disposition = format!("{disposition}; filename=\"{name}.{extension}\"");
        let bytes = self.turn.run(move |_| write(Identity { job: &job, case: &case })).await?;
        let headers = [(header::CONTENT_TYPE, media_type), (header::CONTENT_DISPOSITION, &disposition)];
        Ok((headers, mark.map(|mark| [(WARNING, mark)]), bytes).into_response())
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
    let mut download = Download::of(&service, job, format).await?;
    let (report, case) = (download.result.report().await?, download.case_for(&[Format::Svg]).await?);
    download.send("fluence", move |_| parts::fluence(format, &report, case.as_deref())).await
}

/// The dose, or another `quantity`, as `json`, `csv`, `npy`, `mat` (per fraction) or, on its grid, `nrrd` or `dicom` (RT Dose)
#[utoipa::path(get, path = "/v1/jobs/{id}/dose", tag = "results", params(("id" = String, Path), WantedMap), responses(
    (status = 200, description = "The dose", content((Dose = "application/json"), ("text/csv"), ("application/octet-stream"), ("application/dicom"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn dose(
    service: App,
    OwnJob(job): OwnJob,
    Query(WantedMap { format, quantity }): Query<WantedMap>,
) -> Result<Response, Failure> {
    let mut download = Download::of(&service, job, format).await?;
    let case = download.case_for(&[Format::Nrrd, Format::Dicom]).await?;
    let rows = download.result.size().await?.voxels;
    download.turn.reserve(parts::dose_bytes(format, rows, case.as_deref()), "this download").await?;
    let (dose, maps) = (download.result.dose().await?, download.result.maps(parts::maps_for(format, quantity)).await?);
    let report = if matches!(format, Format::Mat | Format::Dicom) || quantity == Map::PhysicalDose {
        Some(download.result.report().await?)
    } else {
        None
    };
    let is_new = |report: &&Report| format == Format::Dicom && report.delivery.is_none();
    let warnings = report
        .as_ref()
        .filter(is_new)
        .map(|report| Warnings::from_iter(parts::dicom_warnings(report, case.as_deref())).warnings.join(". "));
    let write = move |identity: Identity| {
        parts::dose((format, quantity), &dose, &maps, report.as_ref(), case.as_deref(), identity)
    };
    let mut response = download.send(&quantity.to_string(), write).await?;
    let warning = warnings.filter(|text| !text.is_empty()).and_then(|text| HeaderValue::from_str(&text).ok());
    response.headers_mut().extend(warning.map(|value| (WARNING, value)));
    Ok(response)
}

/// What the machine does, as `json` or `dicom` (RT Plan, or RT Ion Plan for spots). The model must have `delivery`
#[utoipa::path(get, path = "/v1/jobs/{id}/plan", tag = "results", params(("id" = String, Path), Wanted), responses(
    (status = 200, description = "The plan", content((DeliveryReport = "application/json"), ("application/dicom"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn plan(
    service: App,
    OwnJob(job): OwnJob,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Failure> {
    let mut download = Download::of(&service, job, format).await?;
    let (report, case) = (download.result.report().await?, download.case_for(&[Format::Dicom]).await?);
    download.turn.reserve(parts::plan_bytes(format, &report), "this download").await?;
    download.send("plan", move |identity| parts::plan(format, &report, case.as_deref(), identity)).await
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
    let download = Download::of(&service, job, format).await?;
    let dvh = download.result.dvh().await?;
    download.send("dvh", move |_| parts::dvh(format, &dvh)).await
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
    let download = Download::of(&service, job, format).await?;
    let report = download.result.report().await?;
    download.send("goals", move |_| parts::goals(format, &report)).await
}

/// For a plan on a CT: the grid of its dose, with the structures and the CT on that
#[utoipa::path(get, path = "/v1/jobs/{id}/anatomy", tag = "results", params(("id" = String, Path)), responses(
    (status = 200, description = "The patient on the dose's rows", body = Backdrop), (status = "4XX", response = inline(Problem))))]
pub async fn anatomy(service: App, OwnJob(job): OwnJob) -> Result<Response, Failure> {
    let download = Download::of(&service, job, Format::Json).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], download.result.backdrop_json().await?).into_response())
}
