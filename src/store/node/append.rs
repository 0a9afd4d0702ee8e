//! Appending blocks to a node, and making them durable.
//!
//! A block enters the catalog only after its file and its name are synced and the file is seen to
//! be still in place. After a failed sync nothing more in that segment is trusted, since the kernel
//! reports a lost write only once.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Node;
use crate::store::disk::{Dir, File};
use crate::store::segment::{Record, SegmentId};
use crate::store::{Block, Error, Fault, Result, StripeId};

const MIN_SEGMENT_BYTES: u64 = 64 << 10;
const MAX_SEGMENT_BYTES: u64 = 32 << 20;
/// Cleaning a segment needs room for its copy, so small disks get small segments.
const SEGMENTS_PER_DISK: u64 = 2048;
/// What a repair leaves for commits and checkpoints, beside the room for cleaning.
const REPAIR_MARGIN_BYTES: u64 = 2 << 20;

/// A segment that may hold records that are not durable yet.
struct Tail {
    id: SegmentId,
    file: Arc<dyn File>,
    len: u64,
    unsynced: Vec<Record>,
    name_is_durable: bool,
    takes_more: bool,
}

#[derive(Default)]
struct Tails {
    open: Vec<Tail>,
    next_sequence: u64,
}

pub(super) struct Appender {
    pub(super) segment_bytes: u64,
    tails: Mutex<Tails>,
    /// Held across a sync, which lets appends go on.
    syncing: Mutex<()>,
    last_error: Mutex<Option<String>>,
}

impl Appender {
    pub(super) fn new(dir: &dyn Dir) -> Self {
        let disk_bytes = dir.space().map_or(u64::MAX, |space| space.total_bytes);
        Self {
            segment_bytes: (disk_bytes / SEGMENTS_PER_DISK)
                .clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES),
            tails: Mutex::default(),
            syncing: Mutex::new(()),
            last_error: Mutex::new(None),
        }
    }

    pub(super) fn last_error(&self) -> Option<String> {
        self.last_error.lock().clone()
    }

    pub(super) fn clear_error(&self) {
        *self.last_error.lock() = None;
    }

    /// New segments will sort after this one.
    pub(super) fn follow(&self, id: SegmentId) {
        let mut tails = self.tails.lock();
        tails.next_sequence = tails.next_sequence.max(id.sequence.saturating_add(1));
    }

    /// Lets a segment, or all of them, take no more records. The next sync closes it.
    pub(super) fn retire(&self, only: Option<SegmentId>) {
        for tail in &mut self.tails.lock().open {
            tail.takes_more &= only.is_some_and(|id| id != tail.id);
        }
    }
}

impl Node {
    /// Appends a block. It counts for nothing until [`Node::sync`].
    pub(crate) fn put(&self, block: &Block) -> Result<()> {
        let manifest = &block.manifest;
        if block.node != self.number()
            || !manifest.fits(&self.label.layout)
            || block.data.len() != manifest.block_len as usize
        {
            let (stripe, name) = (manifest.id, self.name());
            return Err(Error::refused(format!("that block of stripe {stripe} is not for {name}")));
        }
        let tails = self.appender.tails.lock();
        let is_at_limit = tails.open.len() >= self.open_files.tails
            && !tails.open.last().is_some_and(|tail| tail.takes_more);
        drop(tails);
        // A sync closes the full segments. Whoever put their blocks still has to ask for them.
        if is_at_limit {
            self.sync()?;
        }
        self.append(block).inspect_err(|error| self.note_write_error(error))
    }

    /// Refuses a rebuilt block that would take the last of the disk. Deleting takes a commit, and
    /// giving space back takes copies, so a volume with no room at all could never be emptied.
    pub(crate) fn require_room_for_repair(&self, block: &Block) -> Result<()> {
        let Ok(space) = self.dir.space() else { return Ok(()) };
        let needed =
            REPAIR_MARGIN_BYTES + 2 * (self.appender.segment_bytes + block.data.len() as u64);
        if space.total_bytes == 0 || space.free_bytes >= needed {
            return Ok(());
        }
        let path = self.dir.path().display();
        let error =
            Error::new(Fault::NoSpace, format!("the disk of {path} is too full for a repair"));
        self.note_write_error(&error);
        Err(error)
    }

    fn append(&self, block: &Block) -> Result<()> {
        let mut tails = self.appender.tails.lock();
        if !tails.open.last().is_some_and(|tail| tail.takes_more) {
            let id = SegmentId { sequence: tails.next_sequence, salt: fastrand::u32(..) };
            let name = id.to_string();
            let file =
                self.dir.create(&name).map_err(|cause| self.dir.failed("create", &name, &cause))?;
            tails.next_sequence = id.sequence.saturating_add(1);
            let unsynced = Vec::new();
            tails.open.push(Tail {
                id,
                file,
                len: 0,
                unsynced,
                name_is_durable: false,
                takes_more: true,
            });
        }
        let tail = tails.open.last_mut().expect("a tail was just found or made");
        match self.stamp.write(&*tail.file, tail.len, block) {
            Ok(record) => {
                tail.len = record.end();
                tail.takes_more = tail.len < self.appender.segment_bytes;
                tail.unsynced.push(record);
                self.caches.note_written(&block.manifest);
                Ok(())
            }
            Err(cause) => {
                tail.takes_more = false;
                let error = self.dir.failed("write", &tail.id.to_string(), &cause);
                if tail.len == 0 {
                    // A failing disk is tried again and again, and must not fill with empty files.
                    let _ = self.dir.remove(&tail.id.to_string());
                    tails.open.pop();
                }
                Err(error)
            }
        }
    }

