//! What can go wrong on a rack, in a form that can also cross the wire.

use std::io;
use std::path::Path;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// The kinds of failure that callers treat differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The node or block is not there.
    Missing,
    /// It is there, and its bytes are wrong or the disk cannot read them.
    Corrupt,
    /// The rack did not answer, so nothing is known about its nodes.
    Unreachable,
    /// The disk is full.
    NoSpace,
    /// A writer with a higher epoch has taken over.
    Fenced,
    /// A later version of rackfs wrote this.
    NewerFormat,
    /// The request is malformed, or carrying it out would be unsafe.
    Refused,
    /// Any other failure of the operating system. It says nothing about the stored bytes.
    Io,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Error {
    pub(crate) fault: Fault,
    pub(crate) message: String,
}

impl Error {
    pub(crate) fn new(fault: Fault, message: impl Into<String>) -> Self {
        Self { fault, message: message.into() }
    }

    pub(crate) fn corrupt(message: impl Into<String>) -> Self {
        Self::new(Fault::Corrupt, message)
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(Fault::Refused, message)
    }

    /// Describes a failed system call: "cannot `action` `path`: cause".
    pub(super) fn io(action: &str, path: &Path, cause: &io::Error) -> Self {
        let fault = match (cause.kind(), cause.raw_os_error()) {
            (io::ErrorKind::NotFound, _) => Fault::Missing,
            (io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded, _) => Fault::NoSpace,
            (io::ErrorKind::UnexpectedEof, _) => Fault::Corrupt,
            (_, Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN | libc::EISDIR)) => Fault::Corrupt,
            _ => Fault::Io,
        };
        let remedy = match cause.raw_os_error() {
            Some(libc::EMFILE) => "; the disk is not at fault: raise `ulimit -Hn` or LimitNOFILE=",
            Some(libc::ENFILE) => "; the disk is not at fault: raise the sysctl fs.file-max",
            _ => "",
        };
        Self::new(fault, format!("cannot {action} {}: {cause}{remedy}", path.display()))
    }

    /// Puts `subject` in front of the message.
    pub(crate) fn about(self, subject: impl std::fmt::Display) -> Self {
        Self::new(self.fault, format!("{subject}: {}", self.message))
    }

    /// Whether the failure shows that stored bytes are gone, so that they need a repair.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self.fault, Fault::Missing | Fault::Corrupt)
    }
}
