//! What can be wrong with a layout, and with a request to decode or repair.

use super::NodeSet;

/// Why there is no such layout. Each message ends with the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LayoutError {
    /// The racks, their size and `k` make no code that survives the loss of a rack.
    #[error("{0}")]
    Impossible(String),
    /// The bytes are not a layout.
    #[error("the stored layout is corrupt: {0}")]
    Corrupt(String),
    /// The bytes are a layout of a later format or family.
    #[error("the stored layout has {0}, which this version does not know; upgrade rackfs")]
    Unknown(String),
}

/// Why blocks could not be decoded or repaired.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// Fewer than `k` nodes are left.
    #[error("only {have} nodes are available, and the code needs {need}")]
    TooFewNodes {
        /// The nodes available.
        have: usize,
        /// The layout's `k`.
        need: usize,
    },
    /// These nodes are not in the layout, or are named as both lost and helping.
    #[error("nodes {0:?} are outside the layout, or both lost and helping")]
    BadNodes(NodeSet),
    /// A count or a length in bytes is not the one that the layout or the plan calls for.
    #[error("{what} is {actual}, where {expected} was expected")]
    BadLength {
        /// What was measured.
        what: &'static str,
        /// The right value, or the nearest right one.
        expected: usize,
        /// The value given.
        actual: usize,
    },
    /// The plan has no message with this number, or the inbox lacks it.
    #[error("message {0} of the repair plan is missing")]
    MissingMessage(usize),
    /// A plan failed the check that follows its construction, and was not used.
    #[error(
        "the plan to rebuild nodes {0:?} is wrong, which is a bug; use the conventional method"
    )]
    Unsound(NodeSet),
}

impl CodeError {
    pub(super) fn expect(what: &'static str, expected: usize, actual: usize) -> Result<(), Self> {
        if expected == actual { Ok(()) } else { Err(Self::BadLength { what, expected, actual }) }
    }
}
