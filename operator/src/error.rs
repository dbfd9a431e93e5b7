//! What can go wrong, and the deadline on every call to the API server.

use std::time::Duration;

use kube::core::Status;

use crate::server::ServerError;

const API_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The API server answered, and said no.
    #[error("{}", .0.message)]
    Refused(Box<Status>),
    #[error("cannot use the Kubernetes API: {0}")]
    Kubernetes(Box<kube::Error>),
    #[error("the Kubernetes API did not answer in time")]
    Timeout,
    #[error(transparent)]
    Server(#[from] ServerError),
    #[error("cannot {0}: {1}")]
    Setup(String, std::io::Error),
    #[error("the lease was not renewed in time, so another replica may lead now")]
    LeaseLost,
    #[error("a controller has ended")]
    ControllerEnded,
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::Refused(status),
            other => Self::Kubernetes(Box::new(other)),
        }
    }
}

impl Error {
    /// Whether the API server refused with one of these HTTP codes.
    pub(crate) fn has_code(&self, codes: &[u16]) -> bool {
        matches!(self, Self::Refused(status) if codes.contains(&status.code))
    }

    /// Whether the API server has no `resize` subresource, or will not use it on this pod.
    pub(crate) fn rules_out_resize_in_place(&self) -> bool {
        self.has_code(&[404, 405, 422])
    }

    /// Whether a write was based on an object that has changed since. Looking again is the cure.
    pub(crate) fn is_stale(&self) -> bool {
        self.has_code(&[409])
    }
}

/// Awaits one call to the API server. The client has no timeout of its own.
pub(crate) async fn timely<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    within(API_TIMEOUT, call).await
}

pub(crate) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = kube::Result<T>>,
) -> Result<T, Error> {
    Ok(tokio::time::timeout(limit, call).await.map_err(|_| Error::Timeout)??)
}
