//! Keeping a node's catalog true to its directory: at first use, and then at every survey.

use std::collections::BTreeSet;
use std::io;
use std::ops::Bound;
use std::sync::atomic::Ordering;

use super::Node;
use crate::store::index::{Index, Listing};
use crate::store::segment::SegmentId;
use crate::store::{Fault, Label, NodeState, Result, state};

/// Bounds the cost of a survey. On a larger node, successive surveys take turns.
const SEGMENTS_PER_WATCH: usize = 64;
/// A state file up to this size is read at every survey; a larger one only has to exist.
const WATCHED_STATE_BYTES: u64 = 16 << 10;

impl Node {
    fn list_segments(&self) -> Result<BTreeSet<SegmentId>> {
        let names = self.dir.list().map_err(|cause| self.dir.failed("list", "", &cause))?;
        Ok(names.iter().filter_map(|name| SegmentId::parse(name)).collect())
    }

    pub(super) fn load_segments(&self, index: Option<&Index>) -> Result<()> {
        let mut listings = index.map(|index| index.listings(self.number())).unwrap_or_default();
        let state = self.state();
        let mut scanned_any = false;
        for id in self.list_segments()? {
            self.appender.follow(id);
            let len = self.dir.stat(&id.to_string()).map(|stat| stat.len).ok();
            let listed = listings.remove(&id).filter(|listing| Some(listing.file_len) == len);
            let scanned = listed.is_none();
            let (listing, is_unreadable) =
                match listed.map_or_else(|| self.scan_segment(id), |it| Ok((it, false))) {
                    Ok(found) => found,
                    Err(error) if error.is_damage() => {
                        tracing::warn!("{}: {error}", self.name());
                        self.is_forgetful.store(true, Ordering::Relaxed);
                        continue;
                    }
                    Err(error) => return Err(error),
                };
            let mut catalog = self.catalog.write();
            listing.records.into_iter().for_each(|record| catalog.insert(id, record, &state.live));
            catalog.close(id, listing.file_len);
            catalog.segment_mut(id).is_unreadable = is_unreadable;
            if scanned {
                catalog.touch(id);
                scanned_any = true;
            }
        }
        listings.into_keys().for_each(|gone| self.catalog.write().touch(gone));
        // A dead writer's file names may be in the cache only. A node that cannot sync them is
        // still good to read from, and fails its next write in the same way.
        if scanned_any && let Err(cause) = self.dir.sync() {
            tracing::warn!("{}: {}", self.name(), self.dir.failed("sync", "", &cause));
        }
        Ok(())
    }

    /// Also says whether parts of the segment could not be read.
    fn scan_segment(&self, id: SegmentId) -> Result<(Listing, bool)> {
        let name = id.to_string();
        let failed = |cause| self.dir.failed("scan", &name, &cause);
        let file = self.dir.open(&name).map_err(failed)?;
        let file_len = file.stat().map_err(failed)?.len;
        let is_whole = self.stamp.has_end(&*file, file_len);
        if !is_whole {
            // Its writer died or failed. What is only in the page cache must reach the disk or be
            // forgotten; if the sync fails, the scan shows what the disk really has.
            let _ = file.sync();
            file.drop_cache(0, 0);
        }
        let scan = self.stamp.scan(&*file, file_len, !is_whole);
        let scan = scan.map_err(|error| error.about(self.dir.path().join(&name).display()))?;
        self.is_forgetful.fetch_or(scan.unreadable, Ordering::Relaxed);
        Ok((Listing { file_len, records: scan.records }, scan.unreadable))
    }

    /// Looks for damage done from outside. False if the directory is no longer this node.
    pub(in crate::store) fn watch(&self) -> bool {
        if !self.dir.is_in_place() {
            return false;
        }
        let label_is_good = match Label::read_in(&*self.dir) {
            Ok(label) if label == self.label => true,
            Ok(_) => return false,
            Err(error) if error.fault == Fault::NewerFormat => return false,
            Err(error) => !error.is_damage(),
        };
        let state_is_good = match self.dir.stat(state::FILE) {
            Ok(stat) if stat.len > WATCHED_STATE_BYTES => true,
            _ => NodeState::read_in(&*self.dir).map_or_else(|error| !error.is_damage(), |_| true),
        };
        // With neither left, only its segments still make the directory this node.
        if !label_is_good && !state_is_good && self.list_segments().is_ok_and(|ids| ids.is_empty())
        {
            return false;
        }
        self.needs_mend.fetch_or(!label_is_good || !state_is_good, Ordering::Relaxed);
        if self.is_loaded() {
            self.watch_segments();
        }
        true
    }

    fn watch_segments(&self) {
        let mut watched = self.watched.lock();
        let from = watched.map_or(Bound::Unbounded, Bound::Excluded);
        let turn: Vec<(SegmentId, u64)> = {
            let catalog = self.catalog.read();
            let segments = catalog.segments().range((from, Bound::Unbounded));
            segments.take(SEGMENTS_PER_WATCH).map(|(id, segment)| (*id, segment.len)).collect()
        };
        *watched = turn.get(SEGMENTS_PER_WATCH - 1).map(|(id, _)| *id);
        for (id, expected_len) in turn {
            let len = match self.dir.stat(&id.to_string()) {
                Ok(stat) if stat.len < expected_len => Some(stat.len),
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
                _ => continue,
            };
            let before = self.catalog.read().records_in(id).len();
            self.abandon_tail(id);
            let mut catalog = self.catalog.write();
            match len {
                Some(len) => catalog.truncate(id, len),
                None => catalog.remove_segment(id),
            }
            let lost = before.saturating_sub(catalog.records_in(id).len());
            drop(catalog);
            self.caches.close_file(id);
            if lost > 0 {
                let how = if len.is_some() { "truncated" } else { "deleted" };
                tracing::warn!("{}: segment {id} was {how}; {lost} blocks are gone", self.name());
            }
        }
    }
}
