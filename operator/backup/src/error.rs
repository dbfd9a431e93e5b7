//! A failure: a fixed reason for programs, and a message for people.

use std::{fmt, io};

use serde::Serialize;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, Serialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub reason: Reason,
    message: String,
}

/// These names become the reasons of Kubernetes conditions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Reason {
    InvalidSettings,
    ServerFailed,
    StoreFailed,
    AccessDenied,
    DiskFailed,
    NotFound,
    ChecksumDiffers,
    Damaged,
    KeyCountDiffers,
    WrongKey,
    OutsideWindow,
    DoesNotFit,
    LoadFailed,
    AlreadyRestored,
    DirectoryInUse,
}

impl Reason {
    pub fn because(self, message: impl fmt::Display) -> Error {
        Error { reason: self, message: message.to_string() }
    }
}

impl Error {
    /// Says which file or step the failure belongs to.
    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        self.reason.because(format!("{place}: {}", self.message))
    }
}

/// Streams are joined through `Read` and `Write`. An [`Error`] passes through them unchanged.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Reason::DiskFailed.because(error))
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let reason = match error {
            NotFound { .. } => Reason::NotFound,
            PermissionDenied { .. } | Unauthenticated { .. } => Reason::AccessDenied,
            // A refused listing has no variant of its own.
            _ if error.to_string().contains("status code: 403") => Reason::AccessDenied,
            _ => Reason::StoreFailed,
        };
        // The HTTP client's own text leaves out what went wrong, such as a refused connection or certificate.
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let (message, root) = (error.to_string(), causes.last().map(ToString::to_string).unwrap_or_default());
        reason.because(if message.contains(&root) { message } else { format!("{root}: {message}") })
    }
}
