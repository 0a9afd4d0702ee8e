//! Chooses the cosets of an `rs` layout.

use super::Shape;
use super::good::Coset;
use crate::code::scheme::{self, Column};

/// The racks' cosets, and the bits per symbol that rebuild a node of the worst rack.
pub(super) fn best_cosets(shape: Shape, cosets: &[Coset]) -> (Vec<Coset>, usize) {
    let chosen = cosets[..shape.racks].to_vec();
    let values: Vec<_> = chosen.iter().map(|coset| coset.value).collect();
    let racks: Vec<usize> = (0..shape.racks).collect();
    let column = Column { values: &values, racks: &racks, dimension: shape.data_racks() };
    let bits = |&rack: &usize| {
        let helpers: Vec<usize> = racks.iter().copied().filter(|&other| other != rack).collect();
        scheme::cheapest(&column, rack, &helpers).bits()
    };
    (chosen, racks.iter().map(bits).max().unwrap_or(0))
}
