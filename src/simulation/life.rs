//! One volume's life: mounts that each end in a power cut, with nodes lost between them.

use std::sync::Arc;

use fastrand::Rng;

use crate::code::{Family, Layout, NodeSet};
use crate::fs::testing::{self, Model, Operation, Snapshot};
use crate::fs::{self, Filesystem, Pace};
use crate::repair::{self, Repairer, State, Writer};
use crate::stripe::Stripes;
use crate::stripe::testing::Sim;

const MOUNTS: usize = 4;
const MAX_STEPS: usize = 120;

/// What broke a promise.
type Verdict<T = ()> = Result<T, String>;

/// What the volume may be doing when the power fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Activity {
    Operation,
    Commit,
    Checkpoint,
    Compaction,
    Freeing,
    Repair,
    Recovery,
    Unmount,
}

impl Activity {
    pub(super) const ALL: [Self; 8] = [
        Self::Operation,
        Self::Commit,
        Self::Checkpoint,
        Self::Compaction,
        Self::Freeing,
        Self::Repair,
        Self::Recovery,
        Self::Unmount,
    ];
}

struct Mount {
    stripes: Arc<Stripes>,
    fs: Arc<Filesystem>,
}

pub(super) struct Life {
    rng: Rng,
    sim: Sim,
    /// The states that a crash may leave: the last that was acknowledged, and each one since.
    states: Vec<Model>,
    /// The nodes that may lack blocks through no fault of rackfs, until a repair has finished.
    behind: NodeSet,
    away: NodeSet,
    cuts: Vec<Activity>,
}

