//! What a repairer shows to other threads, and how they stop it.

use std::ops::AddAssign;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::{Health, Options, ScrubRecord, now_seconds};

/// Running work renews its note every second or so. One this old is from a repairer that died.
pub(super) const STALE_AFTER_SECONDS: u64 = 30;

/// Block payload, as the relayers counted it, but for `conventional_bytes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Work {
    pub(crate) restored_bytes: u64,
    pub(crate) restored_blocks: u64,
    pub(crate) cross_rack_bytes: u64,
    pub(crate) disk_read_bytes: u64,
    /// What the conventional plan would move between racks for the same blocks.
    pub(crate) conventional_bytes: u64,
    pub(crate) checked_bytes: u64,
    pub(crate) corrupt_blocks: u64,
}

impl AddAssign for Work {
    fn add_assign(&mut self, other: Self) {
        let add = |sum: &mut u64, more: u64| *sum = sum.saturating_add(more);
        add(&mut self.restored_bytes, other.restored_bytes);
        add(&mut self.restored_blocks, other.restored_blocks);
        add(&mut self.cross_rack_bytes, other.cross_rack_bytes);
        add(&mut self.disk_read_bytes, other.disk_read_bytes);
        add(&mut self.conventional_bytes, other.conventional_bytes);
        add(&mut self.checked_bytes, other.checked_bytes);
        add(&mut self.corrupt_blocks, other.corrupt_blocks);
    }
}

/// One repair, from the first block that it rebuilds until there is none left that it can.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    pub(crate) work: Work,
    pub(crate) remaining_bytes: u64,
    /// Of restored bytes, lately.
    pub(crate) bytes_per_second: f64,
    pub(crate) seconds: f64,
    /// In seconds since 1970.
    pub(crate) updated_at: u64,
    /// Its repairer meant to go on.
    pub(crate) is_open: bool,
}

impl Progress {
    pub(crate) fn is_running(&self) -> bool {
        self.is_open && now_seconds().saturating_sub(self.updated_at) < STALE_AFTER_SECONDS
    }

    /// Whether this repair was interrupted, and one with so many bytes left is the rest of it.
    pub(super) fn goes_on_with(&self, remaining_bytes: u64) -> bool {
        let whole = self.work.restored_bytes.saturating_add(self.remaining_bytes);
        self.remaining_bytes > 0 && remaining_bytes < whole
    }

    /// From 0 to 1.
    pub(crate) fn fraction_done(&self) -> f64 {
        let done = self.work.restored_bytes as f64;
        done / (done + self.remaining_bytes as f64).max(1.0)
    }

    pub(crate) fn seconds_left(&self) -> Option<f64> {
        let is_known = self.is_running() && self.bytes_per_second > 0.0;
        is_known.then(|| self.remaining_bytes as f64 / self.bytes_per_second)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    pub(crate) health: Option<Health>,
    /// The volume is not healthy, and a rack that may be rebooting does not explain it.
    pub(crate) alarm: bool,
    /// All that this repairer has done.
    pub(crate) total: Work,
    pub(crate) repair: Option<Progress>,
    pub(crate) scrub: Option<ScrubRecord>,
    /// When the repairer last got something done, if only a survey.
    pub(crate) active_at: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Monitor {
    snapshot: Mutex<Snapshot>,
    new_options: Mutex<Option<Options>>,
    is_stopped: Mutex<bool>,
    stopping: Condvar,
}

impl Monitor {
    pub(crate) fn snapshot(&self) -> Snapshot {
        self.snapshot.lock().clone()
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Snapshot) -> T) -> T {
        let mut snapshot = self.snapshot.lock();
        snapshot.active_at = Some(Instant::now());
        change(&mut snapshot)
    }

    /// The repairer takes them up within about a second.
    pub(crate) fn set_options(&self, options: Options) {
        *self.new_options.lock() = Some(options);
    }

    pub(super) fn take_options(&self) -> Option<Options> {
        self.new_options.lock().take()
    }

    /// Makes the repairer return after the batches that it has started.
    pub(crate) fn stop(&self) {
        *self.is_stopped.lock() = true;
        self.stopping.notify_all();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        *self.is_stopped.lock()
    }

    /// Sleeps, unless stopped. False if stopped.
    pub(super) fn pause(&self, duration: Duration) -> bool {
        let mut is_stopped = self.is_stopped.lock();
        if !duration.is_zero() {
            self.stopping.wait_while_for(&mut is_stopped, |is_stopped| !*is_stopped, duration);
        }
        !*is_stopped
    }
}
