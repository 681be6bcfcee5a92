//! Why a transfer or a round of sync stopped.

use ubidata_protocol::{ChainError, RefusalKind};

use super::LinkError;
use crate::replica;

#[derive(Debug, thiserror::Error)]
pub enum SyncError {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Replica(#[from] replica::Error),
    #[error("the server no longer has this content; ask its admin to check the store")]
    Missing,
}

impl SyncError {
    pub(super) fn bad_answer(cause: impl ToString) -> Self {
        LinkError::BadAnswer(cause.to_string()).into()
    }

    pub fn refusal(&self) -> Option<RefusalKind> {
        if let Self::Link(error) = self { error.refusal() } else { None }
    }
}

impl From<ChainError> for SyncError {
    fn from(error: ChainError) -> Self {
        Self::bad_answer(error)
    }
}

impl From<std::io::Error> for SyncError {
    fn from(error: std::io::Error) -> Self {
        Self::Replica(error.into())
    }
}
