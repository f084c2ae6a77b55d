//! `isodose serve`

use super::Error;
use crate::formats::Limits;
use crate::jobs::{Service, Settings};
use crate::store::Store;
use axum::serve::ListenerExt;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

/// How long requests and workers get to wind up once a stop is asked for.
const GRACE: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub struct Arguments {
    /// The address to listen on. Anyone who can reach it can read and erase everything
    #[arg(long, env = "ISODOSE_BIND", default_value = "127.0.0.1:8080")]
    bind: String,
    /// Where cases, jobs and results are kept
    #[arg(long, env = "ISODOSE_DATA_DIR", default_value = "isodose-data")]
    data_dir: PathBuf,
    /// Jobs solved at once
    #[arg(long, env = "ISODOSE_WORKERS", default_value = "1")]
    workers: NonZero<u8>,
    /// Memory for cases kept ready between jobs, in MiB
    #[arg(long, env = "ISODOSE_CACHE_MB", default_value_t = 4096)]
    cache_mb: u32,
    #[command(flatten)]
    limits: Limits,
}

pub fn run(arguments: &Arguments, threads: usize) -> Result<ExitCode, Error> {
    let settings = Settings {
        workers: arguments.workers.get().into(),
        threads,
        cache_bytes: (arguments.cache_mb as usize) << 20,
        limits: arguments.limits,
    };
    let runtime = runtime()?;
    let served = runtime.block_on(async {
        let stop = stop_signal();
        let server = Server::start(&arguments.bind, &arguments.data_dir, settings).await?;
        tracing::info!(simd = crate::linalg::Isa::best().name(), threads, "listening on {}", server.url);
        server.run_until(stop).await;
        Ok(ExitCode::SUCCESS)
    });
    runtime.shutdown_background();
    served
}

pub fn runtime() -> Result<tokio::runtime::Runtime, Error> {
    tokio::runtime::Runtime::new().map_err(Error::while_trying("start"))
}

/// Listens from the moment of the call, so that an early signal is not fatal.
pub fn stop_signal() -> impl Future<Output = ()> {
    #[cfg(unix)]
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()).ok();
    async move {
        #[cfg(unix)]
        if let Some(terminate) = &mut terminate {
            return tokio::select! {
                _ = terminate.recv() => {}
                _ = tokio::signal::ctrl_c() => {}
            };
        }
        drop(tokio::signal::ctrl_c().await);
    }
}

pub struct Server {
    pub url: String,
    service: Arc<Service>,
    tasks: JoinSet<()>,
}

impl Server {
    pub async fn start(bind: &str, data_dir: &Path, settings: Settings) -> Result<Self, Error> {
        let listener = TcpListener::bind(bind).await.map_err(Error::while_trying(format!("listen on {bind}")))?;
        let address = listener.local_addr().map_err(Error::while_trying(format!("listen on {bind}")))?;
        if !address.ip().is_loopback() {
            tracing::warn!("{address} is reachable from other machines, and the service checks no credentials");
        }
        let store = Store::open(data_dir).await.map_err(Error::while_trying(format!("open {}", data_dir.display())))?;
        let service = Arc::new(Service::new(store, settings));
        let mut tasks = service.start().await.map_err(Error::while_trying("start the workers"))?;
        // Events are small, and must not wait for more to fill a packet.
        let listener = listener.tap_io(|connection| drop(connection.set_nodelay(true)));
        let serving = axum::serve(listener, crate::api::router(service.clone()))
            .with_graceful_shutdown(service.shutdown.clone().cancelled_owned());
        tasks.spawn(async { drop(serving.await) });
        Ok(Self { url: format!("http://{address}"), service, tasks })
    }

    pub async fn run_until(self, stop: impl Future<Output = ()>) {
        stop.await;
        tracing::info!("stopping");
        self.service.shutdown.cancel();
        let wind_up = async {
            self.tasks.join_all().await;
            self.service.store.close().await;
        };
        if tokio::time::timeout(GRACE, wind_up).await.is_err() {
            tracing::warn!("stopped with requests or jobs unfinished; the jobs will run after a restart");
        }
    }
}
