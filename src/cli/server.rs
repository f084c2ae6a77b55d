//! A running service, from its start to its orderly stop.

use super::Error;
use crate::api::{self, Sites};
use crate::jobs::{Service, Settings};
use crate::store::{Location, Store};
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

pub const LEASE: Duration = Duration::from_secs(30);
/// How long requests and workers get to wind up once a stop is asked for.
const GRACE: Duration = Duration::from_secs(8);

/// What to serve, where, and to whom.
pub struct Front {
    pub bind: String,
    pub router: fn(Arc<Service>, Sites) -> axum::Router,
    pub sites: Sites,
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
    pub url: Option<String>,
    service: Arc<Service>,
    tasks: JoinSet<()>,
}

async fn listen(front: &Front, store: &Store) -> Result<(TcpListener, String), Box<dyn std::error::Error>> {
    let addresses: Vec<_> = tokio::net::lookup_host(&front.bind).await?.collect();
    if addresses.iter().any(|address| !address.ip().is_loopback()) && !store.database.has_keys().await? {
        if !front.sites.allow_no_keys {
            return Err("other machines could reach it, and there is no API key. \
                        Run `isodose key create NAME` first, or pass --allow-no-keys"
                .into());
        }
        tracing::warn!("there are no API keys, so whoever reaches {} can read and erase everything", front.bind);
    }
    let listener = TcpListener::bind(&addresses[..]).await?;
    let url = format!("http://{}", listener.local_addr()?);
    Ok((listener, url))
}

impl Server {
    pub async fn start(
        location: &Location,
        lease: Duration,
        settings: Settings,
        front: Option<Front>,
    ) -> Result<Self, Error> {
        let place = if location.database_url.is_some() {
            "the shared data".into()
        } else {
            location.data_dir.display().to_string()
        };
        let store = Store::open(location, lease).await.map_err(Error::while_trying(format!("open {place}")))?;
        let listening = match &front {
            Some(front) => {
                Some(listen(front, &store).await.map_err(Error::while_trying(format!("listen on {}", front.bind)))?)
            }
            None => None,
        };
        let service = Arc::new(Service::new(store, settings).map_err(Error::while_trying("start"))?);
        let mut tasks = service.start().await.map_err(Error::while_trying("start the workers"))?;
        let url = front.zip(listening).map(|(front, (listener, url))| {
            tasks.spawn(api::serve(listener, (front.router)(service.clone(), front.sites), service.shutdown.clone()));
            url
        });
        Ok(Self { url, service, tasks })
    }

    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        // With a worker gone the service would only look alive, so it stops for its supervisor to restart.
        let outcome = tokio::select! {
            () = stop => Ok(()),
            _ = self.tasks.join_next() => Err(Error::Other("a part of the service failed; see the log".into())),
        };
        tracing::info!("stopping");
        self.service.shutdown.cancel();
        let wind_up = async {
            while self.tasks.join_next().await.is_some() {}
            self.service.store.database.close().await;
        };
        if tokio::time::timeout(GRACE, wind_up).await.is_err() {
            tracing::warn!("stopped with requests unanswered; no accepted job is lost");
        }
        outcome
    }
}
