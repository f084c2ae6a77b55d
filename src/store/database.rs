//! Connections to SQLite or PostgreSQL, and their migrations. Statements are written once for both,
//! but for the few that go through `pick`.

use super::key::RecentKeys;
use super::pool::{Connection, Pool, silence};
use super::{Location, Result, StoreError, file_store};
use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{Any, AssertSqlSafe, ConnectOptions, SqlStr};
use std::path::Path;
use std::time::Duration;
use url::Url;

pub(super) const FILE_NAME: &str = "isodose.db";
/// The version of the stored data, which is the number of the last migration.
pub(super) const FORMAT: i64 = 4;

const SQLITE_MIGRATIONS: &[(i64, &str, &str)] = &[
    (1, "cases and jobs", include_str!("../../migrations/0001_cases_and_jobs.sql")),
    (2, "keys and leases", include_str!("../../migrations/0002_keys_and_leases.sql")),
    (3, "erasures and lanes", include_str!("../../migrations/0003_erasures_and_lanes.sql")),
    (4, "formats of cases", include_str!("../../migrations/0004_formats_of_cases.sql")),
];
const POSTGRES_MIGRATIONS: &[(i64, &str, &str)] = &[
    (2, "schema", include_str!("../../migrations/postgres/0002_schema.sql")),
    (3, "erasures and lanes", include_str!("../../migrations/postgres/0003_erasures_and_lanes.sql")),
    (4, "formats of cases", include_str!("../../migrations/postgres/0004_formats_of_cases.sql")),
];

const TRUSTED_IDLE: Duration = Duration::from_millis(50);
/// An idle connection that takes longer to answer a ping is replaced.
const PING_PATIENCE: Duration = Duration::from_secs(1);
/// A statement gets half a lease, and at least this.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
/// PostgreSQL ends a statement after this share of that time, so that its refusal arrives and the connection is kept.
const STATEMENT_SHARE: f64 = 0.9;
/// SQLite cannot go silent, and copying it for a backup is one statement.
const SQLITE_PATIENCE: Duration = Duration::from_secs(86_400);
/// With `fullfsync`, macOS flushes the drive's own cache too. A short log needs little room to be emptied into.
const SQLITE_WRITER_SETUP: &str = "PRAGMA busy_timeout = 10000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; \
    PRAGMA fullfsync = ON; PRAGMA secure_delete = ON; PRAGMA wal_autocheckpoint = 250";

pub(super) type Transaction = Connection;
pub(super) type Query<'a> = sqlx::query::Query<'a, Any, sqlx::any::AnyArguments>;

pub struct Database {
    /// For SQLite one connection, so that writers queue here and never meet a busy database.
    pub(super) writer: Pool,
    pub(super) readers: Pool,
    pub(super) postgres_url: Option<String>,
    pub(super) recent_keys: RecentKeys,
}

async fn pool(url: &Url, options: AnyPoolOptions, setup: String, patience: Duration) -> Result<Pool> {
    sqlx::any::install_default_drivers();
    let options = options.after_connect(move |connection, _| {
        let setup = setup.clone();
        Box::pin(async move { sqlx::raw_sql(AssertSqlSafe(setup)).execute(connection).await.map(drop) })
    });
    let untimed = options.connect_with(AnyConnectOptions::from_url(url)?.disable_statement_logging()).await?;
    Ok(Pool { untimed, patience })
}

/// A first start that was cut off after one migration has no rows, and goes on.
async fn has_format_1_jobs(connection: &mut sqlx::AnyConnection) -> bool {
    let query = sqlx::query("SELECT 1 FROM jobs WHERE (SELECT MAX(version) FROM _sqlx_migrations) = 1");
    // A new database has neither table.
    query.fetch_optional(connection).await.is_ok_and(|row| row.is_some())
}

impl Database {
    /// Takes no lock, so commands may use it beside a running service. `lease` bounds how long a frozen
    /// process can keep rows locked.
    pub async fn open(location: &Location, lease: Duration) -> Result<Self> {
        let database = match &location.database_url {
            Some(url) => Self::postgres(url, lease).await?,
            None => Self::sqlite(&location.data_dir).await?,
        };
        match database.migrate().await {
            Ok(()) => Ok(database),
            Err(error) => {
                database.close().await;
                Err(error)
            }
        }
    }

