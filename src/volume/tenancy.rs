//! The life of a mount as other processes see it: one mount of a volume's directory at a time, and
//! a way for `umount` to hear how it ended.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::flags::{Flag, Flags, POLL, Raised};
use super::{Error, MountEntry, Result, Volume};

/// How long a mount may take to notice that it was unmounted, or to die of a signal.
const NOTICE_WAIT: Duration = Duration::from_secs(10);
/// How long one may take to start, or to make its last commit.
const WORK_WAIT: Duration = Duration::from_secs(600);
/// How long an ending mount stays for a watcher to look.
const FAREWELL_WAIT: Duration = Duration::from_secs(10);
const STANDBY_POLL: Duration = Duration::from_millis(250);

/// The right to be the volume's mount on this machine.
pub(crate) struct Tenancy {
    flags: Flags,
    /// The flags that say what it is doing now.
    stage: Vec<Raised>,
    writer: Raised,
}

impl Tenancy {
    /// Waits for a mount that is starting or ending. One that is in service is an error, except to
    /// a `standby`, which waits for it too. `None` if `give_up` said so first.
    pub(crate) fn begin(
        volume: &Volume,
        standby: bool,
        give_up: impl Fn() -> bool,
    ) -> Result<Option<Self>> {
        let (flags, start) = (Flags::open(volume.dir())?, Instant::now());
        let mut mounted_since = None;
        let _waiting = standby.then(|| flags.raise(Flag::Standby)).transpose()?;
        while !give_up() {
            if let Some(writer) = flags.claim(Flag::Writer)? {
                return Ok(Some(Self { flags, stage: Vec::new(), writer }));
            }
            match flags.holder(Flag::Mounted) {
                _ if standby => sleep(STANDBY_POLL),
                Some(pid) => refuse_if_in_service(volume, &flags, pid, &mut mounted_since)?,
                None if start.elapsed() > WORK_WAIT => return Err(flags.busy(Flag::Writer)),
                None => mounted_since = None,
            }
            sleep(POLL);
        }
        Ok(None)
    }

    /// Says that this process answers for the mount on `mount_point`.
    pub(crate) fn serve(&mut self, mount_point: &Path) -> Result<()> {
        self.stage.push(self.flags.raise(Flag::Mounted)?);
        if let Some(entry) = MountEntry::at(mount_point)? {
            self.stage.push(self.flags.raise(Flag::Serving(entry.device))?);
        }
        Ok(())
    }

    /// Says that the mount is gone, and that `close` is all that is left to do. Then lets the next
    /// mount in, and tells those who watch whether `close` succeeded.
    pub(crate) fn end<E>(self, close: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let (Self { flags, stage, writer }, pid) = (self, std::process::id());
        // A flag that cannot be raised makes a watcher report a failure, which is the safe side.
        let _closing = flags.raise(Flag::Closing(pid));
        drop(stage);
        let outcome = close();
        drop(writer);
        let _verdict =
            flags.raise(if outcome.is_ok() { Flag::Durable(pid) } else { Flag::Failed(pid) });
        let deadline = Instant::now() + FAREWELL_WAIT;
        while flags.is_up(Flag::Watching(pid)) && Instant::now() < deadline {
            sleep(POLL);
        }
        outcome
    }
}

fn refuse_if_in_service(
    volume: &Volume,
    flags: &Flags,
    pid: u32,
    since: &mut Option<Instant>,
) -> Result<()> {
    let is_its = |entry: &MountEntry| flags.is_up(Flag::Serving(entry.device));
    let entry = MountEntry::all()?.into_iter().find(is_its);
    let is_overdue = since.get_or_insert_with(Instant::now).elapsed() > NOTICE_WAIT;
    let volume = volume.dir().display();
    Err(Error::Refused(match entry {
        Some(entry) if is_overdue || entry.answers() == Some(true) => {
            let at = entry.mount_point.display();
            format!(
                "{volume} is already mounted on {at}, by process {pid}; use that mount, \
                 or end it with `rackfs umount {at}`"
            )
        }
        None if is_overdue => format!(
            "{volume} is already mounted by process {pid}, in another mount namespace or detached \
             with files still open; close them, or end that process with `kill {pid}`"
        ),
        _ => return Ok(()),
    }))
}

/// How a mount's process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Everything is durable, and the racks are released.
    Durable,
    /// Its last commit failed, or it died first.
    Failed,
    /// The filesystem is still in use, through another mount point.
    StillMounted,
    StillClosing,
}

/// Follows the process of a mount that is about to be unmounted.
pub(crate) struct Watch {
    flags: Flags,
    device: u32,
    pub(crate) pid: u32,
    _watching: Raised,
}

impl Watch {
    /// `None` if no process answers for the mount in its volume's directory.
    pub(crate) fn of(entry: &MountEntry) -> Option<Self> {
        let (flags, device) = (Flags::open(&entry.volume_dir).ok()?, entry.device);
        let pid = flags.holder(Flag::Serving(device))?;
        Some(Self { _watching: flags.raise(Flag::Watching(pid)).ok()?, flags, device, pid })
    }

    pub(crate) fn wait(self) -> Ending {
        let start = Instant::now();
        loop {
            // Looked at in the order in which they rise, so that none is missed in between.
            let is_serving = self.flags.holder(Flag::Serving(self.device)) == Some(self.pid);
            let is_closing = self.flags.is_up(Flag::Closing(self.pid));
            if self.flags.is_up(Flag::Durable(self.pid)) {
                return Ending::Durable;
            } else if self.flags.is_up(Flag::Failed(self.pid)) || !(is_serving || is_closing) {
                return Ending::Failed;
            } else if is_serving && start.elapsed() > NOTICE_WAIT {
                return Ending::StillMounted;
            } else if start.elapsed() > WORK_WAIT {
                return Ending::StillClosing;
            }
            sleep(POLL / 2);
        }
    }
}
