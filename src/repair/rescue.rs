//! The stripes that a plain repair does not restore: finding the node to blame, and piecing
//! together a stripe that has fewer than k undamaged blocks.
//!
//! Whatever the way, a block is stored only if it has its write-time hash.

use super::Repairer;
use super::detours::rebuild_here;
use super::order::{Batch, Pattern};
use super::rebuild::Slice;
use crate::code::NodeSet;
use crate::rack::Relayer;
use crate::store::{Error, Fault, Label, StripeId, StripeSet};

impl Repairer {
    /// Deals with the `failed` stripes of a batch. False if the rest of the queue is in doubt.
    pub(super) fn rescue(
        &mut self,
        batch: &Batch,
        helpers: NodeSet,
        failed: Vec<(StripeId, Error)>,
    ) -> bool {
        let pattern = batch.pattern;
        if self.shelve_unwritable(pattern.lost) {
            return false;
        }
        let is_general = failed.len() == batch.stripes.len();
        for &(stripe, block_len) in &batch.stripes {
            let Some((_, error)) = failed.iter().find(|(id, _)| *id == stripe) else { continue };
            // The search for an earlier stripe has found a culprit: the next round does without it.
            if self.helpers(pattern) != helpers {
                return false;
            }
            let may_be_a_helper = matches!(error.fault, Fault::Corrupt | Fault::Io);
            let alone = Batch { pattern, stripes: vec![(stripe, block_len)] };
            if !may_be_a_helper || self.monitor.is_stopped() || !self.work_around(&alone, helpers) {
                self.setbacks.set_aside(pattern, StripeSet::from_iter([stripe.0]), error.clone());
            }
        }
        !is_general
    }

    /// Leaves out those of `nodes` whose disks refuse writes, so that the others are rebuilt.
    fn shelve_unwritable(&mut self, nodes: NodeSet) -> bool {
        let view = self.racks.refresh();
        let mut has_found = false;
        for report in view.reports().filter(|report| nodes.contains(report.node)) {
            if let Some(error) = &report.write_error {
                let name = Label::node_name(self.racks.layout(), report.node);
                let reason = format!("cannot rebuild {name}: {error}");
                self.setbacks.unwritable.insert(report.node, reason);
                has_found = true;
            }
        }
        has_found
    }

    /// Looks for the helper that spoilt a stripe's repair. True if the stripe was restored.
    fn work_around(&mut self, batch: &Batch, helpers: NodeSet) -> bool {
        let (stripe, layout) = (batch.stripes[0].0, self.racks.layout().clone());
        let verify = move |relayer: &dyn Relayer, nodes: NodeSet| {
            Ok(nodes.iter().map(|node| relayer.verify(node, before(stripe), 1)).collect())
        };
        let checks = self.racks.call_each(helpers, verify);
        // A corrupt block has left its inventory, so the next census plans without it.
        if checks.iter().any(|(_, check)| check.as_ref().is_ok_and(|c| c.corrupt.contains(&stripe)))
        {
            return false;
        }
        let unreadable = checks.iter().filter(|(_, check)| check.is_err()).map(|(node, _)| *node);
        let suspects = std::iter::once(unreadable.collect::<NodeSet>())
            .chain(helpers.iter().map(|node| NodeSet::from_iter([node])))
            .chain((0..layout.racks()).map(|rack| layout.rack_nodes(rack) & helpers));
        for suspects in suspects.filter(|&nodes| (helpers - nodes).len() >= layout.data()) {
            let (lost, others) = (batch.pattern.lost, helpers - suspects);
            let Ok(rebuilt) = self.racks.repair(vec![stripe], lost, others, self.options.method)
            else {
                return false;
            };
            self.count(batch, others, &rebuilt);
            if rebuilt.failed.is_empty() {
                if !suspects.is_empty() {
                    let names = self.racks.view().describe(&layout, suspects);
                    tracing::warn!("stripe {stripe} could be rebuilt only without {names}");
                    self.setbacks.distrusted |= suspects;
                }
                return true;
            }
        }
        self.piece_together(stripe, batch.pattern.lost)
    }

    /// Tries the lost stripes of the `patterns`, for one slice of time.
    pub(super) fn salvage(&mut self, patterns: &[(Pattern, StripeSet)]) -> Slice {
        let end = self.end_of_slice();
        for (pattern, stripes) in patterns {
            for stripe in stripes.iter().map(StripeId) {
                if !self.await_turn(&self.pace, end) {
                    return Slice::Unfinished;
                }
                let damaged = self.damaged_copies(stripe, pattern.lost);
                let may_do = pattern.holders.len() + damaged >= self.racks.layout().data();
                if !may_do || !self.piece_together(stripe, pattern.lost) {
                    self.setbacks.give_up(*pattern, stripe);
                }
            }
        }
        Slice::Finished
    }

    /// How many of the `nodes`, which have no good block of the stripe, have a bad one.
    fn damaged_copies(&self, stripe: StripeId, nodes: NodeSet) -> usize {
        let list = move |relayer: &dyn Relayer, nodes: NodeSet| {
            Ok(nodes.iter().map(|node| relayer.lengths(node, before(stripe), 1)).collect())
        };
        let listed = self.racks.call_each(nodes, list).into_iter().filter_map(|(_, l)| l.ok());
        listed.filter(|listed| listed.first().is_some_and(|(id, _)| *id == stripe)).count()
    }

    /// Reads the stripe around each bad page, and stores the `lost` nodes' blocks.
    fn piece_together(&mut self, stripe: StripeId, lost: NodeSet) -> bool {
        let pattern = Pattern { lost, holders: NodeSet::EMPTY };
        let batch = Batch { pattern, stripes: vec![(stripe, 0)] };
        let rebuilt = rebuild_here(&self.racks, &batch);
        self.count(&batch, NodeSet::EMPTY, &rebuilt);
        for (_, error) in &rebuilt.failed {
            tracing::debug!("cannot piece together stripe {stripe}: {error}");
        }
        let has_stored = rebuilt.traffic.restored_bytes > 0;
        if has_stored {
            tracing::info!("pieced together stripe {stripe} from its good pages");
        }
        has_stored
    }
}

fn before(stripe: StripeId) -> StripeId {
    StripeId(stripe.0.saturating_sub(1))
}
