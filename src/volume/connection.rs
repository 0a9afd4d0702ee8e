//! What a verb holds while it works on a volume: the racks, and its turns at writing and repairing.
//!
//! Which process has the racks open may change at any time. Users of a connection do not notice,
//! except that a repair job that spans the change fails and has to be tried again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::flags::{Flag, Flags, Raised};
use super::host::Hosting;
use super::lease::{Arbiter, Duty, Rank};
use super::{Error, Grant, Lease, Process, Result, Roster, Volume};
use crate::rack::{Pool, Racks, Relayer};
use crate::store::SlotState;
use crate::stripe;

const REPAIRER_POLL: Duration = Duration::from_millis(100);
/// A wait is mentioned when it is longer than a handover takes.
const QUIET_WAIT: Duration = Duration::from_secs(3);
/// How long `status` waits for other processes. Calls may run a little over.
const STATUS_PATIENCE: Duration = Duration::from_secs(3);

/// What a process connects for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Gets the racks from whoever has them open, and repairs only when nobody else wants to.
    Mount,
    /// `repaird`: takes the repair loop over from a mount.
    Daemon,
    /// `repair` and `scrub`: takes it over from a mount or a daemon.
    Command,
    /// `replace` and its like: leaves the repair loop where it is.
    Observer,
    /// The same, and reports on whatever does not answer soon instead of waiting for it.
    Status,
}

impl Role {
    /// For a process that connects now: when it gives up on others that keep it waiting.
    pub(super) fn answer_by(self) -> Option<Instant> {
        (self == Self::Status).then(|| Instant::now() + STATUS_PATIENCE)
    }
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
            Role::Observer | Role::Status => (Rank::Command, false),
        };
        let _wants_repair =
            wants_repair.then(|| flags.raise(Flag::WantsRepair(rank))).transpose()?;
        let (Reach { relayers, arbiter }, _hosting) = self.reach(role, &flags)?;
        let racks = Racks::new(self.layout().clone(), relayers, Pool::Threads);
        share_refusals(&racks, role, &flags);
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

    /// Runs `work` on the volume as it is when no other such work runs on this machine. Commands
    /// that each take out a node must not all count on the same spare ones.
    pub(crate) fn in_turn<T>(&self, work: impl FnOnce(Self) -> T) -> Result<T> {
        let _turn = Flags::open(self.dir())?.claim_soon(Flag::Sparing)?;
        Ok(work(self.reload()?))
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

/// Only a mount can know that nodes were rolled back under it, so it tells `status`.
fn share_refusals(racks: &Racks, role: Role, flags: &Arc<Flags>) {
    let flag = |node: usize| Flag::Refusing(node as u32);
    if role == Role::Status {
        let nodes = racks.layout().all_nodes();
        racks.refuse_as_rolled_back(nodes.iter().filter(|&node| flags.is_up(flag(node))).collect());
    } else if role == Role::Mount {
        let (flags, mut raised) = (flags.clone(), BTreeMap::new());
        racks.announce_rolled_back(Box::new(move |nodes| {
            raised.retain(|&node, _| nodes.contains(node));
            for node in nodes.iter() {
                raised.entry(node).or_insert_with(|| flags.raise(flag(node)));
            }
        }));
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

    /// Who was the writer at the last [`Connection::try_writer`].
    pub(crate) fn other_writer(&self) -> Option<Process> {
        self.arbiter.as_ref()?.holder(Duty::Writer)
    }

    /// For a mount that waits, about once a second: lets `status` and the writer know of it.
    pub(crate) fn stand_by(&self, is_ready: bool) {
        self.arbiter.as_ref().inspect(|arbiter| arbiter.stand_by(is_ready));
    }

    /// What the arbiter knows, and what can be seen on this machine.
    pub(crate) fn roster(&self) -> Roster {
        let blind = |why: String| Roster { blind_spot: Some(why), ..Roster::default() };
        let mut roster = match &self.arbiter {
            Some(arbiter) => arbiter.roster().unwrap_or_else(|error| blind(error.to_string())),
            None if self.volume.config().has_relays() => blind("the volume has no etcd".into()),
            None => Roster::default(),
        };
        let here = |flag| self.flags.holder(flag).map(Process::on_this_host);
        roster.writer = roster.writer.or_else(|| here(Flag::Mounted));
        roster.repairer = roster.repairer.or_else(|| here(Flag::Repairer));
        let standbys = self.flags.holders(Flag::Standby).into_iter();
        roster.standbys.extend(standbys.map(Process::on_this_host));
        roster
    }

    /// Refuses a volume on relays that `cluster create` has described and `init` has not made.
    pub(crate) fn require_initialised(&self) -> Result<()> {
        let view = self.racks.view();
        let is_unused = |state: &SlotState| match state {
            SlotState::Vacant => true,
            SlotState::Offline(_) => state.hides_node().is_none(),
            _ => false,
        };
        let is_new = self.volume.config().has_relays()
            && view.slots().next().is_some()
            && view.slots().all(|slot| is_unused(&slot.state))
            && match &self.arbiter {
                Some(arbiter) => arbiter.has_map() == Ok(false),
                None => view.surveys.iter().all(Result::is_ok),
            };
        if !is_new {
            return Ok(());
        }
        let dir = self.volume.dir().display();
        Err(Error::Refused(format!(
            "{dir} is not initialised: its relays have no nodes; run `rackfs init {dir}`, or, if \
             it has been in use, bring its disks back"
        )))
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

    /// The process that has the racks of a local volume open.
    pub(crate) fn host(&self) -> Option<u32> {
        self.flags.holder(Flag::Host)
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
