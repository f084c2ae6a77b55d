//! Who is calling. Once there is any key, every route needs one but those listed as public.

use super::caller::Caller;
use super::{Sites, ticket};
use crate::jobs::{Failure, SCRAPE_PATIENCE, Service};
use crate::store::StoreError;
use axum::extract::{Request, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use isodose_plan::Code;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

const UNKNOWN_KEY: &str = "this API key is unknown or revoked";

/// These hold no data, and a browser or a supervisor needs them before it has a key.
pub(super) fn is_public(path: &str) -> bool {
    ["/", "/healthz", "/readyz", "/openapi.json", "/model.schema.json", "/docs"].contains(&path)
        || path.starts_with("/docs/")
        || path.starts_with("/page/")
}

pub(super) struct Gate {
    service: Arc<Service>,
    sites: Sites,
    /// Keys are never deleted, so once this is true it need not be asked again.
    has_keys: AtomicBool,
}

impl Gate {
    pub fn new(service: Arc<Service>, sites: Sites) -> Self {
        Self { service, sites, has_keys: AtomicBool::new(false) }
    }

    async fn has_keys(&self) -> Result<bool, StoreError> {
        if !self.has_keys.load(Ordering::Relaxed) && self.service.store.database.has_keys().await? {
            self.has_keys.store(true, Ordering::Relaxed);
        }
        Ok(self.has_keys.load(Ordering::Relaxed))
    }

    async fn identify(&self, request: &Parts) -> Result<Caller, Failure> {
        if !self.has_keys().await? {
            return self.sites.check(&request.headers).map(|()| Caller(None));
        }
        let database = &self.service.store.database;
        let (key, refusal) = match (bearer_token(request), ticket::in_query(&request.uri)) {
            (Some(token), _) => (database.key_for_token(token).await?, UNKNOWN_KEY),
            (_, Some(given)) => (
                ticket::redeem(database, request.uri.path(), given).await?,
                "this ticket has expired or is for something else",
            ),
            _ => (None, "send an API key as `Authorization: Bearer KEY`"),
        };
        key.map(|key| Caller(Some(key.into()))).ok_or_else(|| Failure::new(Code::Unauthorized, refusal))
    }

    /// Figures are needed most while the database is away, so then the keys that were last read from it will do.
    async fn identify_scraper(&self, request: &Parts) -> Result<Caller, Failure> {
        match tokio::time::timeout(SCRAPE_PATIENCE, self.identify(request)).await {
            Ok(Err(Failure { code: Code::Unavailable | Code::Internal, .. })) | Err(_) => {}
            Ok(identified) => return identified,
        }
        let keys = self.service.known_keys.borrow();
        if keys.is_empty() && !self.has_keys.load(Ordering::Relaxed) {
            return self.sites.check(&request.headers).map(|()| Caller(None));
        }
        let key = bearer_token(request).and_then(|token| keys.iter().find(|key| key.accepts(token)));
        key.map(|key| Caller(Some(key.clone().into()))).ok_or_else(|| Failure::new(Code::Unauthorized, UNKNOWN_KEY))
    }
}

fn bearer_token(request: &Parts) -> Option<&str> {
    let (scheme, token) = request.headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub(super) async fn admit(State(gate): State<Arc<Gate>>, request: Request, next: Next) -> Result<Response, Failure> {
    if is_public(request.uri().path()) {
        // In this order, so that `/healthz` does not need the database.
        return match gate.sites.check(request.headers()) {
            Err(refusal) if !gate.has_keys().await? => Err(refusal),
            _ => Ok(next.run(request).await),
        };
    }
    let (mut head, body) = request.into_parts();
    let caller =
        if head.uri.path() == "/metrics" { gate.identify_scraper(&head).await } else { gate.identify(&head).await }?;
    head.extensions.insert(caller.clone());
    let mut response = next.run(Request::from_parts(head, body)).await;
    response.extensions_mut().insert(caller);
    Ok(response)
}
