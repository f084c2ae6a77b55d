//! Accepts connections. Unlike `axum::serve`, it hangs up on those that never finish a request's head.

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// Also ends idle connections, so it is longer than the minute for which proxies keep theirs.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
const PAUSE_WHEN_OUT_OF_SOCKETS: Duration = Duration::from_millis(100);

/// After `shutdown` it takes no new requests, and returns when the open ones are answered.
pub async fn serve(listener: TcpListener, router: Router, shutdown: CancellationToken) {
    let mut connections = JoinSet::new();
    while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        let socket = match accepted {
            Ok((socket, _)) => socket,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(PAUSE_WHEN_OUT_OF_SOCKETS).await;
                continue;
            }
        };
        // Events are small, and must not wait for more to fill a packet.
        drop(socket.set_nodelay(true));
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .serve_connection(TokioIo::new(socket), TowerToHyperService::new(router.clone()));
        let shutdown = shutdown.clone();
        connections.spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if shutdown.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                drop(connection.await);
            }
        });
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}
