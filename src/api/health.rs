//! For whatever supervises the service.

use super::App;
use super::problem::Problem;
use crate::jobs::Failure;
use crate::plan::Code;
use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;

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

/// Whether it can take jobs: the database answers, the data directory is writable, and it is not stopping
#[utoipa::path(get, path = "/readyz", tag = "operations", responses(
    (status = 200, description = "It can", body = Health),
    (status = 503, description = "It cannot", body = Problem, content_type = "application/problem+json"),
))]
pub async fn ready(service: App) -> Result<Json<Health>, Failure> {
    if service.shutdown.is_cancelled() {
        return Err(Failure::new(Code::Unavailable, "the service is stopping"));
    }
    service.store.check().await.map_err(|error| Failure::new(Code::Unavailable, error.to_string()))?;
    Ok(Json(HEALTHY))
}