    pub(super) async fn sqlite(folder: &Path) -> Result<Self> {
        file_store::create_private(folder)?;
        let file = Url::from_file_path(folder.canonicalize()?.join(FILE_NAME));
        let url = |mode: &str| {
            let url = file.as_ref().ok().and_then(|file| format!("sqlite://{}?mode={mode}", file.path()).parse().ok());
            url.ok_or_else(|| StoreError::Refused("SQLite cannot use this path".into()))
        };
        let options = |connections| {
            let options = AnyPoolOptions::new().max_connections(connections).test_before_acquire(false);
            options.idle_timeout(None).max_lifetime(None)
        };
        let writer = pool(&url("rwc")?, options(1), SQLITE_WRITER_SETUP.into(), SQLITE_PATIENCE).await?;
        let readers = pool(&url("ro")?, options(4), "PRAGMA busy_timeout = 10000".into(), SQLITE_PATIENCE).await?;
        Ok(Self { writer, readers, postgres_url: None, recent_keys: RecentKeys::default() })
    }

    async fn postgres(text: &str, lease: Duration) -> Result<Self> {
        let url = Url::parse(text).ok().filter(|url| ["postgres", "postgresql"].contains(&url.scheme()));
        let url = url.ok_or_else(|| {
            StoreError::Refused("--database-url must look like postgres://user:password@host/database".into())
        })?;
        // Once without the pool, which would retry and then report only that it timed out.
        sqlx::any::install_default_drivers();
        let patience = (lease / 2).max(LEAST_PATIENCE);
        let first = tokio::time::timeout(patience, AnyConnectOptions::from_url(&url)?.connect()).await;
        sqlx::Connection::close(first.map_err(|_| silence())??).await?;
        // PostgreSQL does not notice that a client has left while its statement waits for a lock, so it gets a limit too.
        let setup = format!(
            "SET client_min_messages = warning; SET idle_in_transaction_session_timeout = {}; SET statement_timeout = {}",
            lease.as_millis(),
            patience.mul_f64(STATEMENT_SHARE).as_millis()
        );
        let options = || {
            let options = AnyPoolOptions::new().max_connections(4).acquire_timeout(Duration::from_secs(10));
            // The pool pings a connection as it comes back, so one that has only just done so needs no other.
            options.test_before_acquire(false).before_acquire(|connection, about| {
                Box::pin(async move {
                    if about.idle_for > TRUSTED_IDLE {
                        tokio::time::timeout(PING_PATIENCE, sqlx::Connection::ping(connection))
                            .await
                            .map_err(|_| silence())??;
                    }
                    Ok(true)
                })
            })
        };
        let (writer, readers) =
            (pool(&url, options(), setup.clone(), patience).await?, pool(&url, options(), setup, patience).await?);
        Ok(Self { writer, readers, postgres_url: Some(text.to_owned()), recent_keys: RecentKeys::default() })
    }

    async fn migrate(&self) -> Result<()> {
        let migration = |&(version, name, sql): &(i64, &'static str, &'static str)| {
            Migration::new(version, name.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
        };
        let migrations = self.pick(SQLITE_MIGRATIONS, POSTGRES_MIGRATIONS).iter().map(migration).collect();
        let mut connection = self.writer.untimed.acquire().await?;
        if self.is_shared() {
            // A migration takes as long as it takes, and so does waiting for another process's.
            connection.close_on_drop();
            sqlx::raw_sql("SET statement_timeout = 0").execute(&mut *connection).await?;
        } else if has_format_1_jobs(&mut connection).await {
            return Err(StoreError::Refused("this data has format 1, which no release wrote and none reads".into()));
        }
        Migrator::with_migrations(migrations).run(&mut *connection).await.map_err(|error| match error {
            MigrateError::VersionMissing(version) => StoreError::Newer(version),
            other => StoreError::Migration(other),
        })
    }

    /// Whether other processes may be taking jobs from it.
    pub fn is_shared(&self) -> bool {
        self.postgres_url.is_some()
    }

    pub(super) fn pick<T>(&self, sqlite: T, postgres: T) -> T {
        if self.is_shared() { postgres } else { sqlite }
    }

    pub(super) async fn begin(&self) -> Result<Transaction> {
        Ok(self.writer.acquire().await?.begin(self.pick("BEGIN IMMEDIATE", "BEGIN")).await?)
    }

    /// SQLite overwrites deleted rows, but its log holds their old pages until it is emptied. False if a reader is in
    /// the way, which is not waited for, since every write would wait too.
    pub(super) async fn empty_log(&self) -> Result<bool> {
        if self.is_shared() {
            return Ok(true);
        }
        let mut writer = self.writer.acquire().await?;
        let statements = "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 10000";
        let answers = sqlx::raw_sql(statements).fetch_all(&mut writer).await?;
        Ok(answers.get(1).map(|busy| sqlx::Row::try_get::<i64, _>(busy, 0)).transpose()? == Some(0))
    }

    pub async fn close(&self) {
        self.readers.untimed.close().await;
        self.writer.untimed.close().await;
    }
}