    /// Makes every block that was put before this call durable, or reports that some are not.
    pub(crate) fn sync(&self) -> Result<()> {
        let _syncing = self.appender.syncing.lock();
        let ids: Vec<SegmentId> = self.appender.tails.lock().open.iter().map(|t| t.id).collect();
        let mut outcome = Ok(());
        for id in ids {
            if let Err(error) = self.sync_tail(id) {
                self.note_write_error(&error);
                self.close_tail(id, false);
                outcome = Err(error);
            }
        }
        outcome
    }

    /// Whether the node has a durable block of the stripe, as far as it knows.
    pub(crate) fn holds(&self, stripe: StripeId) -> bool {
        self.catalog.read().holds(stripe)
    }

    fn sync_tail(&self, id: SegmentId) -> Result<()> {
        let mut tails = self.appender.tails.lock();
        let Some(tail) = tails.open.iter_mut().find(|tail| tail.id == id) else { return Ok(()) };
        let (file, len, is_last_sync) = (tail.file.clone(), tail.len, !tail.takes_more);
        let records = std::mem::take(&mut tail.unsynced);
        let name_is_durable = std::mem::replace(&mut tail.name_is_durable, true);
        drop(tails);

        if !records.is_empty() {
            let name = id.to_string();
            let failed = |cause| self.dir.failed("sync", &name, &cause);
            // Before the sync, which takes these bytes out of the cache.
            let edge = u64::from(records[0].offset).checked_sub(8);
            let edge = edge.and_then(|at| file.read_at(at, 8).ok());
            file.sync().map_err(failed)?;
            if !name_is_durable {
                self.dir.sync().map_err(failed)?;
            }
            // Writes to a deleted file succeed, and so does its sync.
            let (written, named) = (file.stat().map_err(failed)?, self.dir.stat(&name));
            if !self.dir.is_in_place() || named.map_err(failed)?.inode != written.inode {
                let path = self.dir.path().join(&name);
                return Err(Error::new(Fault::Missing, format!("{} is gone", path.display())));
            }
            self.check_tail_is_whole(id, edge.as_deref(), written.len >= len)?;
            let state = self.state();
            let mut catalog = self.catalog.write();
            records.into_iter().for_each(|record| catalog.insert(id, record, &state.live));
            self.appender.clear_error();
        }
        if is_last_sync {
            self.close_tail(id, true);
        }
        Ok(())
    }

    /// If someone truncates an open segment, the next append hides that behind a hole. The hole
    /// then ends where the new records begin, so the `edge` just before them gives it away.
    fn check_tail_is_whole(&self, id: SegmentId, edge: Option<&[u8]>, long: bool) -> Result<()> {
        if long && edge.is_none_or(|bytes| bytes != [0; 8]) {
            return Ok(());
        }
        // Data may end in zeros too, so the record before decides.
        let records = self.catalog.read().records_in(id);
        if long && records.last().is_none_or(|last| self.verify_record(id, last).is_ok()) {
            return Ok(());
        }
        records.iter().for_each(|record| drop(self.verify_record(id, record)));
        Err(Error::corrupt(format!(
            "{} was truncated",
            self.dir.path().join(id.to_string()).display()
        )))
    }

    /// Lets go of a segment. Without the end mark, a later scan checks all of its bytes.
    pub(super) fn close_tail(&self, id: SegmentId, is_durable: bool) {
        let mut tails = self.appender.tails.lock();
        let Some(at) = tails.open.iter().position(|tail| tail.id == id) else { return };
        let tail = tails.open.remove(at);
        drop(tails);
        if is_durable && tail.file.stat().is_ok_and(|stat| stat.len == tail.len) {
            // The mark only saves time, so it is not synced and may fail.
            let _ = self.stamp.write_end(&*tail.file, tail.len);
        }
        let len = tail.file.stat().map_or(tail.len, |stat| stat.len);
        self.catalog.write().truncate(id, len);
    }

    /// Closes the open segments, so that the next start finds them in the index.
    pub(in crate::store) fn close(&self) {
        self.appender.retire(None);
        // A failure has been logged, and what it concerned was never acknowledged.
        let _ = self.sync();
    }

    /// Gives up a segment that was damaged from outside while it was being written.
    pub(super) fn abandon_tail(&self, id: SegmentId) {
        let _syncing = self.appender.syncing.lock();
        self.close_tail(id, false);
    }

    pub(super) fn note_write_error(&self, error: &Error) {
        if self.appender.last_error.lock().replace(error.to_string()).is_none() {
            tracing::warn!("{}: {error}", self.name());
        }
    }
}
