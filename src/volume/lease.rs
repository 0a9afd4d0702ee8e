//! Who may write and who may repair: one process for each duty, over all machines.
//!
//! Leases only keep processes out of each other's way. Safety does not rest on them: racks refuse
//! a writer with an old epoch, and a repair done twice is harmless.

use std::sync::Arc;

use super::flags::{Flag, Flags, Raised};
use super::{Process, Result, Roster};
use crate::store;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duty {
    Writer,
    Repairer(Rank),
}

/// A repairer gives way to one of a higher rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    Mount = 0,
    Daemon = 1,
    Command = 2,
}

/// Hands out duties among machines. A volume on one machine has none.
pub(crate) trait Arbiter: Send + Sync {
    /// Takes the duty if it is free, without waiting for its holder. It is asked again and again.
    fn try_take(&self, duty: Duty) -> Result<Option<Box<dyn Grant>>>;

    /// Who had the duty at the last attempt, for a message.
    fn holder(&self, duty: Duty) -> Option<Process>;

    /// Shows this process as waiting for the writer's duty, until it gets that or stops calling.
    /// A writer that is cut off from the racks gives way to one that `is_ready`.
    fn stand_by(&self, is_ready: bool);

    /// Whether the volume has been registered.
    fn has_map(&self) -> store::Result<bool>;

    fn roster(&self) -> store::Result<Roster>;
}

/// A duty that an [`Arbiter`] gave. Dropping it gives the duty back.
pub(crate) trait Grant: Send + Sync {
    /// False once it has lapsed, or a higher rank is waiting. It must not block.
    fn stands(&self) -> bool;
}

/// A duty, held until this is dropped.
pub(crate) struct Lease {
    duty: Duty,
    flags: Arc<Flags>,
    grant: Option<Box<dyn Grant>>,
    _flag: Raised,
}

impl Lease {
    /// Takes the duty on this machine, and then among machines.
    pub(super) fn try_take(
        duty: Duty,
        flags: &Arc<Flags>,
        arbiter: Option<&dyn Arbiter>,
    ) -> Result<Option<Self>> {
        if is_outranked(duty, flags) {
            return Ok(None);
        }
        let flag = if duty == Duty::Writer { Flag::Writer } else { Flag::Repairer };
        let Some(_flag) = flags.claim(flag)? else { return Ok(None) };
        let grant = match arbiter.map(|arbiter| arbiter.try_take(duty)).transpose()? {
            Some(None) => return Ok(None),
            grant => grant.flatten(),
        };
        Ok(Some(Self { duty, flags: flags.clone(), grant, _flag }))
    }

    /// Whether to stop and drop the lease: a higher rank is waiting, or it has lapsed. It costs a
    /// system call or two.
    pub(crate) fn must_yield(&self) -> bool {
        is_outranked(self.duty, &self.flags) || self.grant.as_ref().is_some_and(|g| !g.stands())
    }
}

fn is_outranked(duty: Duty, flags: &Flags) -> bool {
    let Duty::Repairer(own) = duty else { return false };
    let is_waiting = |rank| rank > own && flags.is_up(Flag::WantsRepair(rank));
    is_waiting(Rank::Daemon) || is_waiting(Rank::Command)
}
