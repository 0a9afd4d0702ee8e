//! Flags that the processes of one machine raise on a volume, to take turns and to ask for one.
//!
//! A flag is a shared lock on one byte of the volume's *directory*. So it needs no file, works on a
//! full or read-only disk, can be looked at without being disturbed, and falls when its process
//! dies. The byte's offset is the flag's number followed by the id of the process.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::lease::Rank;
use super::places::Place;
use super::{Error, Result, config_file};
use crate::store::{HostLock, byte_lock};

/// Linux has no process id above 2²².
const PID_BITS: u32 = 23;
const KEY_BITS: u32 = 24;
/// Set in the number of a flag that is only being claimed.
const CLAIMING: i64 = 1 << 7;
const CLAIM_ATTEMPTS: usize = 20;
const SHORT_WAIT: Duration = Duration::from_secs(30);

/// How often a process that waits looks again.
pub(super) const POLL: Duration = Duration::from_millis(10);

/// The numbers are shared between versions that run side by side, and never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flag {
    /// Has the racks open.
    Host,
    /// A mount that waits for the host to close the racks.
    WantsRacks,
    /// A mount from its start to its end, or a repairer that keeps mounts out for a moment.
    Writer,
    Repairer,
    WantsRepair(Rank),
    /// Is changing `rackfs.toml`.
    Editor,
    /// Serves the racks on a socket in this place.
    Listening(Place),
    /// Answers the kernel for a mount.
    Mounted,
    /// Answers the kernel for the mount with this minor device number.
    Serving(u32),
    /// Waits to hear how the mount with this process id ends.
    Watching(u32),
    /// The mount with this process id is unmounted, and makes its last commit.
    Closing(u32),
    /// The mount with this process id has made everything durable and released the racks.
    Durable(u32),
    /// The mount with this process id has ended without that.
    Failed(u32),
    /// Is the relay of this rack.
    Relay(u32),
    /// A mount that waits for another on this machine to end.
    Standby,
    /// Checks whether a node can be spared, and takes it out.
    Sparing,
    /// A mount that refuses this node, because it was rolled back.
    Refusing(u32),
}

impl Flag {
    fn offset(self, modifier: i64) -> i64 {
        let (number, key) = match self {
            Self::Host => (1, 0),
            Self::WantsRacks => (2, 0),
            Self::Writer => (3, 0),
            Self::Repairer => (4, 0),
            Self::WantsRepair(rank) => (5, rank as u32),
            Self::Editor => (6, 0),
            Self::Serving(device) => (7, device),
            Self::Watching(pid) => (8, pid),
            Self::Closing(pid) => (9, pid),
            Self::Durable(pid) => (10, pid),
            Self::Listening(place) => (11, place as u32),
            Self::Mounted => (12, 0),
            Self::Failed(pid) => (13, pid),
            Self::Relay(rack) => (32, rack),
            Self::Standby => (33, 0),
            Self::Sparing => (34, 0),
            Self::Refusing(node) => (35, node),
        };
        ((number | modifier) << KEY_BITS | (i64::from(key) % (1 << KEY_BITS))) << PID_BITS
    }
}

/// The flags of one volume.
pub(super) struct Flags {
    path: PathBuf,
    dir: File,
}

/// A flag that is up until this is dropped.
pub(super) struct Raised(File);

