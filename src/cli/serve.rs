//! `isodose serve` and `isodose worker`

use super::Error;
use super::server::{self, Front, Server};
use crate::api::{self, Sites};
use crate::jobs::Settings;
use crate::store::Location;
use isodose_plan::formats::Limits;
use std::num::NonZero;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

#[derive(clap::Args)]
pub struct DatabaseArguments {
    /// Where cases, jobs and results are kept; with --database-url, only scratch files
    #[arg(long, global = true, env = "ISODOSE_DATA_DIR", default_value = "isodose-data")]
    data_dir: PathBuf,
    /// PostgreSQL in place of SQLite, so that many processes share one queue
    #[arg(long, global = true, env = "ISODOSE_DATABASE_URL", hide_env_values = true)]
    database_url: Option<String>,
}

impl DatabaseArguments {
    pub fn location(self, store_url: Option<String>) -> Location {
        Location { data_dir: self.data_dir, database_url: self.database_url, store_url }
    }
}

#[derive(clap::Args)]
struct Shared {
    #[command(flatten)]
    database: DatabaseArguments,
    /// Where files are kept: a folder, or s3://bucket/prefix with the usual AWS_* variables [default: the data directory]
    #[arg(long, env = "ISODOSE_STORE_URL", hide_env_values = true)]
    store_url: Option<String>,
    /// Jobs solved at once; 0 leaves them to other processes [default: one, and a short one beside it]
    #[arg(long, env = "ISODOSE_WORKERS")]
    workers: Option<u8>,
    /// Memory for cases kept ready between jobs, in MiB
    #[arg(long, env = "ISODOSE_CACHE_MB", default_value_t = 4096)]
    cache_mb: u32,
    /// Seconds after which a silent worker's job goes to another
    #[arg(long, env = "ISODOSE_LEASE_SECONDS", default_value_t = server::LEASE.as_secs(), value_parser = clap::value_parser!(u64).range(1..=86_400))]
    lease_seconds: u64,
    #[command(flatten)]
    sites: Sites,
    #[command(flatten)]
    limits: Limits,
}

#[derive(clap::Args)]
pub struct ServeArguments {
    /// The address to listen on. Beyond loopback it needs an API key, or --allow-no-keys
    #[arg(long, env = "ISODOSE_BIND", default_value = "127.0.0.1:8080")]
    bind: String,
    /// Jobs that may wait; more are refused with 429
    #[arg(long, env = "ISODOSE_MAX_QUEUED", default_value_t = Settings::DEFAULT.most_queued)]
    max_queued: u32,
    /// Seconds that an upload may go without data
    #[arg(long, env = "ISODOSE_UPLOAD_TIMEOUT", default_value = "60")]
    upload_timeout: NonZero<u16>,
    /// Erase jobs this many days after they end, and cases this long after their last use [default: never]
    #[arg(long, env = "ISODOSE_RETAIN_DAYS", value_name = "DAYS", value_parser = days)]
    retain_days: Option<Duration>,
    #[command(flatten)]
    shared: Shared,
}

#[derive(clap::Args)]
pub struct WorkerArguments {
    /// An address for /healthz, /readyz and /metrics [default: none]
    #[arg(long, env = "ISODOSE_BIND")]
    bind: Option<String>,
    #[command(flatten)]
    shared: Shared,
}

fn days(text: &str) -> Result<Duration, &'static str> {
    let days = text.parse().ok().filter(|days| *days > 0.0 && *days <= 100_000.0);
    days.map(|days: f64| Duration::from_secs_f64(86_400.0 * days)).ok_or("give a positive number of days")
}

pub fn serve(arguments: ServeArguments, threads: usize) -> Result<ExitCode, Error> {
    let settings = Settings {
        threads,
        most_queued: arguments.max_queued,
        upload_timeout: Duration::from_secs(arguments.upload_timeout.get().into()),
        retention: arguments.retain_days,
        ..Settings::DEFAULT
    };
    let front = Front { bind: arguments.bind, router: api::router, sites: arguments.shared.sites.clone() };
    run(arguments.shared, settings, Some(front))
}

pub fn work(WorkerArguments { bind, shared }: WorkerArguments, threads: usize) -> Result<ExitCode, Error> {
    if shared.database.database_url.is_none() {
        return Err(Error::Other(
            "a worker needs --database-url: only PostgreSQL can be shared between processes".into(),
        ));
    }
    let front = bind.map(|bind| Front { bind, router: api::worker_router, sites: shared.sites.clone() });
    run(shared, Settings { threads, ..Settings::DEFAULT }, front)
}

fn run(shared: Shared, settings: Settings, front: Option<Front>) -> Result<ExitCode, Error> {
    match (&shared.database.database_url, &shared.store_url) {
        (Some(_), None) => {
            return Err(Error::Other(
                "--database-url needs --store-url: a folder or bucket that every process shares".into(),
            ));
        }
        (None, _) if shared.workers == Some(0) => {
            return Err(Error::Other("--workers 0 needs --database-url, or no job would ever run".into()));
        }
        _ => {}
    }
    let (workers, cache_bytes) = (shared.workers.unwrap_or(1).into(), (shared.cache_mb as usize) << 20);
    let (threads, memory_mb) = (settings.threads, shared.limits.memory_mb);
    let settings =
        Settings { workers, has_short_lane: shared.workers.is_none(), cache_bytes, limits: shared.limits, ..settings };
    let (location, runtime) = (shared.database.location(shared.store_url), server::runtime()?);
    let served = runtime.block_on(async {
        let stop = server::stop_signal();
        let server = Server::start(&location, Duration::from_secs(shared.lease_seconds), settings, front).await?;
        let doing = server.url.as_ref().map_or("waiting for jobs".into(), |url| format!("listening on {url}"));
        tracing::info!(simd = isodose_solver::linalg::Isa::best().name(), workers, threads, memory_mb, "{doing}");
        server.run_until(stop).await.map(|()| ExitCode::SUCCESS)
    });
    runtime.shutdown_background();
    served
}
