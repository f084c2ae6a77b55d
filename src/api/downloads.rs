//! Parts of a result, in the formats that other tools read.

use super::App;
use super::extract::{OwnJob, Query};
use super::problem::Problem;
use crate::formats::export::{charts, mat, nrrd, tables};
use crate::formats::npy;
use crate::jobs::{Failure, StoredResult, blocking};
use crate::plan::{Case, Code, Dvh, GoalResult};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use utoipa::{IntoParams, ToSchema};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Json,
    Csv,
    Npy,
    Mat,
    Nrrd,
    Svg,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    #[serde(default)]
    #[param(required = false)]
    format: Format,
}

#[derive(Serialize, ToSchema)]
pub struct Fluence {
    /// One value a beamlet, over the whole course.
    fluence: Vec<f64>,
}

#[derive(Serialize, ToSchema)]
pub struct Dose {
    /// One value a matrix row, in Gy over the whole course, in the nominal scenario.
    dose: Vec<f64>,
}

#[derive(Serialize, ToSchema)]
pub struct Goals {
    goals: Vec<GoalResult>,
}

/// The formats of each part of a result; none for any other word.
pub(super) fn formats_of(part: &str) -> &'static [&'static str] {
    match part {
        "fluence" => &["json", "csv", "npy", "mat", "svg"],
        "dose" => &["json", "csv", "npy", "mat", "nrrd"],
        "dvh" => &["json", "csv", "svg"],
        "goals" => &["json", "csv"],
        _ => &[],
    }
}

impl Format {
    fn refused(self, part: &str) -> Failure {
        let offered = formats_of(part).join(", ");
        Failure::new(Code::BadRequest, format!("`format` cannot be `{}` here; choose from {offered}", self.extension()))
    }

    fn extension(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    async fn send(
        self,
        name: &str,
        write: impl FnOnce() -> Result<Vec<u8>, Failure> + Send + 'static,
    ) -> Result<Response, Failure> {
        let (media_type, disposition) = match self {
            Self::Json => ("application/json", "inline"),
            Self::Svg => ("image/svg+xml", "inline"),
            Self::Csv => ("text/csv; charset=utf-8", "attachment"),
            Self::Npy | Self::Mat | Self::Nrrd => ("application/octet-stream", "attachment"),
        };
        let disposition = format!("{disposition}; filename=\"{name}.{}\"", self.extension());
        Ok(([(header::CONTENT_TYPE, media_type), (header::CONTENT_DISPOSITION, &disposition)], blocking(write).await?)
            .into_response())
    }
}

/// The job's case, if the format needs its geometry.
async fn case_for(service: &App, result: &StoredResult<'_>, is_needed: bool) -> Result<Option<Arc<Case>>, Failure> {
    match result.job.case_id.as_ref().filter(|_| is_needed) {
        Some(id) => service.load_case(&service.case_row(&result.job.owner, id).await?).await.map(Some),
        None => Ok(None),
    }
}

fn needs_geometry(what: &str) -> Failure {
    Failure::new(Code::MissingField, format!("this format needs a case whose `geometry` has {what}")).at("/geometry")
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
    let write = move || match format {
        Format::Json => Ok(serde_json::to_vec(&Fluence { fluence: report.fluence })?),
        Format::Csv => Ok(tables::column("beamlet", "fluence", &report.fluence)?),
        Format::Npy => Ok(npy::write(&report.fluence)?),
        Format::Mat => Ok(mat::write_per_fraction(&[("w", &report.fluence)], report.fractions)),
        Format::Svg => {
            let beamlets = case
                .as_ref()
                .and_then(|case| case.geometry.beamlets.as_ref())
                .ok_or_else(|| needs_geometry("`beamlets`"))?;
            Ok(charts::fluence_maps(beamlets, &report.fluence).into_bytes())
        }
        Format::Nrrd => Err(format.refused("fluence")),
    };
    format.send("fluence", write).await
}

/// The dose as `json`, `csv`, `npy`, `mat` (per fraction) or `nrrd` (on its grid)
#[utoipa::path(get, path = "/v1/jobs/{id}/dose", tag = "results", params(("id" = String, Path), Wanted), responses(
    (status = 200, description = "The dose", content((Dose = "application/json"), ("text/csv"), ("application/octet-stream"))),
    (status = "4XX", response = inline(Problem))))]
pub async fn dose(
    service: App,
    OwnJob(job): OwnJob,
    Query(Wanted { format }): Query<Wanted>,
) -> Result<Response, Failure> {
    let result = StoredResult::of(&service.store, job)?;
    let (dose, case) = (result.dose().await?, case_for(&service, &result, format == Format::Nrrd).await?);
    let report = if format == Format::Mat { Some(result.report().await?) } else { None };
    let (fractions, rbe) = report.map_or((None, None), |report| (report.fractions, report.rbe));
    let write = move || match format {
        Format::Json => Ok(serde_json::to_vec(&Dose { dose })?),
        Format::Csv => Ok(tables::column("voxel", "dose_gy", &dose)?),
        Format::Npy => Ok(npy::write(&dose)?),
        Format::Mat => Ok(mat::write_dose(&dose, rbe, fractions)),
        Format::Nrrd => Ok(nrrd::write(
            case.as_ref().and_then(|case| case.geometry.grid.as_ref()).ok_or_else(|| needs_geometry("a `grid`"))?,
            &dose,
        )?),
        Format::Svg => Err(format.refused("dose")),
    };
    format.send("dose", write).await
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
    let write = move || match format {
        Format::Json => Ok(serde_json::to_vec(&dvh)?),
        Format::Csv => Ok(tables::dvh(&dvh)?),
        Format::Svg => Ok(charts::dvh(&dvh).into_bytes()),
        _ => Err(format.refused("dvh")),
    };
    format.send("dvh", write).await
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
    let goals = StoredResult::of(&service.store, job)?.report().await?.goals;
    let write = move || match format {
        Format::Json => Ok(serde_json::to_vec(&Goals { goals })?),
        Format::Csv => Ok(tables::goals(&goals)?),
        _ => Err(format.refused("goals")),
    };
    format.send("goals", write).await
}
