//! What can go wrong in the server, and how much of that a device is told.

use std::io;

use rusqlite::ErrorCode;
use ubidata_protocol::wire::WireError;
use ubidata_protocol::{ParseError, Refusal, RefusalKind, UserName};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller's fault, not the server's.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Unparsable(#[from] ParseError),
    #[error("cannot {action}: {cause}; {advice}")]
    Io { action: String, cause: io::Error, advice: &'static str },
    #[error("the database failed: {0}; check the data folder's free space and permissions")]
    Database(rusqlite::Error),
    #[error("the content store failed: {0}; check its free space and permissions")]
    Objects(Box<dyn std::error::Error + Send + Sync>),
    #[error("the data folder has format {found}, and this f-mem knows only up to {known}; upgrade f-mem")]
    NewerFormat { found: u32, known: u32 },
    #[error("the database holds an unreadable {0}; restore the data folder from a backup")]
    Damaged(&'static str),
    #[error("cannot write a message: {0}; please report this as a bug")]
    Unwritable(WireError),
    #[error("cannot set up the TLS certificate: {0}; if the data folder is damaged, restore it from a backup")]
    Certificate(String),
    #[error("there is no user {0}; check the name, or add the user with `f-mem invite {0}`")]
    UnknownUser(UserName),
    #[error("{0:?} is not an address; give HOST:PORT, such as files.example.org:7700")]
    BadAddress(String),
}

impl Error {
    pub(crate) fn refused(kind: RefusalKind, message: impl Into<String>) -> Self {
        Self::Refused(Refusal::new(kind, message))
    }

    /// For `map_err` on a call to the operating system.
    pub(crate) fn io(action: impl Into<String>, advice: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action: action.into(), cause, advice }
    }

    fn is_disk_full(&self) -> bool {
        match self {
            Self::Database(error) => error.sqlite_error_code() == Some(ErrorCode::DiskFull),
            Self::Objects(error) => {
                std::iter::successors(Some(&**error as &dyn std::error::Error), |error| error.source())
                    .filter_map(|cause| cause.downcast_ref::<io::Error>())
                    .any(|cause| matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded))
            }
            _ => false,
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error)
    }
}

/// The server's own faults go to its log, since their details name its files.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(refusal) => refusal,
            Error::Database(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => busy(),
            error => {
                tracing::error!("a request failed: {error}");
                let message = if error.is_disk_full() {
                    "the server's disk is full; ask its admin to free some space"
                } else {
                    "the server failed; if that goes on, ask its admin to read its log"
                };
                Self::new(RefusalKind::Failed, message)
            }
        }
    }
}

pub(crate) fn busy() -> Refusal {
    Refusal::new(RefusalKind::Busy, "the server is busy; try again shortly")
}

/// Refuses a request that has more than `limit` of `what`.
pub(crate) fn at_most(count: usize, limit: usize, what: &str) -> Result<()> {
    if count > limit {
        let message = format!("the request has more than {limit} {what}; send it in smaller parts");
        return Err(Error::refused(RefusalKind::TooLarge, message));
    }
    Ok(())
}
