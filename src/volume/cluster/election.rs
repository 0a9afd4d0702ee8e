//! Hands out the writer's and the repairer's duty through leases in etcd.
//!
//! A duty is a key that lives as long as its holder's lease. etcd only decides who tries: a holder
//! carries on while etcd is down, takes its key again if etcd forgets it, and gives way only when it
//! sees somebody else's. Two writers at once are safe, since the racks refuse the older epoch.

use std::convert::Infallible;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::etcd::{Entry, Etcd, LeaseId};
use super::{key, map, spawn};
use crate::store;
use crate::volume::lease::{Arbiter, Duty, Grant};
use crate::volume::{Error, Result, Volume};

/// How long a holder may be silent before its duty is free.
const LIFETIME: Duration = Duration::from_secs(10);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// The least time between two attempts at one duty, however often the caller asks.
const ASK_EVERY: Duration = Duration::from_secs(1);
/// A duty that was taken, or that etcd could not speak of, must stay free for this long. If etcd
/// has merely lost its data, the holder has its key back by then.
const CONFIRM_FREE: Duration = Duration::from_secs(5);
/// Of the mark that a waiting repairer leaves for one of a lower rank.
const WANT_LIFETIME: Duration = Duration::from_secs(4);

const WRITER_KEY: &str = "writer";

pub(super) fn has_writer(etcd: &Etcd, volume: &Volume) -> store::Result<bool> {
    Ok(etcd.get(&key(volume, WRITER_KEY))?.is_some())
}

/// The value of a duty's key.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
struct Holder {
    host: String,
    pid: u32,
    /// One volume directory during one boot of one machine.
    place: String,
    rank: u8,
}

impl Holder {
    fn of(entry: &Entry) -> Self {
        serde_json::from_slice(&entry.value).unwrap_or_default()
    }
}

pub(super) struct Election {
    etcd: Arc<Etcd>,
    prefix: String,
    own: Holder,
    writer: Mutex<Waiting>,
    repairer: Mutex<Waiting>,
}

/// What is remembered between attempts at one duty.
#[derive(Default)]
struct Waiting {
    asked: Option<Instant>,
    /// When the writer's duty was last seen taken, or could not be seen.
    doubted: Option<Instant>,
    want: Option<LeaseId>,
    holder: Option<Holder>,
}

impl Election {
    pub(super) fn new(etcd: Arc<Etcd>, volume: &Volume) -> Result<Self> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
        let boot = boot.unwrap_or_else(|_| fastrand::u64(..).to_string());
        let dir = volume.dir.metadata().map_err(Error::io("open", &volume.dir))?;
        let own = Holder {
            host: rustix::system::uname().nodename().to_string_lossy().into(),
            pid: std::process::id(),
            place: format!("{}/{}/{}", boot.trim(), dir.dev(), dir.ino()),
            rank: 0,
        };
        let (writer, repairer) = Default::default();
        Ok(Self { etcd, prefix: key(volume, ""), own, writer, repairer })
    }

    fn waiting(&self, duty: Duty) -> &Mutex<Waiting> {
        if duty == Duty::Writer { &self.writer } else { &self.repairer }
    }

    /// One attempt. Whether the claim now has the duty.
    fn attempt(&self, claim: &mut Claim, waiting: &mut Waiting) -> store::Result<bool> {
        let entry = self.etcd.get(&claim.key)?;
        // An etcd with no map may just have lost its data, and a live writer's key with it.
        if claim.duty == Duty::Writer
            && entry.is_none()
            && waiting.doubted.is_none()
            && self.etcd.get(&format!("{}{}", self.prefix, map::KEY))?.is_none()
        {
            waiting.doubted = Some(Instant::now());
        }
        // This process has the duty in its own place, so an earlier holder from there is dead.
        waiting.holder = entry.as_ref().map(Holder::of).filter(|it| it.place != self.own.place);
        match (&waiting.holder, claim.duty) {
            (Some(_), Duty::Writer) => waiting.doubted = Some(Instant::now()),
            (Some(holder), _) if holder.rank < claim.own.rank => claim.want(&mut waiting.want)?,
            (Some(_), _) => {}
            (None, _) if waiting.doubted.is_some_and(|at| at.elapsed() < CONFIRM_FREE) => {}
            (None, _) => return Ok(!claim.is_outranked()? && claim.take(entry.as_ref())?),
        }
        Ok(false)
    }
}

impl Arbiter for Election {
    fn try_take(&self, duty: Duty) -> Result<Option<Box<dyn Grant>>> {
        let mut waiting = self.waiting(duty).lock();
        if waiting.asked.is_some_and(|at| at.elapsed() < ASK_EVERY) {
            return Ok(None);
        }
        let mut claim = Claim::new(self, duty);
        let outcome = self.attempt(&mut claim, &mut waiting);
        waiting.asked = Some(Instant::now());
        match outcome {
            Ok(true) => {}
            Ok(false) => return Ok(None),
            Err(error) if duty == Duty::Writer => {
                waiting.doubted = Some(Instant::now());
                return Err(Error::Refused(format!(
                    "{error}; without etcd a mount cannot tell whether another is running, so \
                     start etcd, or take the `etcd` line out of rackfs.toml if you know that none is"
                )));
            }
            // A repair done twice does no harm, and one that is not done may.
            Err(error) => claim.note_outage(Some(error)),
        }
        std::mem::take(&mut *waiting).want.inspect(|&lease| self.etcd.revoke(lease));
        let (stands, (running, stopped)) = (claim.stands.clone(), crossbeam_channel::bounded(0));
        let keeper = spawn("lease", move || {
            while stopped.recv_timeout(RENEW_EVERY) == Err(RecvTimeoutError::Timeout) {
                claim.keep();
            }
        })?;
        Ok(Some(Box::new(Held { stands, keeper: Some((running, keeper)) })))
    }

