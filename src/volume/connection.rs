//! What a verb holds while it works on a volume: the racks, and its turns at writing and repairing.
//!
//! Which process has the racks open may change at any time. Users of a connection do not notice,
//! except that a repair job that spans the change fails and has to be tried again.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::flags::{Flag, Flags, Raised};
use super::host::Hosting;
use super::lease::{Arbiter, Duty, Rank};
use super::{Grant, Lease, Result, Volume};
use crate::rack::{Pool, Racks, Relayer};
use crate::stripe;

const REPAIRER_POLL: Duration = Duration::from_millis(100);
/// A wait is mentioned when it is longer than a handover takes.
const QUIET_WAIT: Duration = Duration::from_secs(3);

/// What a process connects for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Gets the racks from whoever has them open, and repairs only when nobody else wants to.
    Mount,
    /// `repaird`: takes the repair loop over from a mount.
    Daemon,
    /// `repair` and `scrub`: takes it over from a mount or a daemon.
    Command,
    /// `status` and `replace`: leaves the repair loop where it is.
    Observer,
}

/// The ways to a volume's racks, wherever they are.
pub(super) struct Reach {
    /// One for each rack.
    pub(super) relayers: Vec<Arc<dyn Relayer>>,
    pub(super) arbiter: Option<Box<dyn Arbiter>>,
}

/// Dropping it closes the racks, if this process has them open. Threads can share it.
pub(crate) struct Connection {
    volume: Volume,
    racks: Arc<Racks>,
    rank: Rank,
    flags: Arc<Flags>,
    arbiter: Option<Box<dyn Arbiter>>,
    _hosting: Option<Hosting>,
    _wants_repair: Option<Raised>,
}

impl Volume {
    /// Reaches the racks and surveys them. It succeeds however many nodes are gone, and changes
    /// nothing in a volume that `stripe::require_readable` refuses.
    pub(crate) fn connect(&self, role: Role) -> Result<Connection> {
        let flags = Arc::new(Flags::open(self.dir())?);
        let (rank, wants_repair) = match role {
            Role::Mount => (Rank::Mount, false),
            Role::Daemon => (Rank::Daemon, true),
            Role::Command => (Rank::Command, true),
            Role::Observer => (Rank::Command, false),
        };
        let _wants_repair =
            wants_repair.then(|| flags.raise(Flag::WantsRepair(rank))).transpose()?;
        let (Reach { relayers, arbiter }, _hosting) = self.reach(role, &flags)?;
        let racks = Racks::new(self.layout().clone(), relayers, Pool::Threads);
        let connection = Connection {
            volume: self.clone(),
            racks,
            rank,
            flags,
            arbiter,
            _hosting,
            _wants_repair,
        };
        if wants_repair {
            connection.restore_config();
        }
        Ok(connection)
    }

    /// The one place that tells a volume on this machine from one on relays.
    fn reach(&self, role: Role, flags: &Arc<Flags>) -> Result<(Reach, Option<Hosting>)> {
        if self.config.has_relays() {
            return Ok((self.reach_relays(role)?, None));
        }
        let hosting = Hosting::start(self, role, flags)?;
        Ok((Reach { relayers: hosting.relayers(), arbiter: None }, Some(hosting)))
    }
}

impl Connection {
    pub(crate) fn volume(&self) -> &Volume {
        &self.volume
    }

    pub(crate) fn racks(&self) -> &Arc<Racks> {
        &self.racks
    }

    /// Writes `rackfs.toml` if it is lost, unless the volume is one to be refused.
    pub(crate) fn restore_config(&self) {
        if stripe::require_readable(self.racks.layout(), &self.racks.view()).is_ok()
            && let Err(error) = self.volume.restore_config()
        {
            tracing::warn!("{error}");
        }
    }

    fn try_take(&self, duty: Duty) -> Result<Option<Lease>> {
        Lease::try_take(duty, &self.flags, self.arbiter.as_deref())
    }

    /// Whether mounts on other machines take turns with this one, by [`Connection::try_writer`].
    pub(crate) fn has_arbiter(&self) -> bool {
        self.arbiter.is_some()
    }

    /// For a mount: becomes the writer among machines, if there is an arbiter and no other writer.
    pub(crate) fn try_writer(&self) -> Result<Option<Box<dyn Grant>>> {
        self.arbiter.as_ref().map_or(Ok(None), |arbiter| arbiter.try_take(Duty::Writer))
    }

    /// Who was the writer at the last [`Connection::try_writer`], for a message.
    pub(crate) fn writer_name(&self) -> Option<String> {
        self.arbiter.as_ref()?.holder(Duty::Writer)
    }

    /// Becomes the one repairer, unless another is at work or a higher rank wants to be.
    pub(crate) fn try_repairer(&self) -> Result<Option<Lease>> {
        self.try_take(Duty::Repairer(self.rank))
    }

    /// Waits to become the one repairer. `None` if `give_up` said so first.
    pub(crate) fn repairer(&self, give_up: impl Fn() -> bool) -> Result<Option<Lease>> {
        let mut mention_at = (self.rank != Rank::Mount).then(|| Instant::now() + QUIET_WAIT);
        while !give_up() {
            if let Some(lease) = self.try_repairer()? {
                return Ok(Some(lease));
            }
            if mention_at.take_if(|at| Instant::now() > *at).is_some() {
                tracing::info!("waiting for another repair or scrub of this volume to end");
            }
            sleep(REPAIRER_POLL);
        }
        Ok(None)
    }

    /// Whether a process on this machine is the repairer.
    pub(crate) fn has_repairer(&self) -> bool {
        self.flags.is_up(Flag::Repairer)
    }

    /// False only if no mount is running. One on another machine cannot be seen from here.
    pub(crate) fn may_have_writer(&self) -> bool {
        self.flags.is_up(Flag::Writer) || self.volume.config().has_relays()
    }

    /// Runs `work` while no mount is running or can start. `None` if there is a mount, which may be
    /// this process, or if that cannot be known.
    pub(crate) fn without_writer<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        // With relays and no arbiter, a mount on another machine would go unseen.
        if self.arbiter.is_none() && self.volume.config().has_relays() {
            return None;
        }
        let _writer = self.try_take(Duty::Writer).ok()??;
        Some(work())
    }
}
