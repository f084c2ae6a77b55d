//! A browser's `EventSource` cannot send a key, and a key in a URL would end up in logs. A ticket
//! goes there in its place: it opens one job's events, for a few minutes, while its key is valid.

use super::caller::Caller;
use super::extract::OwnJob;
use super::problem::Problem;
use crate::store::{Database, Key, StoreError};
use axum::http::Uri;
use axum::{Extension, Json};
use ring::hmac;
use serde::Serialize;
use utoipa::ToSchema;

const LIFETIME_SECONDS: i64 = 300;

#[derive(Serialize, ToSchema)]
pub struct Ticket {
    /// The job's events, with whatever is needed to open them.
    url: String,
    /// Seconds for which it can be opened. An open stream outlasts them.
    expires_in: i64,
}

/// Signing with the stored hash lets any process check a ticket, and a new token void it.
fn signer(key: &Key) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, key.hash.as_bytes())
}

fn sign(key: &Key, path: &str, now: i64) -> String {
    let expiry = now + LIFETIME_SECONDS;
    format!("{}.{expiry}.{}", key.id, hex::encode(hmac::sign(&signer(key), format!("{expiry} {path}").as_bytes())))
}

fn is_valid(key: &Key, path: &str, ticket: &str, now: i64) -> bool {
    let [_, expiry, signature] = ticket.split('.').collect::<Vec<_>>()[..] else { return false };
    expiry.parse().is_ok_and(|expiry: i64| now < expiry)
        && hex::decode(signature)
            .is_ok_and(|tag| hmac::verify(&signer(key), format!("{expiry} {path}").as_bytes(), &tag).is_ok())
}

pub(super) fn in_query(uri: &Uri) -> Option<&str> {
    uri.query()?.split('&').find_map(|pair| pair.strip_prefix("ticket=")).filter(|_| uri.path().ends_with("/events"))
}

pub(super) async fn redeem(database: &Database, path: &str, ticket: &str) -> Result<Option<Key>, StoreError> {
    let key = database.live_key(ticket.split('.').next().unwrap_or_default()).await?;
    Ok(key.filter(|key| is_valid(key, path, ticket, jiff::Timestamp::now().as_second())))
}

/// Get an address for the job's events that needs no `Authorization` header, for `EventSource`
#[utoipa::path(post, path = "/v1/jobs/{id}/ticket", operation_id = "issue_ticket", tag = "jobs", params(("id" = String, Path)),
    responses((status = 200, description = "The address", body = Ticket), (status = "4XX", response = inline(Problem))))]
pub async fn issue(Extension(caller): Extension<Caller>, OwnJob(job): OwnJob) -> Json<Ticket> {
    let path = format!("/v1/jobs/{}/events", job.id);
    let query = caller.0.map(|key| format!("?ticket={}", sign(&key, &path, jiff::Timestamp::now().as_second())));
    Json(Ticket { url: path + &query.unwrap_or_default(), expires_in: LIFETIME_SECONDS })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_expires_and_cannot_be_extended() {
        let key =
            Key { name: "a".into(), id: "0f".into(), hash: "1e".into(), created_at: String::new(), revoked_at: None };
        let ticket = sign(&key, "/events", 1000);
        assert_eq!([1000, 1299, 1300].map(|now| is_valid(&key, "/events", &ticket, now)), [true, true, false]);
        assert!(!is_valid(&key, "/events", &ticket.replace(".1300.", ".1900."), 1000));
    }
}
