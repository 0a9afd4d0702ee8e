//! What the namespace records about one file, apart from its names and contents.

use std::fmt;

/// The largest size of a file, and so the largest end of an extent: what `off_t` can hold.
pub(crate) const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// An inode number. It stays with its file for life and is never given to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A point in time as a `timespec` has it: `nanos` count forward even when `seconds` is negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

/// The type of a file. The values are those of the top four bits of `st_mode`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    #[default]
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl Kind {
    /// The type that a whole `st_mode` names.
    pub fn from_mode(mode: u32) -> Option<Kind> {
        use Kind::*;
        [Fifo, CharDevice, Directory, BlockDevice, File, Symlink, Socket]
            .into_iter()
            .find(|&kind| kind as u32 == mode >> 12)
    }
}

/// The durable attributes of an inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    pub kind: Kind,
    /// The low twelve bits of `st_mode`.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    /// Zero for an orphan: a file that is still open after losing its last name.
    pub links: u32,
    pub device: u32,
    pub size: u64,
    pub btime: Time,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Attributes {
    /// The whole `st_mode`.
    pub fn mode(&self) -> u32 {
        (self.kind as u32) << 12 | u32::from(self.permissions)
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }
}

/// An inode's attributes and what follows from its extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub attributes: Attributes,
    /// The bytes of the file that are not holes.
    pub mapped_bytes: u64,
}
