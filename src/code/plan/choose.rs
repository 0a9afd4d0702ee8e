//! Picks the strategy for a loss: the least traffic, then the fewest reads, then the fewest rounds.

use super::circuit::Circuit;
use super::{Loss, Method, columns, gather};
use crate::code::{Family, NodeSet};

#[derive(Clone, Copy)]
enum Strategy {
    /// Decode from k nodes.
    Gather { summed: bool, hub: bool },
    /// Repair column by column; if `thrifty`, with the family's own schemes.
    Columns { dropped: NodeSet, thrifty: bool },
}

/// A strategy, and its circuit for the first group of lanes. All groups cost the same.
pub(super) struct Choice {
    strategy: Strategy,
    groups: Vec<Vec<usize>>,
    pub(super) first: Circuit,
}

impl Choice {
    /// The bits that cross racks for one symbol of every lane.
    pub(super) fn bits(&self) -> usize {
        self.first.bits() * self.groups.len()
    }
}

pub(super) fn cheapest(loss: &Loss, method: Method) -> Option<Choice> {
    let choices = strategies(loss, method).into_iter().filter_map(|strategy| {
        let groups = strategy.groups(loss);
        Some(Choice { strategy, first: strategy.circuit(loss, &groups[0])?, groups })
    });
    choices.min_by_key(|choice| (choice.bits(), choice.first.reads().len(), choice.first.rounds()))
}

/// Every lane of the layout, in groups that are repaired together, each with its circuit.
pub(super) fn circuits(loss: &Loss, method: Method) -> Option<Vec<(Vec<usize>, Circuit)>> {
    let Choice { strategy, groups, first } = cheapest(loss, method)?;
    let mut first = Some(first);
    let build = |lanes: Vec<usize>| {
        let circuit = first.take().or_else(|| strategy.circuit(loss, &lanes))?;
        Some((lanes, circuit))
    };
    groups.into_iter().map(build).collect()
}

fn strategies(loss: &Loss, method: Method) -> Vec<Strategy> {
    // Summing never sends more, so no method moves more than the conventional one.
    let summed = method != Method::Conventional;
    let mut strategies = vec![Strategy::Gather { summed, hub: true }];
    // With more failed racks than a rack has nodes, separate sums outweigh the blocks themselves.
    if summed && (2..=loss.layout.nodes_per_rack()).contains(&loss.failed_racks().count()) {
        strategies.push(Strategy::Gather { summed, hub: false });
    }
    if summed {
        let thrifty = method == Method::Auto;
        let unavailable = loss.layout.all_nodes() - loss.lost - loss.helpers;
        strategies.push(Strategy::Columns { dropped: NodeSet::EMPTY, thrifty });
        if !unavailable.is_empty() {
            strategies.push(Strategy::Columns { dropped: unavailable, thrifty });
        }
    }
    strategies
}

impl Strategy {
    fn groups(self, loss: &Loss) -> Vec<Vec<usize>> {
        let Self::Columns { dropped, thrifty: true } = self else {
            return (0..loss.layout.lanes()).map(|lane| vec![lane]).collect();
        };
        // Only the rack that misses most can be the one erasure of a column.
        let missing = |&rack: &usize| (loss.layout.rack_nodes(rack) - dropped - loss.helpers).len();
        loss.layout.lane_groups(loss.failed_racks().max_by_key(missing).unwrap_or(0))
    }

    fn circuit(self, loss: &Loss, lanes: &[usize]) -> Option<Circuit> {
        match self {
            Self::Gather { summed, hub } => {
                Some(gather::circuit(loss, &loss.layout.lane(lanes[0]), summed, hub))
            }
            Self::Columns { dropped, thrifty } => {
                let traces = thrifty && loss.layout.family() == Family::Rs;
                columns::circuit(loss, lanes, dropped, traces)
            }
        }
    }
}
