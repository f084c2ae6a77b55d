//! What other processes did to a shared database, as PostgreSQL's triggers announce it.

use super::{Database, Result};
use sqlx::postgres::PgListener;

#[derive(Debug)]
pub enum Change<'a> {
    /// This job has a new event.
    Event(&'a str),
    Queued,
    /// This job was cancelled or erased.
    Stop(&'a str),
    /// The case with this digest was erased.
    Erased(&'a str),
}

impl Database {
    /// Passes on changes until the connection fails. Those made while it is down are never announced.
    pub async fn listen(&self, heard: impl Fn(Change)) -> Result<()> {
        let Some(url) = &self.postgres_url else { return std::future::pending().await };
        let mut listener = PgListener::connect(url).await?;
        listener.listen("isodose").await?;
        loop {
            match listener.recv().await?.payload().split_once(' ') {
                Some(("event", job)) => heard(Change::Event(job)),
                Some(("queued", _)) => heard(Change::Queued),
                Some(("stop", job)) => heard(Change::Stop(job)),
                Some(("erased", digest)) => heard(Change::Erased(digest)),
                _ => {}
            }
        }
    }
}
