//! Sorts nodes by the history that they hold. It does no I/O.
//!
//! Two nodes *conflict* if one knows a commit to be durable that the other's history has skipped,
//! or if they hold different stripes under one id. A node that is only behind conflicts with none.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::code::{Layout, NodeSet};
use crate::store::{Error, History, Inventory, Manifest, StripeId};

/// A node's newest stripes are usually the other's too, which spares comparing all of them.
const NEWEST_STRIPES: usize = 64;

/// A point in a history.
#[derive(Clone, Debug, Default)]
pub(crate) struct Position {
    /// The newest commit that no recovery can drop.
    pub(crate) commit: StripeId,
    pub(crate) history: History,
}

/// What one node knows.
pub(super) struct Testimony {
    pub(super) position: Position,
    /// The newest commit that it knows to have been durable on a write quorum.
    pub(super) durable: StripeId,
    pub(super) horizon: StripeId,
    pub(super) born: StripeId,
    pub(super) inventory: Inventory,
}

impl Testimony {
    /// The horizon counts by itself, for a writer may have added its commits to a stranger.
    fn conflicts_with(&self, other: &Position) -> bool {
        [self.position.commit, self.horizon].iter().any(|&commit| other.history.excludes(commit))
            || self.position.history.excludes(other.commit)
    }

    /// Whether the node was there before the commit, and shows no sign of it.
    fn has_missed(&self, commit: StripeId) -> bool {
        let has_block =
            self.inventory.held.contains(commit.0) || self.inventory.last_commit == commit;
        self.horizon < commit && self.born < commit && self.durable != commit && !has_block
    }

    fn newest_shared_stripe(&self, other: &Self) -> Option<StripeId> {
        let (ours, theirs) = (&self.inventory.held, &other.inventory.held);
        let newest = ours.iter().rev().take(NEWEST_STRIPES).find(|&id| theirs.contains(id));
        newest.or_else(|| (ours & theirs).max()).map(StripeId)
    }
}

/// How a node has left the history of the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fork {
    Diverged,
    /// It went on from where the others stand, and they were rolled back.
    Newer,
    /// It was rolled back under a mount, with too many others to catch up.
    Older,
}

impl Fork {
    pub(super) fn error(self, path: &str) -> Error {
        let how = match self {
            Self::Diverged => "it and the other nodes were written as separate copies",
            Self::Newer => "it is newer than the other nodes, as if they came from a backup",
            Self::Older => {
                "it was put back to an earlier state under a mount, which must be started again"
            }
        };
        Error::refused(format!("{path} holds another history of this volume: {how}"))
    }
}

/// So many nodes are a filesystem by themselves, and leave too few to read what they all lack.
pub(crate) fn rollback_quorum(layout: &Layout) -> usize {
    layout.data().max(layout.nodes() - layout.data() + 1)
}

/// The nodes that do not belong with the rest. `manifest` gives a node's manifest of a stripe.
pub(super) fn find(
    layout: &Layout,
    nodes: &BTreeMap<usize, Testimony>,
    anchor: Option<&Position>,
    manifest: &mut dyn FnMut(usize, StripeId) -> Option<Arc<Manifest>>,
) -> BTreeMap<usize, Fork> {
    let all: NodeSet = nodes.keys().copied().collect();
    // A commit that was durable on a quorum is missed by this many only if they were rolled back.
    let rolled_back = |commit: StripeId| {
        let missing: NodeSet = all.iter().filter(|node| nodes[node].has_missed(commit)).collect();
        if missing.len() >= rollback_quorum(layout) { missing } else { NodeSet::EMPTY }
    };
    let mut forks = BTreeMap::new();
    if let Some(anchor) = anchor {
        forks.extend(rolled_back(anchor.commit).iter().map(|node| (node, Fork::Older)));
        let diverged = all.iter().filter(|node| nodes[node].conflicts_with(anchor));
        forks.extend(diverged.map(|node| (node, Fork::Diverged)));
    }
    let candidates = all - forks.keys().copied().collect();
    let agreeing = largest_agreement(nodes, candidates, manifest);
    forks.extend((candidates - agreeing).iter().map(|node| (node, Fork::Diverged)));
    for node in agreeing.iter() {
        let commit = nodes[&node].durable;
        let is_vouched_for = anchor.is_some_and(|anchor| commit <= anchor.commit);
        if !is_vouched_for && !rolled_back(commit).is_empty() {
            forks.insert(node, Fork::Newer);
        }
    }
    forks
}

/// The most of `candidates` among which no two conflict. Of equal sets, that with the newest node.
fn largest_agreement(
    nodes: &BTreeMap<usize, Testimony>,
    candidates: NodeSet,
    manifest: &mut dyn FnMut(usize, StripeId) -> Option<Arc<Manifest>>,
) -> NodeSet {
    let mut order: Vec<usize> = candidates.iter().collect();
    order.sort_by_key(|node| Reverse(nodes[node].position.commit));
    let mut conflicts: BTreeMap<usize, NodeSet> = BTreeMap::new();
    for (at, &one) in order.iter().enumerate() {
        for &other in &order[..at] {
            // Writers of format 1 all counted from zero, so there only the manifests tell.
            let mut differ = |stripe| {
                let both = manifest(one, stripe).zip(manifest(other, stripe));
                both.is_some_and(|(ours, theirs)| ours != theirs)
            };
            if nodes[&one].conflicts_with(&nodes[&other].position)
                || nodes[&other].conflicts_with(&nodes[&one].position)
                || nodes[&one].newest_shared_stripe(&nodes[&other]).is_some_and(&mut differ)
            {
                conflicts.entry(one).or_default().insert(other);
                conflicts.entry(other).or_default().insert(one);
            }
        }
    }
    let around = |first: &usize| {
        [first].into_iter().chain(&order).fold(NodeSet::EMPTY, |mut agreeing, &node| {
            if conflicts.get(&node).is_none_or(|&others| (others & agreeing).is_empty()) {
                agreeing.insert(node);
            }
            agreeing
        })
    };
    order.iter().map(around).min_by_key(|agreeing| Reverse(agreeing.len())).unwrap_or_default()
}
