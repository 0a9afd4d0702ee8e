//! Repair by decoding from k nodes. It handles every loss that the code survives.
//!
//! A failed rack gathers for itself, or one of them, the hub, gathers for several and forwards.

use std::cmp::Reverse;

use super::Loss;
use super::circuit::{Circuit, Sum};
use crate::code::NodeSet;
use crate::code::field::Gf;
use crate::code::lane::Lane;
use crate::code::scheme::PARTIAL_SUMS;

/// With `summed`, a rack adds up its own terms first wherever that leaves fewer blocks to send.
/// With `hub`, a rack does not gather for itself if it is cheaper to be sent its lost blocks.
pub(super) fn circuit(loss: &Loss, lane: &Lane, summed: bool, hub: bool) -> Circuit {
    let mut circuit = Circuit::default();
    circuit.name_scheme(if summed { PARTIAL_SUMS } else { "conventional" });
    let usable = |rack: usize| loss.helpers_in(rack).len() + loss.lost_in(rack).len();
    let (mut served, alone): (Vec<usize>, Vec<usize>) =
        loss.failed_racks().partition(|&rack| hub && usable(rack) < loss.layout.data());
    served.sort_by_key(|&rack| Reverse((usable(rack), loss.lost_in(rack).len())));
    if !served.is_empty() {
        gather(&mut circuit, loss, lane, &served, summed);
    }
    for rack in alone {
        gather(&mut circuit, loss, lane, &[rack], summed);
    }
    circuit
}

/// The k nodes to decode from: the hub's own, then the fewest racks, failed ones first.
fn sources(loss: &Loss, served: &[usize]) -> NodeSet {
    let mut racks: Vec<usize> = (0..loss.layout.racks()).collect();
    racks.sort_by_key(|&rack| {
        Reverse((rack == served[0], loss.helpers_in(rack).len(), served.contains(&rack)))
    });
    racks.iter().flat_map(|&rack| loss.helpers_in(rack).iter()).take(loss.layout.data()).collect()
}

/// Rebuilds the `served` racks through the first of them.
fn gather(circuit: &mut Circuit, loss: &Loss, lane: &Lane, served: &[usize], summed: bool) {
    let (layout, hub) = (loss.layout, served[0]);
    let have = sources(loss, served);
    let want: NodeSet = served.iter().flat_map(|&rack| loss.lost_in(rack).iter()).collect();
    let rows = lane.recovery(have, want);
    // Each lost symbol is the sum of a part known at the hub and a part known in its own rack.
    let mut at_hub = vec![Sum::default(); rows.len()];
    let mut at_home = at_hub.clone();
    let mut first = 0;
    for rack in 0..layout.racks() {
        let nodes = have & layout.rack_nodes(rack);
        let own: Vec<Sum> = nodes.iter().map(|node| Sum::node(node, 0)).collect();
        let add_terms = |sum: &mut Sum, row: usize, symbols: &[Sum]| {
            symbols.iter().zip(&rows[row][first..]).for_each(|(symbol, &c)| sum.add(c, symbol));
        };
        let mut foreign = Vec::new();
        for (row, node) in want.iter().enumerate() {
            if layout.rack_of(node) == rack {
                add_terms(&mut at_home[row], row, &own);
            } else {
                foreign.push(row);
            }
        }
        if rack != hub && summed && foreign.len() < own.len() {
            for row in foreign {
                let mut sum = Sum::default();
                add_terms(&mut sum, row, &own);
                at_hub[row].add(Gf::ONE, &circuit.send(rack, hub, 8, sum));
            }
        } else {
            let deliver = |sum| if rack == hub { sum } else { circuit.send(rack, hub, 8, sum) };
            let symbols: Vec<Sum> = own.into_iter().map(deliver).collect();
            foreign.into_iter().for_each(|row| add_terms(&mut at_hub[row], row, &symbols));
        }
        first += nodes.len();
    }
    for ((node, part), mut sum) in want.iter().zip(at_hub).zip(at_home) {
        let rack = layout.rack_of(node);
        sum.add(Gf::ONE, &if rack == hub { part } else { circuit.send(hub, rack, 8, part) });
        circuit.rebuilt.insert((node, 0), sum);
    }
}
