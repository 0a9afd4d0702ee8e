//! Why stripes could not be read or written.

use super::StripeId;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("the volume is full; delete files, or make room on its disks")]
    NoSpace,
    #[error("the volume is read-only: {reason}")]
    ReadOnly { reason: String },
    #[error(
        "{present} nodes are usable and {needed} are needed; bring back enough of these, \
         and the volume works again: {missing}"
    )]
    Unavailable { present: usize, needed: usize, missing: String },
    #[error(
        "stripe {stripe} has {good} readable blocks and needs {needed}; \
         bring back any nodes that are away ({cause})"
    )]
    Lost { stripe: StripeId, good: usize, needed: usize, cause: String },
    #[error(
        "the last commit, stripe {stripe}, cannot be read, and the nodes that are present cannot \
         prove that it was never acknowledged; bring back {absent}"
    )]
    Unproven { stripe: StripeId, absent: String },
    #[error("another mount has taken over the volume; unmount this one")]
    Fenced,
    #[error("{what}")]
    Corrupt { what: String },
    #[error(transparent)]
    Rack(#[from] crate::store::Error),
}

impl Error {
    /// Whether data is lost or out of reach, as against a refusal or a local failure.
    pub(crate) fn is_data_loss(&self) -> bool {
        matches!(self, Self::Unavailable { .. } | Self::Lost { .. } | Self::Unproven { .. })
    }
}
