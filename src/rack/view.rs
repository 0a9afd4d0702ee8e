//! Where each node is, worked out from one survey of every rack. It does no I/O.

use std::time::Instant;

use super::Survey;
use crate::code::{Layout, NodeSet};
use crate::store::{Error, Fault, Label, NodeReport, Result, SlotReport, SlotState};

/// How many nodes a write needs: one more than k, and enough that any k nodes include one of them.
pub(crate) fn write_quorum(layout: &Layout) -> usize {
    layout.data().max(layout.nodes() - layout.data()) + 1
}

/// Where a node was found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Home {
    pub(crate) rack: usize,
    pub(crate) slot: usize,
    pub(crate) report: NodeReport,
}

#[derive(Clone, Debug)]
pub(crate) struct View {
    /// By rack. A second copy of a node shows here as a refused slot.
    pub(crate) surveys: Vec<Result<Survey>>,
    /// By node.
    pub(crate) homes: Vec<Option<Home>>,
    /// The nodes that have a home.
    pub(crate) online: NodeSet,
    /// By rack: when its latest silence began, which may be over.
    pub(crate) silences: Vec<Option<Instant>>,
}

impl View {
    /// Of two copies of a node, the one that `earlier` used stays in use; else the one in its own
    /// slot, else the first.
    pub(super) fn new(
        layout: &Layout,
        mut surveys: Vec<Result<Survey>>,
        earlier: Option<&View>,
    ) -> Self {
        let mut found: Vec<Home> = Vec::new();
        for (rack, survey) in surveys.iter().enumerate() {
            for slot in survey.iter().flat_map(|survey| &survey.slots) {
                if let SlotState::Holds(report) = &slot.state {
                    found.push(Home { rack, slot: slot.slot, report: report.clone() });
                }
            }
        }
        found.retain(|home| home.report.node < layout.nodes());
        found.sort_by_key(|home| {
            let before = earlier.and_then(|view| view.homes[home.report.node].as_ref());
            (before.is_none_or(|before| before.slot != home.slot), home.slot != home.report.node)
        });
        let mut homes: Vec<Option<Home>> = vec![None; layout.nodes()];
        for home in found {
            let node = home.report.node;
            if homes[node].is_none() {
                homes[node] = Some(home);
                continue;
            }
            let slots = surveys[home.rack].iter_mut().flat_map(|survey| &mut survey.slots);
            for slot in slots.filter(|slot| slot.slot == home.slot) {
                let name = Label::node_name(layout, node);
                let message = format!("{} is a duplicate of {name}", slot.path);
                slot.state = SlotState::Refused(Error::refused(message));
            }
        }
        let online = (0..layout.nodes()).filter(|&node| homes[node].is_some()).collect();
        let silence = |(rack, survey): (usize, &Result<Survey>)| {
            let begins = survey.is_err() && earlier.is_none_or(|view| view.surveys[rack].is_ok());
            begins.then(Instant::now).or_else(|| earlier?.silences[rack])
        };
        let silences = surveys.iter().enumerate().map(silence).collect();
        Self { surveys, homes, online, silences }
    }

    /// Takes a node out of use, and shows `state` in its slot.
    pub(super) fn exclude(&mut self, node: usize, state: SlotState) {
        let Some(home) = self.homes[node].take() else { return };
        self.online.remove(node);
        let mut slots = self.surveys[home.rack].iter_mut().flat_map(|survey| &mut survey.slots);
        if let Some(slot) = slots.find(|slot| slot.slot == home.slot) {
            slot.state = state;
        }
    }

    pub(crate) fn reports(&self) -> impl Iterator<Item = &NodeReport> {
        self.homes.iter().flatten().map(|home| &home.report)
    }

    /// The nodes whose epoch is higher than one that `quorum` others share.
    pub(crate) fn above_quorum_epoch(&self, quorum: usize) -> NodeSet {
        let has_quorum = |epoch| self.reports().filter(|it| it.epoch == epoch).count() >= quorum;
        let shared = self.reports().map(|report| report.epoch).find(|&epoch| has_quorum(epoch));
        let above =
            self.reports().filter(|report| shared.is_some_and(|epoch| report.epoch > epoch));
        above.map(|report| report.node).collect()
    }

    /// The online nodes whose writes fail.
    pub(crate) fn failing(&self) -> NodeSet {
        self.reports().filter(|report| report.write_error.is_some()).map(|r| r.node).collect()
    }

    /// The slots of the racks that answered.
    pub(crate) fn slots(&self) -> impl Iterator<Item = &SlotReport> {
        self.surveys.iter().flatten().flat_map(|survey| &survey.slots)
    }

    /// The slot that belongs to this node, if its rack answered.
    pub(crate) fn slot(&self, node: usize) -> Option<&SlotReport> {
        self.slots().find(|slot| slot.slot == node)
    }

    /// The online ones among `nodes`, grouped by the rack that holds them.
    pub(crate) fn by_rack(&self, nodes: NodeSet) -> Vec<(usize, NodeSet)> {
        let mut groups = vec![NodeSet::EMPTY; self.surveys.len()];
        for node in nodes.iter() {
            if let Some(Some(home)) = self.homes.get(node) {
                groups[home.rack].insert(node);
            }
        }
        groups.into_iter().enumerate().filter(|(_, nodes)| !nodes.is_empty()).collect()
    }

    /// The refusal of a node that a later version wrote, if there is one.
    pub(crate) fn newer_format(&self) -> Option<&Error> {
        self.slots().find_map(|slot| match &slot.state {
            SlotState::Refused(error) if error.fault == Fault::NewerFormat => Some(error),
            _ => None,
        })
    }

    /// Names `nodes` for a message, with the reason where one is not simply gone.
    pub(crate) fn describe(&self, layout: &Layout, nodes: NodeSet) -> String {
        let describe = |node| {
            let name = Label::node_name(layout, node);
            let slot = self.slot(node).map(|slot| &slot.state);
            let write_error = self.homes[node].as_ref().and_then(|h| h.report.write_error.as_ref());
            match (write_error, &self.surveys[layout.rack_of(node)], slot) {
                (Some(reason), ..) | (_, _, Some(SlotState::Offline(reason))) => {
                    format!("{name} ({reason})")
                }
                (_, Err(error), _) | (_, _, Some(SlotState::Refused(error))) => {
                    format!("{name} ({error})")
                }
                _ => name,
            }
        };
        nodes.iter().map(describe).collect::<Vec<_>>().join(", ")
    }
}
