//! Gives space back: frees dead stripes and decides when a checkpoint should trim the log.
//!
//! A stripe is freed only after three things, in this order: the namespace lost its last
//! reference to it, a commit made that durable, and every reader from before has finished.

use std::sync::atomic::Ordering::Relaxed;

use super::{Filesystem, Pace, Result};
use crate::meta::Namespace;
use crate::stripe::{self, StripeId, Stripes};

/// How much of a checkpoint it is worth writing to spare a mount one commit.
const CHECKPOINT_BYTES_PER_COMMIT: u64 = 16 << 10;
/// How many steps of background work an operation does itself before it reports a full volume.
const MAX_ROOM_STEPS: usize = 64;

/// What is known about the stripes that have been settled and freed.
pub(super) struct Reclaim {
    settled_to: StripeId,
    longest_stripe_bytes: u64,
    /// Freed since the last checkpoint. The log may still keep some of them.
    freed_bytes: u64,
    /// What the log of earlier mounts may keep in the same way.
    inherited_bytes: u64,
}

impl Reclaim {
    pub fn new(stripes: &Stripes, namespace: &Namespace) -> Reclaim {
        let settled_to = StripeId::NONE;
        let mut new =
            Reclaim { settled_to, longest_stripe_bytes: 0, freed_bytes: 0, inherited_bytes: 0 };
        new.settle(namespace, &stripes.unfreed(settled_to));
        new.inherited_bytes = stripes.log_size().commits * new.longest_stripe_bytes;
        new
    }

    fn settle(&mut self, namespace: &Namespace, stripes: &[(StripeId, u32)]) {
        namespace.settle(stripes);
        for &(stripe, len) in stripes {
            self.settled_to = self.settled_to.max(stripe);
            self.longest_stripe_bytes = self.longest_stripe_bytes.max(len.into());
        }
    }
}

impl Filesystem {
    /// Does the most pressing piece of background work, and returns whether there was any.
    pub fn reclaim_step(&self, pace: Pace) -> Result<bool> {
        if self.writable().is_err() {
            return Ok(false);
        }
        let pace = self.safe_pace(pace);
        let released = self.release_dead_stripes()?;
        // Each makes room for the other, so one that finds the volume full must not stop both.
        let checkpointed = self.checkpoint_if_due(pace);
        let compacted = self.compact_step(pace);
        match (checkpointed, compacted) {
            (Ok(true), _) | (_, Ok(true)) => Ok(true),
            (Err(error), _) | (_, Err(error)) => Err(error),
            _ => Ok(released),
        }
    }

    /// Copies that are made while nodes are out are weaker than what they replace.
    fn safe_pace(&self, pace: Pace) -> Pace {
        if pace == Pace::Quiet && self.stripes.is_degraded() { Pace::Busy } else { pace }
    }

    /// Frees the durable stripes that nothing refers to, and returns whether there were any. It
    /// commits first if there are.
    pub fn release_dead_stripes(&self) -> Result<bool> {
        let mut reclaim = self.reclaim.lock();
        let durable = StripeId(self.durable.load(Relaxed));
        let mut sealed = self.stripes.unfreed(reclaim.settled_to);
        sealed.retain(|&(stripe, _)| stripe <= durable);
        if !sealed.is_empty() {
            self.pins.wait_for_earlier();
            reclaim.settle(&self.namespace, &sealed);
        }
        let (dead, lens): (Vec<StripeId>, Vec<u32>) = self.namespace.read().usage().dead().unzip();
        if dead.is_empty() {
            return Ok(false);
        }
        self.commit()?;
        self.pins.wait_for_earlier();
        self.stripes.free(&dead);
        self.namespace.forget(&dead);
        reclaim.freed_bytes += lens.into_iter().map(u64::from).sum::<u64>();
        Ok(true)
    }