    fn holder(&self, duty: Duty) -> Option<String> {
        let holder = self.waiting(duty).lock().holder.clone()?;
        Some(format!("process {} on {}", holder.pid, holder.host.escape_debug()))
    }
}

/// This process's hold on a duty's key. Dropping it frees the key.
struct Claim {
    etcd: Arc<Etcd>,
    duty: Duty,
    key: String,
    own: Holder,
    lease: Option<LeaseId>,
    stands: Arc<AtomicBool>,
    is_in_outage: bool,
}

impl Claim {
    fn new(election: &Election, duty: Duty) -> Self {
        let (name, rank) = match duty {
            Duty::Writer => (WRITER_KEY, 0),
            Duty::Repairer(rank) => ("repairer", rank as u8),
        };
        Self {
            etcd: election.etcd.clone(),
            duty,
            key: format!("{}{name}", election.prefix),
            own: Holder { rank, ..election.own.clone() },
            lease: None,
            stands: Arc::new(true.into()),
            is_in_outage: false,
        }
    }

    /// Puts this process in the key, if it is still as it was `seen`.
    fn take(&mut self, seen: Option<&Entry>) -> store::Result<bool> {
        let lease = *self.lease.insert(self.etcd.grant(LIFETIME)?);
        let value = serde_json::json!(self.own).to_string();
        // A member may have carried out the swap and then failed, so that another refused it.
        Ok(self.etcd.swap(&self.key, seen, &value, Some(lease))?
            || self.etcd.get(&self.key)?.is_some_and(|entry| entry.lease == lease))
    }

    /// Leaves a mark for as long as this is called every second or so.
    fn want(&self, mark: &mut Option<LeaseId>) -> store::Result<()> {
        if mark.map(|lease| self.etcd.renew(lease)).transpose()? != Some(true) {
            let lease = self.etcd.grant(WANT_LIFETIME)?;
            let key = format!("{}/wanted/{}/{:016x}", self.key, self.own.rank, fastrand::u64(..));
            self.etcd.swap(&key, None, "", Some(lease))?;
            *mark = Some(lease);
        }
        Ok(())
    }

    fn is_outranked(&self) -> store::Result<bool> {
        // Ranks are single digits, and `:` follows the digits.
        let marks = |rank: &dyn std::fmt::Display| format!("{}/wanted/{rank}", self.key);
        Ok(self.duty != Duty::Writer
            && self.etcd.first_in(&marks(&(self.own.rank + 1)), &marks(&':'))?.is_some())
    }

    fn keep(&mut self) {
        // Once lost it stays lost: a writer that was replaced must not shut out the next one.
        if self.stands.load(Ordering::Relaxed) || self.lease.is_some() {
            let outcome = self.renew();
            if outcome == Ok(false) {
                self.stands.store(false, Ordering::Relaxed);
            }
            self.note_outage(outcome.err());
        }
    }

    /// Whether the duty still stands.
    fn renew(&mut self) -> store::Result<bool> {
        let is_alive = self.lease.map(|lease| self.etcd.renew(lease)).transpose()? == Some(true);
        let entry = self.etcd.get(&self.key)?;
        if !is_alive || entry.as_ref().is_none_or(|entry| Some(entry.lease) != self.lease) {
            let is_free = entry.as_ref().is_none_or(|it| Holder::of(it).place == self.own.place);
            if !(is_free && self.take(entry.as_ref())?) {
                self.lease = None;
                return Ok(false);
            }
        }
        Ok(!self.is_outranked()?)
    }

    fn note_outage(&mut self, error: Option<store::Error>) {
        match (std::mem::replace(&mut self.is_in_outage, error.is_some()), error) {
            (false, Some(error)) => tracing::warn!("{error}; carrying on without it"),
            (true, None) => tracing::info!("etcd answers again"),
            _ => {}
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.lease.filter(|_| !self.is_in_outage).inspect(|&lease| self.etcd.revoke(lease));
    }
}

struct Held {
    stands: Arc<AtomicBool>,
    /// The thread that renews the lease, and gives it back when the channel closes.
    keeper: Option<(Sender<Infallible>, JoinHandle<()>)>,
}

impl Grant for Held {
    fn stands(&self) -> bool {
        self.stands.load(Ordering::Relaxed)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // The process may be about to end, and the next holder should not wait out the lease.
        if let Some((running, keeper)) = self.keeper.take() {
            drop(running);
            let _ = keeper.join();
        }
    }
}