impl Flags {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), dir: File::open(path).map_err(Error::io("open", path))? })
    }

    /// False if the volume has been moved away from its path.
    pub(super) fn is_in_place(&self) -> bool {
        let identity = |found: std::fs::Metadata| (found.dev(), found.ino());
        let both = self.path.metadata().ok().zip(self.dir.metadata().ok());
        both.is_some_and(|(at_path, open)| identity(at_path) == identity(open))
    }

    /// A process that has the flag up, which may be this one.
    pub(super) fn holder(&self, flag: Flag) -> Option<u32> {
        other_holder(&self.dir, flag.offset(0))
    }

    /// All the processes that have the flag up.
    pub(super) fn holders(&self, flag: Flag) -> Vec<u32> {
        let (mut found, mut ranges) = (Vec::new(), vec![(0, 1 << PID_BITS)]);
        // The kernel names one lock in a range, so the search goes on to both sides of it.
        while let Some((start, end)) = ranges.pop() {
            let offset = flag.offset(0) + start;
            let Some(at) = holder_in(&self.dir, offset, end - start) else { continue };
            let pid = start + i64::from(at);
            found.push(pid as u32);
            ranges
                .extend([(start, pid), (pid + 1, end)].into_iter().filter(|(from, to)| from < to));
        }
        found
    }

    pub(super) fn is_up(&self, flag: Flag) -> bool {
        self.holder(flag).is_some()
    }

    /// Raises a flag that others may have up too.
    pub(super) fn raise(&self, flag: Flag) -> Result<Raised> {
        self.raise_at(flag.offset(0))
    }

    fn raise_at(&self, offset: i64) -> Result<Raised> {
        // A lock belongs to an open file, so each flag gets its own.
        let flags = rustix::fs::OFlags::DIRECTORY | rustix::fs::OFlags::CLOEXEC;
        let opened = rustix::fs::openat(&self.dir, ".", flags, rustix::fs::Mode::empty());
        let raised =
            Raised(opened.map_err(|cause| Error::io("open", &self.path)(cause.into()))?.into());
        self.lock(&raised, offset)?;
        Ok(raised)
    }

    fn lock(&self, raised: &Raised, offset: i64) -> Result<()> {
        let byte = offset + i64::from(std::process::id());
        let locked = byte_lock(&raised.0, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1);
        locked.map(drop).map_err(Error::io("lock", &self.path))
    }

    /// Raises a flag if nobody else has it up.
    ///
    /// A directory takes no exclusive lock. Each claimant shows itself and then looks for others,
    /// so two cannot both find none. If they see each other, both step back for a random time.
    pub(super) fn claim(&self, flag: Flag) -> Result<Option<Raised>> {
        for _ in 0..CLAIM_ATTEMPTS {
            if self.is_up(flag) {
                break;
            }
            let raised = self.raise_at(flag.offset(CLAIMING))?;
            if other_holder(&raised.0, flag.offset(CLAIMING)).is_none() {
                self.lock(&raised, flag.offset(0))?;
                return Ok(Some(raised));
            }
            drop(raised);
            sleep(POLL.mul_f32(fastrand::f32()));
        }
        Ok(None)
    }

    /// Claims a flag that nobody keeps up for long.
    pub(super) fn claim_soon(&self, flag: Flag) -> Result<Raised> {
        let deadline = Instant::now() + SHORT_WAIT;
        while Instant::now() < deadline {
            if let Some(raised) = self.claim(flag)? {
                return Ok(raised);
            }
            sleep(POLL);
        }
        Err(self.busy(flag))
    }

    /// Other hosts cannot see the flags, so whoever has [`Flag::Host`] up also takes this.
    pub(super) fn exclude_other_hosts(&self, may_write: bool) -> Result<HostLock> {
        HostLock::take(&self.dir, config_file::NAME, may_write)
            .map_err(Error::io("use", &self.path))
    }

    pub(super) fn busy(&self, flag: Flag) -> Error {
        let who =
            self.holder(flag).map_or("another process".into(), |pid| format!("process {pid}"));
        Error::Refused(format!(
            "{} is in use by {who}, which does not respond; wait for it, or end it",
            self.path.display()
        ))
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        // Closing is not enough while a child, between fork and exec, shares the open file.
        let _ = byte_lock(&self.0, libc::F_OFD_SETLK, libc::F_UNLCK, 0, 0);
    }
}

/// Who has a lock in a flag's range, other than through `dir` itself.
fn other_holder(dir: &File, offset: i64) -> Option<u32> {
    holder_in(dir, offset, 1 << PID_BITS)
}

fn holder_in(dir: &File, offset: i64, len: i64) -> Option<u32> {
    // A directory that takes locks also answers this, and on any other no claim succeeds.
    let found = byte_lock(dir, libc::F_OFD_GETLK, libc::F_WRLCK, offset, len).ok()?;
    (i32::from(found.l_type) != libc::F_UNLCK).then(|| (found.l_start - offset).max(0) as u32)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_flag_names_its_process_and_falls_when_dropped() {
        let dir = tempfile::tempdir().unwrap();
        let flags = Flags::open(dir.path()).unwrap();
        let serving = flags.raise(Flag::Serving(7)).unwrap();
        assert_eq!(flags.holder(Flag::Serving(7)), Some(std::process::id()));
        assert!(!flags.is_up(Flag::Serving(8)) && !flags.is_up(Flag::Host));
        drop(serving);
        assert!(!flags.is_up(Flag::Serving(7)));
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
    }

    #[test]
    fn only_one_claimant_succeeds_at_a_time() {
        let (dir, inside) = (tempfile::tempdir().unwrap(), AtomicUsize::new(0));
        let contend = || {
            let flags = Flags::open(dir.path()).unwrap();
            for _ in 0..50 {
                let _host = flags.claim_soon(Flag::Host).unwrap();
                assert_eq!(inside.fetch_add(1, SeqCst), 0);
                sleep(Duration::from_micros(100));
                inside.fetch_sub(1, SeqCst);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(contend))));
    }
}