    /// Writes one chunk of a checkpoint, and returns whether that completed it. The log is then
    /// trimmed by the next commit.
    pub fn checkpoint_step(&self) -> Result<bool> {
        self.writable()?;
        // Holding this keeps stripes from being settled between the append and its references.
        let mut reclaim = self.reclaim.lock();
        let is_complete = self.namespace.checkpoint_step(self.options.checkpoint_chunk_bytes)?;
        if is_complete {
            (reclaim.freed_bytes, reclaim.inherited_bytes) = (0, 0);
            self.update_headroom();
        }
        Ok(is_complete)
    }

    /// Writes a whole checkpoint and commits it.
    pub fn checkpoint(&self) -> Result<()> {
        while !self.checkpoint_step()? {}
        self.commit()
    }

    fn checkpoint_if_due(&self, pace: Pace) -> Result<bool> {
        let (limits, log) = (self.options.limits(pace), self.stripes.log_size());
        let checkpoint_bytes = self.namespace.checkpoint_bytes();
        let is_due = log.commits
            > limits.log_commits.max(checkpoint_bytes / CHECKPOINT_BYTES_PER_COMMIT)
            || log.bytes > limits.log_bytes.max(checkpoint_bytes / 2)
            || self.pinned_bytes(log.commits) > limits.pinned_bytes.max(2 * checkpoint_bytes);
        if is_due {
            self.checkpoint()?;
        }
        Ok(is_due)
    }

    /// An upper bound on the dead bytes that share stripes with the log or the checkpoint.
    fn pinned_bytes(&self, commits: u64) -> u64 {
        let reclaim = self.reclaim.lock();
        // A mere guess is no reason to write on a mount that has changed nothing.
        let inherited_bytes =
            if self.activity_bytes.load(Relaxed) > 0 { reclaim.inherited_bytes } else { 0 };
        let by_log =
            (reclaim.freed_bytes + inherited_bytes).min(commits * reclaim.longest_stripe_bytes);
        let stripes = self.namespace.checkpoint_stripes();
        let tables = self.namespace.read();
        let usages = stripes.into_iter().filter_map(|stripe| tables.usage().get(stripe));
        by_log + usages.map(|usage| usage.waste_bytes()).sum::<u64>()
    }

    /// Leaves a short log behind, so that the next mount is quick and has nothing to write.
    pub(super) fn tidy_before_close(&self) -> Result<()> {
        if self.writable().is_ok() {
            self.release_dead_stripes()?;
            if self.checkpoint_if_due(self.safe_pace(Pace::Quiet))? {
                self.release_dead_stripes()?;
            }
        }
        Ok(())
    }

    pub(super) fn update_headroom(&self) {
        self.headroom_bytes.store(self.namespace.checkpoint_bytes(), Relaxed);
    }

    /// Whether `bytes` fit beside the next checkpoint, without which the log could never be trimmed.
    pub(super) fn has_room(&self, bytes: u64) -> bool {
        self.stripes.space().free_bytes.saturating_sub(self.headroom_bytes.load(Relaxed)) >= bytes
    }

    /// Fails unless `bytes` can be written now. The caller must hold no pin.
    pub(super) fn require_room(&self, bytes: u64) -> Result<()> {
        self.writable()?;
        if !self.has_room(bytes) {
            self.make_room(bytes);
            if !self.has_room(bytes) {
                return Err(stripe::Error::NoSpace.into());
            }
        }
        Ok(())
    }

    /// Does background work at once, so that a write which follows a delete finds its space. An
    /// error here only means that no room was made; the background threads report it.
    pub(super) fn make_room(&self, bytes: u64) {
        let _ = self.commit();
        for _ in 0..MAX_ROOM_STEPS {
            let reclaimed = self.reclaim_step(Pace::Urgent).unwrap_or(false);
            let cleaned = self.stripes.maintain().unwrap_or(false);
            if self.has_room(bytes) || !(reclaimed || cleaned) {
                return;
            }
        }
    }
}
