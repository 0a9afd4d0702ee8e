//! Keeps a full volume usable: what is deleted can be written again, and deleting always works.
//!
//! The reserve is used in steps. Data and new files stop above it. Compaction stops at a half of
//! it, other changes at a third, and checkpoints have their own room beside that. Deletions are
//! never refused, and like other changes they first give back what the log has taken.

use std::sync::atomic::Ordering::Relaxed;

use super::{Filesystem, Pace, Result};
use crate::stripe;

/// How many steps of background work an operation does itself before it reports a full volume.
const MAX_ROOM_STEPS: usize = 4096;
/// Compaction leaves this part of the reserve above its last third.
const COMPACTION_MARGIN_DIVISOR: u64 = 6;
/// A change that finds less than this part there makes room first.
const CHANGE_MARGIN_DIVISOR: u64 = 12;

impl Filesystem {
    pub(super) fn update_headroom(&self) {
        self.headroom_bytes.store(self.namespace.checkpoint_headroom_bytes(), Relaxed);
    }

    /// What fits beside the next checkpoints, without which the log could never be trimmed.
    pub(super) fn available_bytes(&self) -> u64 {
        self.stripes.space().free_bytes.saturating_sub(self.headroom_bytes.load(Relaxed))
    }

    pub(super) fn has_room(&self, bytes: u64) -> bool {
        self.available_bytes() >= bytes
    }

    /// Whether `bytes` of the reserve can be used, leaving one part of it in `divisor` as a margin.
    fn has_reserve(&self, bytes: u64, divisor: u64) -> bool {
        let space = self.stripes.space();
        space.spare_bytes
            > self.headroom_bytes.load(Relaxed) + space.reserve_bytes / divisor + bytes
    }

    pub(super) fn has_room_to_compact(&self, bytes: u64) -> bool {
        self.has_reserve(bytes, COMPACTION_MARGIN_DIVISOR)
    }

    /// Fails unless `bytes` can be written now. The caller must hold no pin.
    pub(super) fn require_room(&self, bytes: u64) -> Result<()> {
        self.await_writable()?;
        self.make_room(|| self.has_room(bytes)).then_some(()).ok_or(stripe::Error::NoSpace.into())
    }

    /// Gives back what the log has taken of the reserve, if that is much, and says whether there is
    /// room for more than deletions. The caller must hold no pin.
    pub(super) fn restore_reserve(&self) -> bool {
        self.make_room(|| self.has_reserve(0, CHANGE_MARGIN_DIVISOR))
            || self.has_reserve(0, u64::MAX)
    }

    /// Does background work at once until `is_enough`, so that a write which follows a delete finds
    /// its space. An error only means that no room was made; the background threads report it.
    pub(super) fn make_room(&self, is_enough: impl Fn() -> bool) -> bool {
        if is_enough() {
            return true;
        }
        let _ = self.commit();
        for _ in 0..MAX_ROOM_STEPS {
            let tidied = self.tidy(Pace::Urgent).unwrap_or(false);
            let cleaned = self.give_back().unwrap_or(false);
            if is_enough() || !(tidied || cleaned) {
                break;
            }
        }
        is_enough()
    }

    /// Frees what has died, and has the racks do a step of cleaning. True if there may be more.
    pub(super) fn give_back(&self) -> Result<bool> {
        let released = self.writable().is_ok() && self.release_dead_stripes()?;
        Ok(self.stripes.maintain_urgently()? || released)
    }
}
