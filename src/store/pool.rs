//! A pool whose every exchange has a time limit. A connection that goes silent without closing would otherwise hold
//! its caller for ever, and then its place in the pool.

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use sqlx::any::{AnyQueryResult, AnyRow, AnyStatement, AnyTypeInfo};
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool, Either, Execute, Executor, SqlStr};
use std::io::{self, ErrorKind};
use std::time::Duration;

type Step = Either<AnyQueryResult, AnyRow>;

#[derive(Debug)]
pub(super) struct Pool {
    pub untimed: AnyPool,
    pub patience: Duration,
}

/// Out of the pool until it is dropped, which rolls back any open transaction.
#[derive(Debug)]
pub(super) struct Connection {
    /// `None` once it has gone silent.
    open: Option<PoolConnection<Any>>,
    patience: Duration,
    is_in_transaction: bool,
}

pub(super) fn silence() -> sqlx::Error {
    io::Error::new(ErrorKind::TimedOut, "the connection has gone silent").into()
}

impl Pool {
    pub async fn acquire(&self) -> sqlx::Result<Connection> {
        Ok(Connection { open: Some(self.untimed.acquire().await?), patience: self.patience, is_in_transaction: false })
    }
}

impl Connection {
    pub async fn begin(mut self, statement: &'static str) -> sqlx::Result<Self> {
        self.is_in_transaction = true;
        self.execute(statement).await?;
        Ok(self)
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        self.execute("COMMIT").await?;
        self.is_in_transaction = false;
        Ok(())
    }

    fn open(&mut self) -> sqlx::Result<&mut AnyConnection> {
        self.open.as_deref_mut().ok_or_else(silence)
    }

    fn answered<T>(&mut self, answer: Option<sqlx::Result<T>>) -> sqlx::Result<T> {
        answer.unwrap_or_else(|| {
            drop(self.open.take().map(PoolConnection::detach));
            Err(silence())
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let (Some(mut open), is_in_transaction, patience) = (self.open.take(), self.is_in_transaction, self.patience)
        else {
            return;
        };
        tokio::spawn(async move {
            // A rollback fails where the database has ended the transaction itself.
            if is_in_transaction && tokio::time::timeout(patience, open.execute("ROLLBACK")).await.is_err() {
                return drop(open.detach());
            }
            // The pool pings it first. Giving that up closes it.
            drop(tokio::time::timeout(patience, open.return_to_pool()).await);
        });
    }
}

fn one_by_one<'e>(
    steps: impl Future<Output = sqlx::Result<Vec<Step>>> + Send + 'e,
) -> BoxStream<'e, sqlx::Result<Step>> {
    steps.map_ok(|steps| stream::iter(steps).map(Ok)).try_flatten_stream().boxed()
}

impl<'c> Executor<'c> for &'c mut Connection {
    type Database = Any;

    fn fetch_many<'e, 'q: 'e, E: 'q + Execute<'q, Any>>(self, query: E) -> BoxStream<'e, sqlx::Result<Step>>
    where
        'c: 'e,
    {
        one_by_one(async move {
            let answer = tokio::time::timeout(self.patience, self.open()?.fetch_many(query).try_collect()).await;
            self.answered(answer.ok())
        })
    }

    fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, Any>>(
        self,
        query: E,
    ) -> BoxFuture<'e, sqlx::Result<Option<AnyRow>>>
    where
        'c: 'e,
    {
        self.fetch_all(query).map_ok(|rows| rows.into_iter().next()).boxed()
    }

    fn prepare_with<'e>(self, sql: SqlStr, types: &'e [AnyTypeInfo]) -> BoxFuture<'e, sqlx::Result<AnyStatement>>
    where
        'c: 'e,
    {
        Box::pin(async move {
            let answer = tokio::time::timeout(self.patience, self.open()?.prepare_with(sql, types)).await;
            self.answered(answer.ok())
        })
    }
}

impl<'c> Executor<'c> for &'c Pool {
    type Database = Any;

    fn fetch_many<'e, 'q: 'e, E: 'q + Execute<'q, Any>>(self, query: E) -> BoxStream<'e, sqlx::Result<Step>>
    where
        'c: 'e,
    {
        one_by_one(async move { self.acquire().await?.fetch_many(query).try_collect().await })
    }

    fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, Any>>(
        self,
        query: E,
    ) -> BoxFuture<'e, sqlx::Result<Option<AnyRow>>>
    where
        'c: 'e,
    {
        Box::pin(async move { self.acquire().await?.fetch_optional(query).await })
    }

    fn prepare_with<'e>(self, sql: SqlStr, types: &'e [AnyTypeInfo]) -> BoxFuture<'e, sqlx::Result<AnyStatement>>
    where
        'c: 'e,
    {
        Box::pin(async move { self.acquire().await?.prepare_with(sql, types).await })
    }
}
