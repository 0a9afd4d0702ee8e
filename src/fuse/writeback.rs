//! Closes two gaps that the kernel's writeback cache opens, by knowing who has a file open to write.
//!
//! - The kernel asks for `SEEK_DATA` and `SEEK_HOLE` without first sending its dirty pages, and a
//!   copy that believed the answer would skip them.
//! - A cached write that fails is reported only by `fsync` and `close`, so a program that does
//!   neither would write into a full volume for ever. But before a write the kernel refreshes
//!   attributes that are stale, and an error there is returned from `write`.

use std::collections::HashMap;
use std::sync::OnceLock;

use fuser::{Errno, FileHandle, INodeNo, Notifier};
use parking_lot::Mutex;

use crate::meta::Ino;

/// A handle says only whether its file was opened for writing.
const READER: FileHandle = FileHandle(0);
pub(super) const WRITER: FileHandle = FileHandle(1);

#[derive(Default)]
struct Writers {
    handles: u64,
    /// The error of a cached write that no program has been told of.
    failure: Option<Errno>,
}

#[derive(Default)]
pub(super) struct Writeback {
    files: Mutex<HashMap<Ino, Writers>>,
    kernel: OnceLock<Notifier>,
}

impl Writeback {
    pub fn connect(&self, kernel: Notifier) {
        self.kernel.get_or_init(|| kernel);
    }

    pub fn opened(&self, ino: Ino, flags: i32) -> FileHandle {
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            return READER;
        }
        self.files.lock().entry(ino).or_default().handles += 1;
        WRITER
    }

    pub fn released(&self, ino: Ino, handle: FileHandle) {
        let mut files = self.files.lock();
        match files.get_mut(&ino).filter(|_| handle == WRITER) {
            Some(writers) if writers.handles > 1 => writers.handles -= 1,
            Some(_) => drop(files.remove(&ino)),
            None => {}
        }
    }

    /// Makes the kernel send a file's dirty pages, and waits for that. The threads that answer
    /// requests are needed for it, so none of them may call this.
    pub fn fetch_dirty_pages(&self, ino: Ino) {
        let is_open_to_write = self.files.lock().contains_key(&ino);
        if is_open_to_write {
            self.invalidate(ino, 0);
        }
    }

    /// Records how a cached write ended. A failure makes the kernel ask before the next `write`.
    pub fn written(&self, ino: Ino, failure: Option<Errno>) {
        self.replace_failure(ino, failure);
        if failure.is_some() {
            self.invalidate(ino, -1);
        }
    }

    pub fn has_failure(&self, ino: Ino) -> bool {
        self.files.lock().get(&ino).is_some_and(|writers| writers.failure.is_some())
    }

    pub fn take_failure(&self, ino: Ino) -> Option<Errno> {
        self.replace_failure(ino, None)
    }

    fn replace_failure(&self, ino: Ino, failure: Option<Errno>) -> Option<Errno> {
        std::mem::replace(&mut self.files.lock().get_mut(&ino)?.failure, failure)
    }

    /// Drops the kernel's attributes of a file, and its pages from `offset` unless that is negative.
    fn invalidate(&self, ino: Ino, offset: i64) {
        if let Some(Err(error)) =
            self.kernel.get().map(|k| k.inval_inode(INodeNo(ino.0), offset, 0))
        {
            tracing::debug!("the kernel did not invalidate inode {ino}: {error}");
        }
    }
}
