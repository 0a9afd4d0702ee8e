//! Rebuilding blocks, in waves of batches. The relayers do the work, and count its traffic.

use std::time::{Duration, Instant};

use super::detours::rebuild_here;
use super::order::{Batch, Pattern, Queue};
use super::pace::Urgency;
use super::{Activity, Census, Notes, Progress, Repairer, Work, now_seconds};
use crate::code::{Method, NodeSet};
use crate::rack::Rebuilt;
use crate::store::{Result, StripeSet};

/// Work that follows a repair this soon, such as stripes written during it, is part of it.
const SAME_EPISODE_WITHIN: Duration = Duration::from_secs(5);
/// The speed that the time left rests on is averaged over about this many seconds.
const SMOOTHING_SECONDS: f64 = 5.0;

/// The repair that is running, or that ran last.
pub(super) struct Episode {
    progress: Progress,
    began: Instant,
    measured_at: Instant,
    measured_bytes: u64,
}

/// How a slice of rebuilding ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Slice {
    /// With stripes that it had no time for.
    Unfinished,
    Finished,
}

impl Repairer {
    /// Rebuilds the `patterns`, each of which has k holders or more, for one slice of time.
    pub(super) fn rebuild(&mut self, census: &Census, patterns: &[(Pattern, StripeSet)]) -> Slice {
        let lengths = |wanted: &StripeSet| self.racks.lengths(&census.inventories, wanted);
        let mut queue = Queue::new(self.racks.layout(), patterns, lengths);
        self.pace.rate = Notes(&self.racks).rate(Activity::Repair, &self.options);
        self.open_episode(queue.remaining_bytes());
        let (end, mut is_current) = (self.end_of_slice(), true);
        while is_current && !queue.is_empty() && self.await_turn(&self.pace, end) {
            is_current = self.run_wave(&mut queue, patterns);
        }
        self.publish_progress(true);
        if queue.is_done() { Slice::Finished } else { Slice::Unfinished }
    }

    /// False if a failure has shown that the census is out of date.
    fn run_wave(&mut self, queue: &mut Queue, patterns: &[(Pattern, StripeSet)]) -> bool {
        let (count, bytes) = self.pace.wave_size(self.options.workers, self.foreground.is_busy());
        let (began, before) = (Instant::now(), queue.remaining_bytes());
        let batches = std::iter::from_fn(|| queue.next_batch(bytes)).take(count);
        let jobs: Vec<_> = batches.map(|batch| (self.helpers(batch.pattern), batch)).collect();
        let data = self.racks.layout().data();
        let is_critical = jobs.iter().any(|(_, batch)| batch.pattern.holders.len() == data);

        let (racks, method) = (self.racks.clone(), self.options.method);
        let outcomes = self.racks.pool().map(jobs, move |(helpers, batch)| {
            if helpers.len() < data {
                return (Ok(rebuild_here(&racks, &batch)), helpers, batch);
            }
            let stripes = batch.stripes.iter().map(|(stripe, _)| *stripe).collect();
            (racks.repair(stripes, batch.pattern.lost, helpers, method), helpers, batch)
        });
        let took = began.elapsed();
        let mut is_current = true;
        for (outcome, helpers, batch) in outcomes {
            is_current &= self.conclude(&batch, helpers, outcome, patterns);
        }
        let urgency = if is_critical { Urgency::Critical } else { Urgency::Normal };
        let yielding = self.has_company().then_some(urgency);
        self.pace.charge((began, took), before - queue.remaining_bytes(), yielding);
        self.show_remaining(queue.remaining_bytes());
        is_current
    }

    /// Fewer than k if broken links leave the relays too few.
    pub(super) fn helpers(&self, pattern: Pattern) -> NodeSet {
        let all = self.detours.within_reach(&self.racks.view(), pattern.lost, pattern.holders);
        let trusted = all - self.setbacks.distrusted;
        let prompt = trusted - self.racks.view().lagging(|disk| disk.reads_slowly || disk.is_hung);
        let is_enough = |helpers: &NodeSet| helpers.len() >= self.racks.layout().data();
        [prompt, trusted].into_iter().find(is_enough).unwrap_or(all)
    }

    fn conclude(
        &mut self,
        batch: &Batch,
        helpers: NodeSet,
        outcome: Result<Rebuilt>,
        patterns: &[(Pattern, StripeSet)],
    ) -> bool {
        let lost = batch.pattern.lost;
        match outcome {
            Ok(rebuilt) => {
                self.count(batch, helpers, &rebuilt);
                let Some((_, error)) = rebuilt.failed.first() else { return true };
                !self.finds_detour(lost, helpers, error)
                    && self.rescue(batch, helpers, rebuilt.failed)
            }
            Err(error) if self.finds_detour(lost, helpers, &error) => false,
            // It is about the racks, so the other batches of the pattern would fare no better.
            Err(error) => {
                let all = patterns.iter().find(|(pattern, _)| *pattern == batch.pattern);
                let all = all.map(|(_, stripes)| stripes.clone()).unwrap_or_default();
                self.setbacks.set_aside(batch.pattern, all, error);
                false
            }
        }
    }

