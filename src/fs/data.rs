//! The contents of regular files: read, write, allocate, share and seek.
//!
//! No extent reaches beyond its file's size, so growing a file always exposes a hole.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::attributes::drop_privileges;
use super::{Error, Filesystem, Result, modified, regular_file};
use crate::meta::{Change, Extent, Ino, MAX_FILE_BYTES};
use crate::stripe::{self, Class};

/// One call shares no more extents than this, which bounds how long it keeps others waiting.
const MAX_SHARED_EXTENTS: usize = 4096;

/// What a write changes beside the bytes and the size.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WriteEffects {
    /// The write is a delayed one, whose time has been or will be set separately.
    pub keep_times: bool,
    pub drop_privileges: bool,
}

/// The variants of `fallocate`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Allocate {
    /// The range reads as zeros afterwards.
    pub zero: bool,
    pub keep_size: bool,
}

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

impl Filesystem {
    /// Reads `len` bytes, or up to the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        let _pin = self.pins.pin();
        let tables = self.namespace.read();
        let end = regular_file(&tables, ino)?.size.min(offset.saturating_add(len.into()));
        if end <= offset {
            return Ok(Bytes::new());
        }
        let extents: Vec<Extent> = tables.extents().within(ino, offset..end).collect();
        self.prefetch.observe(tables.extents(), ino, offset..end);
        drop(tables);

        let read = |span| self.prefetch.take(span).map_or_else(|| self.stripes.read(span), Ok);
        if let [whole] = extents[..]
            && u64::from(whole.span.len) == end - offset
        {
            return Ok(read(whole.span)?);
        }
        let mut bytes = Vec::with_capacity((end - offset) as usize);
        for extent in extents {
            bytes.resize((extent.offset - offset) as usize, 0);
            bytes.extend_from_slice(&read(extent.span)?);
        }
        bytes.resize((end - offset) as usize, 0);
        Ok(bytes.into())
    }

    /// Writes all of `data` or none of it.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], effects: WriteEffects) -> Result<()> {
        let end = file_range(offset, data.len() as u64)?.end;
        regular_file(&self.namespace.read(), ino)?;
        if data.is_empty() {
            return Ok(());
        }
        self.require_room(data.len() as u64)?;
        self.activity_bytes.fetch_add(data.len() as u64, Relaxed);
        let append = || {
            let pin = self.pins.pin();
            self.stripes.append(data, Class::User).map(|spans| (pin, spans))
        };
        let (_pin, spans) = match append() {
            Err(stripe::Error::NoSpace) => {
                self.make_room(|| self.has_room(2 * data.len() as u64));
                append()?
            }
            appended => appended?,
        };
        self.apply(|tx, now| {
            regular_file(tx.tables(), ino)?;
            let mut offset = offset;
            for span in spans {
                tx.stage(Change::Map { ino, offset, span });
                offset += u64::from(span.len);
            }
            tx.update(ino, |file| {
                file.size = file.size.max(end);
                if !effects.keep_times {
                    modified(file, now);
                }
                if effects.drop_privileges {
                    drop_privileges(file);
                }
            });
            Ok(())
        })
    }

    /// `fallocate`. Nothing is ever written in place, so no space can be set aside: allocation
    /// only checks that the range's holes would fit now.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        let range = file_range(offset, len)?;
        if !how.zero {
            let tables = self.namespace.read();
            let extents = tables.extents().within(ino, range.clone());
            let mapped_bytes: u64 = extents.map(|extent| u64::from(extent.span.len)).sum();
            drop(tables);
            self.require_room(len - mapped_bytes)?;
        }
        self.shrink(|tx, now| {
            regular_file(tx.tables(), ino)?;
            if how.zero {
                tx.stage(Change::Unmap { ino, offset, len });
            }
            tx.update(ino, |file| {
                file.size = if how.keep_size { file.size } else { file.size.max(range.end) };
                modified(file, now);
            });
            Ok(())
        })
    }

    /// Copies up to `len` bytes by sharing their extents, and returns how many. Each side is an
    /// inode and an offset. Holes stay holes.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
        self.grow(|tx, now| {
            let tables = tx.tables();
            let mut len = len.min(regular_file(tables, from.0)?.size.saturating_sub(from.1));
            regular_file(tables, to.0)?;
            file_range(to.1, len)?;
            if len == 0 {
                return Ok(0);
            }
            let extents = tables.extents().within(from.0, from.1..from.1 + len);
            let mut extents: Vec<Extent> = extents.take(MAX_SHARED_EXTENTS + 1).collect();
            if let Some(first_left_out) = extents.get(MAX_SHARED_EXTENTS) {
                len = first_left_out.offset - from.1;
                extents.pop();
            }
            tx.stage(Change::Unmap { ino: to.0, offset: to.1, len });
            for Extent { offset, span } in extents {
                tx.stage(Change::Map { ino: to.0, offset: offset - from.1 + to.1, span });
            }
            tx.update(to.0, |file| {
                file.size = file.size.max(to.1 + len);
                modified(file, now);
            });
            Ok(len)
        })
    }

    /// The first offset from `offset` on that is data, or a hole. The end of a file is a hole.
    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        let tables = self.namespace.read();
        let size = regular_file(&tables, ino)?.size;
        if offset >= size {
            return Err(Error::NoData);
        }
        let mut extents = tables.extents().within(ino, offset..size);
        if target == Seek::Data {
            return extents.next().map(|extent| extent.offset).ok_or(Error::NoData);
        }
        let mut hole = offset;
        while let Some(extent) = extents.next().filter(|extent| extent.offset == hole) {
            hole = extent.end();
        }
        Ok(hole)
    }
}

fn file_range(offset: u64, len: u64) -> Result<Range<u64>> {
    match offset.checked_add(len) {
        Some(end @ ..=MAX_FILE_BYTES) => Ok(offset..end),
        _ => Err(Error::FileTooLarge),
    }
}
