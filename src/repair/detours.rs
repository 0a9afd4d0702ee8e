//! Plans a repair around broken links between relays.
//!
//! A rack is rebuilt from the helpers that its relay can reach. If those are too few, the blocks
//! pass through the repairer, which reaches every node of its census.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Repairer;
use super::order::{Batch, Pattern};
use crate::code::{Layout, NodeSet};
use crate::rack::{Racks, Rebuilt, Relayer, View};
use crate::store::{Block, Error, Fault, Result, StripeId, StripeSet};
use crate::stripe;

/// How long a relay is taken to reach nobody after it has failed and has not said why.
const SUSPECT_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Detours {
    /// The first rack of each pair cannot call the second.
    broken: BTreeSet<(usize, usize)>,
    /// By rack. Older relays do not report their links.
    suspected_at: BTreeMap<usize, Instant>,
}

/// The racks that hold any of `nodes`.
fn homes(view: &View, nodes: NodeSet) -> Vec<usize> {
    view.by_rack(nodes).into_iter().map(|(rack, _)| rack).collect()
}

impl Detours {
    /// Asks the racks that hold `nodes` which others they cannot reach. True if any is news.
    fn ask(&mut self, racks: &Racks, nodes: NodeSet) -> bool {
        let view = racks.view();
        let asked = homes(&view, nodes).into_iter();
        let asked = asked.map(|rack| (rack, racks.relayers()[rack].clone()));
        let ask = |(from, relayer): (usize, Arc<dyn Relayer>)| {
            let broken = relayer.broken_links().unwrap_or_default();
            broken.into_iter().map(|(to, _)| (from, to)).collect::<Vec<_>>()
        };
        let broken = racks.pool().map(asked, ask).into_iter().flatten();
        let broken = broken.filter(|&(_, to)| view.surveys[to].is_ok()).collect();
        let before = std::mem::replace(&mut self.broken, broken);
        self.suspected_at.retain(|_, at| at.elapsed() < SUSPECT_FOR);
        !self.broken.is_subset(&before)
    }

    /// Those of `nodes` that every rack with a `lost` node can reach.
    pub(super) fn within_reach(&self, view: &View, lost: NodeSet, nodes: NodeSet) -> NodeSet {
        let agents = homes(view, lost);
        if agents.iter().any(|agent| self.suspected_at.contains_key(agent)) {
            return NodeSet::EMPTY;
        }
        let is_cut_off = |to: usize| agents.iter().any(|&from| self.broken.contains(&(from, to)));
        let beyond = view.by_rack(nodes).into_iter().filter(|&(rack, _)| is_cut_off(rack));
        beyond.fold(nodes, |nodes, (_, held)| nodes - held)
    }

    /// The pattern as one for each rack that lost nodes, if a broken link is in its way. Racks
    /// that are rebuilt together send each other shares, and need the same helpers.
    fn split(&self, layout: &Layout, view: &View, pattern: Pattern) -> Vec<Pattern> {
        let all = pattern.lost | pattern.holders;
        if pattern.holders.len() < layout.data()
            || self.within_reach(view, pattern.lost, all) == all
        {
            return vec![pattern];
        }
        let parts = (0..layout.racks()).map(|rack| pattern.lost & layout.rack_nodes(rack));
        parts.filter(|lost| !lost.is_empty()).map(|lost| Pattern { lost, ..pattern }).collect()
    }
}

impl Repairer {
    /// The same work in the same order, in patterns that the links allow.
    pub(super) fn plan_around_links(
        &mut self,
        patterns: Vec<(Pattern, StripeSet)>,
    ) -> Vec<(Pattern, StripeSet)> {
        let lost = patterns.iter().fold(NodeSet::EMPTY, |all, (pattern, _)| all | pattern.lost);
        self.detours.ask(&self.racks, lost);
        let (layout, view) = (self.racks.layout(), self.racks.view());
        let split = |(pattern, stripes): (Pattern, StripeSet)| {
            let parts = self.detours.split(layout, &view, pattern);
            parts.into_iter().map(move |part| (part, stripes.clone()))
        };
        patterns.into_iter().flat_map(split).collect()
    }

    /// After a job of the relays has failed with `error`: whether a link is to blame, so that the
    /// next round will take another way.
    pub(super) fn finds_detour(&mut self, lost: NodeSet, helpers: NodeSet, error: &Error) -> bool {
        if error.fault != Fault::Unreachable || helpers.len() < self.racks.layout().data() {
            return false;
        }
        let view = self.racks.refresh();
        if !((lost | helpers) - view.online).is_empty() {
            return false;
        }
        let is_known = self.detours.within_reach(&view, lost, helpers) != helpers;
        if !is_known {
            tracing::warn!("a relay {error}; repairing around that link");
            if !self.detours.ask(&self.racks, lost) {
                let agents = homes(&view, lost).into_iter();
                self.detours.suspected_at.extend(agents.map(|rack| (rack, Instant::now())));
            }
        }
        true
    }
}

/// Rebuilds a batch in this process: reads each stripe as a user would, around any bad page, and
/// stores the lost blocks. All these bytes count as traffic between racks.
pub(super) fn rebuild_here(racks: &Racks, batch: &Batch) -> Rebuilt {
    let (lost, mut rebuilt) = (batch.pattern.lost, Rebuilt::default());
    let mut sent: Vec<(StripeId, u64)> = Vec::new();
    for &(stripe, _) in &batch.stripes {
        match stripe::read_blocks(racks, stripe) {
            Ok(blocks) => {
                let (len, block_len) = (blocks[0].manifest.len, blocks[0].manifest.block_len);
                let stored_bytes = u64::from(block_len) * lost.len() as u64;
                rebuilt.traffic.disk_read_bytes += u64::from(len);
                rebuilt.traffic.cross_rack_bytes += u64::from(len) + stored_bytes;
                sent.push((stripe, block_len.into()));
                // A failure shows at the sync.
                racks.call_each(lost, move |relayer, nodes| {
                    let blocks: Vec<Block> =
                        nodes.iter().map(|node| blocks[node].clone()).collect();
                    relayer.put(None, &blocks)
                });
            }
            Err(error) => rebuilt.failed.push((stripe, Error::refused(error.to_string()))),
        }
    }
    if sent.is_empty() {
        return rebuilt;
    }
    let stripes: Vec<StripeId> = sent.iter().map(|(stripe, _)| *stripe).collect();
    let synced = racks.call_each(lost, move |relayer, nodes| relayer.sync(None, nodes, &stripes));
    for (at, (stripe, block_len)) in sent.into_iter().enumerate() {
        let kept = |(_, held): &(usize, Result<Vec<bool>>)| match held
            .as_ref()
            .map_err(Error::clone)?
            .get(at)
        {
            Some(true) => Ok(()),
            _ => Err(Error::new(Fault::Missing, "it was freed or not kept")),
        };
        let outcomes: Vec<Result<()>> = synced.iter().map(kept).collect();
        rebuilt.traffic.restored_bytes += block_len * outcomes.iter().flatten().count() as u64;
        rebuilt.failed.extend(outcomes.into_iter().find_map(Result::err).map(|e| (stripe, e)));
    }
    rebuilt
}
