//! The threads that run a filesystem's background steps.
//!
//! Commits have a thread to themselves, so that slow compaction or cleaning never delays one. A
//! step that fails is tried again a second later, and logged only when its error changes.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::{Filesystem, Pace, Result};

const TICK: Duration = Duration::from_secs(1);
const FETCH_THREADS: usize = 4;
/// The volume is quiet once this long has passed with fewer changes than this.
const QUIET_TIME: Duration = Duration::from_secs(2);
const QUIET_BYTES: u64 = 1 << 20;
/// Space is urgent below this fraction of the live bytes, or these bytes if that is less.
const URGENT_DIVISOR: u64 = 10;
const URGENT_BYTES: u64 = 4 << 30;
const RETRY_UNREADABLE: Duration = Duration::from_secs(600);

pub(super) struct Threads {
    /// Dropped to stop them.
    running: Sender<Infallible>,
    handles: Vec<JoinHandle<()>>,
}

impl Filesystem {
    /// Starts committing, reclaiming and reading ahead. The threads run until `close`.
    pub fn start_background(self: &Arc<Self>) -> std::io::Result<()> {
        let (running, stopped) = crossbeam_channel::bounded(0);
        let mut slot = self.threads.lock();
        let handles = &mut slot.insert(Threads { running, handles: Vec::new() }).handles;

        handles.push(self.repeat("commit", &stopped, |fs| {
            fs.prefetch.tick();
            fs.commit_if_dirty().map(|()| false)
        })?);
        handles.push(self.repeat("maintain", &stopped, |fs| Ok(fs.stripes.maintain()?))?);
        let (mut pacer, mut retried) = (Pacer::new(), Instant::now());
        handles.push(self.repeat("reclaim", &stopped, move |fs| {
            if retried.elapsed() > RETRY_UNREADABLE {
                fs.compaction.lock().retry_unreadable();
                retried = Instant::now();
            }
            let pace = pacer.pace(fs);
            let reclaimed = fs.reclaim_step(pace);
            // Compaction has little room then, and goes on as fast as the racks give it back.
            if pace == Pace::Urgent && fs.give_back()? {
                return Ok(true);
            }
            // Otherwise only compaction is worth going on with at once: each step may commit, and a
            // volume that is being written always has another stripe to free.
            Ok(reclaimed? && fs.is_compacting())
        })?);

        let jobs = self.prefetch.start();
        for _ in 0..FETCH_THREADS {
            let (fs, jobs) = (self.clone(), jobs.clone());
            let fetch = move || jobs.iter().for_each(|span| fs.fetch(span));
            handles.push(Builder::new().name("prefetch".into()).spawn(fetch)?);
        }
        Ok(())
    }

    pub(super) fn stop_background(&self) {
        let Some(Threads { running, handles }) = self.threads.lock().take() else { return };
        drop(running);
        self.prefetch.stop();
        for handle in handles {
            if handle.join().is_err() {
                tracing::error!("a background thread panicked; please report this as a bug");
            }
        }
    }

    /// Runs `step` every tick, and again at once while it returns true.
    fn repeat(
        self: &Arc<Self>,
        name: &'static str,
        stopped: &Receiver<Infallible>,
        mut step: impl FnMut(&Filesystem) -> Result<bool> + Send + 'static,
    ) -> std::io::Result<JoinHandle<()>> {
        let (fs, stopped) = (self.clone(), stopped.clone());
        Builder::new().name(name.into()).spawn(move || {
            let (mut next, mut last_failure) = (Instant::now(), None);
            while let Err(RecvTimeoutError::Timeout) = stopped.recv_deadline(next) {
                let started = Instant::now();
                let result = step(&fs);
                next = if matches!(result, Ok(true)) { started } else { started + TICK };
                let failure = result.err().map(|error| error.to_string());
                match &failure {
                    _ if failure == last_failure => {}
                    Some(error) => tracing::warn!("{name} failed and will be tried again: {error}"),
                    None => tracing::info!("{name} works again"),
                }
                last_failure = failure;
            }
        })
    }
}

/// Watches how much programs write.
struct Pacer {
    since: Instant,
    activity_bytes: u64,
    was_quiet: bool,
}

impl Pacer {
    fn new() -> Pacer {
        Pacer { since: Instant::now(), activity_bytes: 0, was_quiet: false }
    }

    fn pace(&mut self, fs: &Filesystem) -> Pace {
        let activity_bytes = fs.activity_bytes.load(Relaxed);
        let is_quiet = activity_bytes - self.activity_bytes < QUIET_BYTES;
        if !is_quiet || self.since.elapsed() >= QUIET_TIME {
            *self = Pacer { since: Instant::now(), activity_bytes, was_quiet: is_quiet };
        }
        let totals = fs.namespace.read().usage().totals();
        let is_short = !fs.has_room((totals.live_bytes / URGENT_DIVISOR).clamp(1, URGENT_BYTES));
        // While programs write, waiting lets more die, and there is time until waste exceeds room.
        let can_wait = !self.was_quiet && fs.has_room(totals.waste_bytes.max(1));
        match (!is_short || can_wait, self.was_quiet) {
            (false, _) => Pace::Urgent,
            (true, true) => Pace::Quiet,
            (true, false) => Pace::Busy,
        }
    }
}
