//! What seeded tests over a simulated volume share: a reference model, random operations for both
//! it and the filesystem, and a check for leaked space.

mod model;
mod operation;

use std::collections::BTreeSet;

pub(crate) use self::model::{Model, Snapshot};
pub(crate) use self::operation::Operation;
use super::options::Limits;
use super::{Filesystem, Options, Pace, Result};
use crate::meta::Ino;
use crate::stripe::StripeId;

/// Repeatable options whose limits suit stripes of a few KiB.
pub(crate) fn options() -> Options {
    let limits = Limits {
        log_commits: 12,
        log_bytes: 4 << 10,
        pinned_bytes: 32 << 10,
        waste_bytes: 4 << 10,
        waste_percent: 10,
        tiny_stripes: 4,
    };
    Options {
        root_owner: (0, 0),
        counting_clock: Some(1_000_000),
        busy: limits,
        quiet: limits,
        urgent: limits,
        tiny_stripe_bytes: 2 << 10,
        checkpoint_chunk_bytes: 100,
        compaction_step_bytes: 16 << 10,
    }
}

impl Filesystem {
    pub(crate) fn next_ino(&self) -> Ino {
        self.namespace.read().next_ino()
    }

    /// Does all background work that is due, and has the racks delete what is dead.
    pub(crate) fn settle_down(&self) -> Result<()> {
        for _ in 0..10_000 {
            self.commit()?;
            if !self.reclaim_step(Pace::Quiet)? && !self.stripes.maintain()? {
                return Ok(());
            }
        }
        panic!("background work does not come to an end");
    }

    /// Panics unless the stripes that are kept are just those that an extent or the checkpoint
    /// needs. It works that out afresh from the extents. Call `settle_down` first.
    pub(crate) fn assert_no_leak(&self) {
        let mut needed = self.namespace.checkpoint_stripes();
        needed.extend(
            self.namespace.read().extents().onward(Ino::ROOT, 0).map(|(_, e)| e.span.stripe),
        );
        let kept: BTreeSet<_> =
            self.stripes.unfreed(StripeId::NONE).iter().map(|kept| kept.0).collect();
        assert_eq!(kept, needed, "the stripes that are kept, and those that are needed");
    }
}
