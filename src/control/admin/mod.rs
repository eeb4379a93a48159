//! The admin HTTP server: the `probes`, the live `page`, and the API under `/v1`.
//!
//! A request to the API passes `access`, and then one of the `routes`, which asks the `cfs`
//! or looks `inside` the node.

mod access;
mod blocking;
pub mod bodies;
mod cfs;
mod changes;
mod inside;
mod openapi;
mod page;
mod probes;
mod problem;
mod routes;
mod trace;

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use crossbeam::atomic::AtomicCell;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use imsplane_hw::port::OpenError;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::node::Node;

const MAX_CONNECTIONS: usize = 64;
/// Fewer than the connections, so that a store that hangs leaves room for `/metrics`.
const MAX_STORE_CALLS: usize = 16;
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct Server {
    node: Arc<Node>,
    store_calls: Arc<Semaphore>,
}

/// The other end of a connection.
#[derive(Clone)]
struct Caller {
    ip: IpAddr,
    /// When the connection is closed. A wait for the store puts it off.
    deadline: Arc<AtomicCell<Instant>>,
}

pub fn bind(address: SocketAddr) -> Result<TcpListener, OpenError> {
    TcpListener::bind(address).map_err(|error| {
        OpenError::new(
            format!("cannot listen on http://{address}: {error}"),
            "choose a free local address for `listen` under [admin]",
        )
    })
}

/// Serves on a thread of its own for as long as the process lives.
pub fn serve(listener: TcpListener, node: Arc<Node>) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let server = Server { node, store_calls: Arc::new(Semaphore::new(MAX_STORE_CALLS)) };
    let routes = routes::router(&server).merge(probes::router(&server)).merge(page::router());
    let routes = routes.with_state(server);
    let thread = std::thread::Builder::new().name("admin".into());
    thread.spawn(move || runtime.block_on(accept(listener, routes))).map(drop)
}

/// `axum::serve` would take any number of connections, and the descriptors that peers need.
async fn accept(listener: tokio::net::TcpListener, routes: Router) {
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        let Ok((stream, from)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        let deadline = Arc::new(AtomicCell::new(Instant::now() + EXCHANGE_TIMEOUT));
        let caller = Caller { ip: from.ip().to_canonical(), deadline: deadline.clone() };
        let service = TowerToHyperService::new(routes.clone().layer(Extension(caller)));
        let exchange =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            // A client that fails or dawdles concerns only itself.
            let mut exchange = pin!(exchange);
            while Instant::now() < deadline.load() {
                let next_look = deadline.load().min(Instant::now() + EXCHANGE_TIMEOUT);
                if timeout_at(next_look, &mut exchange).await.is_ok() {
                    break;
                }
            }
            drop(seat);
        });
    }
}
