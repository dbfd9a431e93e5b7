//! Serves /metrics and /healthz.

use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::text::encode;
use tokio::net::TcpListener;

use super::Metrics;
use crate::Error;

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Listens on both address families, or on IPv4 alone where there is no IPv6.
pub async fn listen(port: u16) -> Result<TcpListener, Error> {
    let addresses: [SocketAddr; 2] =
        [(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()];
    TcpListener::bind(&addresses[..])
        .await
        .map_err(|error| Error::Setup(format!("listen on port {port}"), error))
}

pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>) {
    let metrics = &*metrics;
    let connections = futures::stream::poll_fn(|task| listener.poll_accept(task).map(Some));
    let answer = |accepted: std::io::Result<_>| async move {
        let Ok((stream, _)) = accepted else {
            // Out of file descriptors, most likely: accepting again at once would spin.
            return tokio::time::sleep(CONNECTION_TIMEOUT).await;
        };
        let service = service_fn(|request| {
            std::future::ready(Ok::<_, Infallible>(respond(metrics, request.uri().path())))
        });
        let exchange =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        // A slow or broken client only loses its own answer.
        let _ = tokio::time::timeout(CONNECTION_TIMEOUT, exchange).await;
    };
    connections.for_each_concurrent(MAX_CONNECTIONS, answer).await;
}

fn respond(metrics: &Metrics, path: &str) -> Response<String> {
    let mut response = Response::new(String::new());
    match path {
        "/healthz" => response.body_mut().push_str("ok\n"),
        "/metrics" => {
            encode(response.body_mut(), &metrics.registry).expect("writing to a String cannot fail");
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
        }
        _ => *response.status_mut() = StatusCode::NOT_FOUND,
    }
    response
}
