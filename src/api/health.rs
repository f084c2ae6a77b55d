//! For whatever supervises the service.

use super::App;
use super::problem::Problem;
use crate::jobs::Failure;
use axum::Json;
use axum::http::header;
use axum::response::IntoResponse;
use isodose_plan::Code;
use serde::Serialize;
use std::time::Duration;
use utoipa::ToSchema;

const CHECK_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize, ToSchema)]
pub struct Health {
    status: &'static str,
    version: &'static str,
}

const HEALTHY: Health = Health { status: "ok", version: env!("CARGO_PKG_VERSION") };

/// Whether the process answers
#[utoipa::path(get, path = "/healthz", tag = "operations", responses((status = 200, description = "It does", body = Health)))]
pub async fn alive() -> Json<Health> {
    Json(HEALTHY)
}

/// Whether it can take jobs: the database, the file store and the disk each take a write, and it is not stopping
#[utoipa::path(get, path = "/readyz", tag = "operations", responses(
    (status = 200, description = "It can", body = Health),
    (status = 503, description = "It cannot", body = Problem, content_type = "application/problem+json"),
))]
pub async fn ready(service: App) -> Result<Json<Health>, Failure> {
    if service.shutdown.is_cancelled() {
        return Err(Failure::new(Code::Unavailable, "the service is stopping"));
    }
    // Anyone may ask, so the cause itself goes only to the log.
    let cause = match tokio::time::timeout(CHECK_TIMEOUT, service.store.check()).await {
        Ok(Ok(())) => return Ok(Json(HEALTHY)),
        Ok(Err(error)) if error.is_disk_full() => "the disk is full",
        Ok(Err(error)) => {
            tracing::warn!(%error, "not ready");
            "the database or the file store cannot be used"
        }
        Err(_) => "the database or the file store does not answer",
    };
    Err(Failure::new(Code::Unavailable, cause))
}

/// Figures for Prometheus. Any key may read them
#[utoipa::path(get, path = "/metrics", tag = "operations", responses(
    (status = 200, description = "The text format", body = String, content_type = "text/plain"),
    (status = "4XX", response = inline(Problem)),
))]
pub async fn metrics(service: App) -> Result<impl IntoResponse, Failure> {
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], service.render_metrics().await?))
}