impl Life {
    pub(super) fn new(seed: u64, skipped_syncs: Option<&'static str>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let layout = match rng.u8(..10) {
            0 => Layout::new(3, 3, 5, None).unwrap(),
            1 => Layout::new(3, 2, 2, None).unwrap(),
            2 => Layout::new(5, 3, 11, Some(Family::Layered)).unwrap(),
            _ => Layout::default(),
        };
        let sim = Sim::with(seed, layout, 128 << 20);
        sim.disk.faults(|faults| faults.skipped_syncs = skipped_syncs);
        let none = NodeSet::EMPTY;
        Self {
            rng,
            sim,
            states: vec![Model::default()],
            behind: none,
            away: none,
            cuts: Vec::new(),
        }
    }

    /// Returns what was going on at each power cut.
    pub(super) fn run(mut self) -> Verdict<Vec<Activity>> {
        for mount in 0..MOUNTS {
            self.one_mount().map_err(|why| format!("mount {mount}: {why}"))?;
        }
        self.converge().map_err(|why| format!("at the end: {why}"))?;
        Ok(self.cuts)
    }

    fn one_mount(&mut self) -> Verdict {
        self.break_disks();
        if self.rng.u8(..4) == 0 {
            self.attempt(Activity::Repair, 0.5, |life| life.repair(Writer::Absent));
        }
        if self.sim.disk.has_power() {
            let opened = self.attempt(Activity::Recovery, 0.2, |life| open(&life.sim));
            match opened {
                Ok(mount) if self.sim.disk.has_power() => self.work(&mount)?,
                Err(error) if self.sim.disk.has_power() => return Err(format!("mount: {error}")),
                _ => {}
            }
        }
        self.sim.disk.faults(|faults| faults.flaky.clear());
        // Killing the process leaves unsynced writes for a later cut to lose.
        if self.rng.u8(..4) == 0 {
            self.sim.restart()
        } else {
            self.sim.power_cut()
        }
        self.check_with_nodes_lost()?;
        for _ in 0..self.rng.usize(..=self.spare_nodes()) {
            self.lose_node();
        }
        Ok(())
    }

    /// Makes a few nodes' writes and syncs fail often, or now and then those of all nodes.
    fn break_disks(&mut self) {
        let all = self.sim.layout.all_nodes();
        let (flaky, rate) = match self.rng.u8(..8) {
            0 => (all, 0.05),
            1 | 2 if self.spare_nodes() > 0 => (self.pick(all, 1), 0.3),
            _ => (NodeSet::EMPTY, 0.0),
        };
        self.behind |= flaky;
        let paths = flaky.iter().map(|node| self.sim.node_path(node)).collect();
        self.sim.disk.faults(|faults| (faults.flaky, faults.failure_rate) = (paths, rate));
    }

    fn pick(&mut self, nodes: NodeSet, count: usize) -> NodeSet {
        self.rng.choose_multiple(nodes.iter(), count).into_iter().collect()
    }

    /// How many more nodes the volume promises to survive the loss of.
    fn spare_nodes(&self) -> usize {
        (self.sim.layout.nodes() - self.sim.layout.data()).saturating_sub(self.behind.len())
    }

    /// Deletes a node, or moves it aside so that it can come back with old contents.
    fn lose_node(&mut self) {
        let node = self.rng.usize(..self.sim.layout.nodes());
        if self.spare_nodes() > 0 {
            self.behind.insert(node);
            if self.rng.bool() && !self.away.contains(node) {
                self.away.insert(node);
                self.sim.take_away(node);
            } else {
                self.sim.delete_node(node);
            }
        }
    }

    fn return_node(&mut self) {
        for node in self.pick(self.away, 1).iter() {
            // Its old contents replace whatever was made in its place, which is a loss like any.
            let behind = self.behind | [node].into_iter().collect();
            if behind.len() <= self.sim.layout.nodes() - self.sim.layout.data() {
                self.behind.insert(node);
                self.away.remove(node);
                self.sim.bring_back(node);
            }
        }
    }

    /// Does something, and at the given odds has the power fail part of the way through.
    fn attempt<T>(
        &mut self,
        activity: Activity,
        odds: f64,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let longest = 4 << self.rng.u32(2..7);
        let changes = (self.rng.f64() < odds).then(|| self.rng.u64(1..longest));
        self.sim.disk.faults(|faults| faults.changes_until_cut = changes);
        let outcome = work(self);
        if self.sim.disk.has_power() {
            self.sim.disk.faults(|faults| faults.changes_until_cut = None);
        } else {
            self.cuts.push(activity);
        }
        outcome
    }

    fn work(&mut self, mount: &Mount) -> Verdict {
        let found = self.recognise(&mount.fs)?;
        // A read-only mount records nothing, so a later one may still find another of the states.
        if mount.fs.writable().is_err() {
            self.attempt(Activity::Repair, 0.3, |life| life.repair(Writer::Running));
            if self.sim.disk.has_power() {
                let _ = self.attempt(Activity::Recovery, 0.3, |_| mount.stripes.maintain());
            }
            if mount.fs.writable().is_err() {
                return Ok(());
            }
        }
        self.states = vec![found];
        for _ in 0..self.rng.usize(..MAX_STEPS) {
            if !self.sim.disk.has_power() {
                return Ok(());
            }
            self.step(mount)?;
        }
        if self.sim.disk.has_power() && self.rng.bool() {
            let closed = self.attempt(Activity::Unmount, 0.7, |_| mount.fs.close());
            self.acknowledge(closed.is_ok());
        }
        Ok(())
    }

    fn step(&mut self, Mount { stripes, fs }: &Mount) -> Verdict {
        match self.rng.u8(..100) {
            0..12 => {
                let committed = self.attempt(Activity::Commit, 0.1, |_| fs.commit());
                self.acknowledge(committed.is_ok());
            }
            12..16 => drop(self.attempt(Activity::Checkpoint, 0.15, |_| fs.checkpoint())),
            16..19 => drop(self.attempt(Activity::Checkpoint, 0.15, |_| fs.checkpoint_step())),
            19..24 => drop(self.attempt(Activity::Compaction, 0.2, |_| {
                fs.compact_step(Pace::Quiet)?;
                fs.release_dead_stripes()
            })),
            24..31 => drop(self.attempt(Activity::Freeing, 0.1, |_| {
                fs.release_dead_stripes()?;
                Ok::<_, fs::Error>(stripes.maintain()? && stripes.maintain()?)
            })),
            31..33 => self.attempt(Activity::Repair, 0.3, |life| {
                let committed = fs.commit();
                life.acknowledge(committed.is_ok());
                if committed.is_ok() {
                    life.repair(Writer::Running);
                }
            }),
            33 => self.lose_node(),
            34 => self.return_node(),
            _ => return self.attempt(Activity::Operation, 0.02, |life| life.operate(fs)),
        }
        Ok(())
    }

    fn acknowledge(&mut self, succeeded: bool) {
        if succeeded {
            self.states.drain(..self.states.len() - 1);
        }
    }

    fn operate(&mut self, fs: &Filesystem) -> Verdict {
        let mut model = self.states[self.states.len() - 1].clone();
        let operation = Operation::random(&mut self.rng, &model);
        let got = operation.run(fs);
        // A change may be refused for want of nodes, and has no effect then. A read may not.
        let is_read = matches!(operation, Operation::Read { .. });
        if matches!(got, Err(fs::Error::Stripe(_))) && !(is_read && self.sim.disk.has_power()) {
            return Ok(());
        }
        let [got, expected] = [got, model.apply(&operation)].map(|r| r.map_err(|e| e.to_string()));
        self.states.push(model);
        if got == expected { Ok(()) } else { Err(format!("{operation:?} gave {:?}", got.err())) }
    }

    /// Heals what it can. Only a volume that the repairer calls healthy has its spare nodes back.
    fn repair(&mut self, writer: Writer) {
        let outcome = Repairer::new(self.sim.racks(), repair::Options::default(), writer).heal();
        let mut flaky = Vec::new();
        self.sim.disk.faults(|faults| flaky.clone_from(&faults.flaky));
        if outcome.is_ok_and(|outcome| outcome.health.state == State::Healthy) {
            let nodes = self.sim.layout.all_nodes().iter();
            self.behind = nodes.filter(|&node| flaky.contains(&self.sim.node_path(node))).collect();
        }
    }

    /// The allowed state that the filesystem is in, reading every byte of it.
    fn recognise(&self, fs: &Filesystem) -> Verdict<Model> {
        let snapshot = Snapshot::of(fs).map_err(|error| format!("reading: {error}"))?;
        let mut found = self.states.iter().rev().filter(|state| state.snapshot() == snapshot);
        // Files that were made and removed again leave the same tree, and another next number.
        let next = fs.next_ino();
        let mut model = found.find(|state| state.next_ino() == next).cloned().ok_or_else(|| {
            format!("the files are in none of the {} states allowed", self.states.len())
        })?;
        model.remount();
        Ok(model)
    }

    /// On a copy of the disk, takes away as many nodes as the volume promises to survive.
    fn check_with_nodes_lost(&mut self) -> Verdict {
        let copy = self.sim.fork();
        let mut lost = self.pick(copy.layout.all_nodes() - self.behind, self.spare_nodes());
        if self.behind.len() <= copy.layout.nodes() - copy.layout.data() && self.rng.bool() {
            lost |= self.behind;
        }
        lost.iter().for_each(|node| copy.delete_node(node));
        let checked = open(&copy).map_err(|e| e.to_string()).and_then(|m| self.recognise(&m.fs));
        checked.map(drop).map_err(|why| format!("without the nodes {lost:?}: {why}"))
    }

    /// With the faults over, the volume must become whole, writable, and free of leaked stripes.
    fn converge(&mut self) -> Verdict {
        self.repair(Writer::Absent);
        if !self.behind.is_empty() {
            return Err("repair did not make it healthy".into());
        }
        self.check_with_nodes_lost()?;
        let mount = open(&self.sim).map_err(|error| error.to_string())?;
        mount.fs.writable().map_err(|error| error.to_string())?;
        self.states = vec![self.recognise(&mount.fs)?];
        mount.fs.settle_down().map_err(|error| error.to_string())?;
        mount.fs.assert_no_leak();
        self.sim.power_cut();
        self.check_with_nodes_lost()
    }
}

fn open(sim: &Sim) -> fs::Result<Mount> {
    let stripes = sim.try_open()?;
    Ok(Mount { fs: Filesystem::open(stripes.clone(), testing::options())?, stripes })
}