    /// Adds a job's outcome to the totals. With fewer than k `helpers`, this process did the job.
    pub(super) fn count(&mut self, batch: &Batch, helpers: NodeSet, rebuilt: &Rebuilt) {
        let (lost, traffic) = (batch.pattern.lost, rebuilt.traffic);
        let failed: StripeSet = rebuilt.failed.iter().map(|(stripe, _)| stripe.0).collect();
        let restored = || batch.stripes.iter().filter(|(stripe, _)| !failed.contains(stripe.0));
        let block_bytes: u64 = restored().map(|(_, block_len)| block_len).sum();
        let plan = |method| self.racks.codec().plan(lost, helpers, method).ok();
        let conventional = plan(Method::Conventional).map_or(0.0, |plan| plan.cross_rack_blocks());

        // A displaced helper is read through its rack's front door, like a user's read.
        let (layout, view) = (self.racks.layout(), self.racks.view());
        let displaced = plan(self.options.method).map_or(0, |plan| {
            let homes = view.homes.iter().flatten().map(|home| (home.report.node, home.rack));
            let away = homes.filter(|&(node, rack)| rack != layout.rack_of(node));
            away.filter(|&(node, _)| plan.reads(layout.rack_of(node)).contains(node)).count()
        });
        self.foreground.own_bytes += displaced as u64 * block_bytes;
        let mut conventional_bytes = (conventional * block_bytes as f64).round() as u64;
        if helpers.len() < layout.data() {
            self.foreground.own_bytes += traffic.cross_rack_bytes;
            conventional_bytes = traffic.cross_rack_bytes;
        }
        self.add_work(Work {
            restored_bytes: traffic.restored_bytes,
            restored_blocks: (restored().count() * lost.len()) as u64,
            cross_rack_bytes: traffic.cross_rack_bytes,
            disk_read_bytes: traffic.disk_read_bytes,
            conventional_bytes,
            ..Work::default()
        });
    }

    pub(super) fn add_work(&mut self, work: Work) {
        self.monitor.update(|now| now.total += work);
        if let Some(episode) = self.episode.as_mut().filter(|episode| episode.progress.is_open) {
            episode.progress.work += work;
        }
    }

    fn open_episode(&mut self, remaining_bytes: u64) {
        let goes_on = |episode: &Episode| {
            episode.progress.is_open || episode.measured_at.elapsed() < SAME_EPISODE_WITHIN
        };
        let now = Instant::now();
        let fresh = || {
            tracing::info!("rebuilding {}", indicatif::HumanBytes(remaining_bytes));
            let earlier = Notes(&self.racks).progress();
            let progress =
                earlier.filter(|it| it.goes_on_with(remaining_bytes)).unwrap_or_default();
            let spent = Duration::try_from_secs_f64(progress.seconds).unwrap_or_default();
            Episode {
                progress: Progress { is_open: false, ..progress },
                began: now.checked_sub(spent).unwrap_or(now),
                measured_at: now,
                measured_bytes: progress.work.restored_bytes,
            }
        };
        let mut episode = self.episode.take().filter(goes_on).unwrap_or_else(fresh);
        let was_open = std::mem::replace(&mut episode.progress.is_open, true);
        episode.progress.updated_at = now_seconds();
        self.episode = Some(episode);
        self.show_remaining(remaining_bytes);
        if let Some(episode) = self.episode.as_ref().filter(|_| !was_open) {
            Notes(&self.racks).set_progress(&episode.progress);
        }
    }

    fn show_remaining(&mut self, bytes: u64) {
        if let Some(episode) = &mut self.episode {
            episode.progress.remaining_bytes = bytes;
            self.monitor.update(|now| now.repair = Some(episode.progress));
        }
    }

    /// Says that no more is being rebuilt, because all is done or the repairer stops.
    pub(super) fn close_episode(&mut self, is_done: bool) {
        if !self.episode.as_ref().is_some_and(|episode| episode.progress.is_open) {
            return;
        }
        if is_done {
            self.show_remaining(0);
        }
        if let Some(Progress { work, seconds, .. }) = self.publish_progress(false)
            && work.restored_bytes > 0
        {
            let [restored, crossed] =
                [work.restored_bytes, work.cross_rack_bytes].map(indicatif::HumanBytes);
            tracing::info!("restored {restored} in {seconds:.1} s, with {crossed} between racks");
        }
    }

    fn publish_progress(&mut self, is_open: bool) -> Option<Progress> {
        let Episode { progress, began, measured_at, measured_bytes } = self.episode.as_mut()?;
        let seconds = std::mem::replace(measured_at, Instant::now()).elapsed().as_secs_f64();
        let restored = progress.work.restored_bytes;
        let speed = (restored - std::mem::replace(measured_bytes, restored)) as f64 / seconds;
        progress.seconds = began.elapsed().as_secs_f64();
        if speed.is_finite() {
            let weight = (seconds / progress.seconds.min(SMOOTHING_SECONDS)).min(1.0);
            progress.bytes_per_second += (speed - progress.bytes_per_second) * weight;
        }
        (progress.is_open, progress.updated_at) = (is_open, now_seconds());
        self.monitor.update(|now| now.repair = Some(*progress));
        Notes(&self.racks).set_progress(progress);
        Some(*progress)
    }
}
