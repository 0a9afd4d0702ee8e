//! Good polynomials: those of degree u that take the same value on all u points of a rack.
//!
//! Each one here is a power of a subspace polynomial. With the subspace {0} it is multiplicative,
//! with the power 1 it is additive, and otherwise it is their composite.

use crate::code::field::{Gf, UNITS};

/// The rack sizes that have a good polynomial.
pub(super) const RACK_SIZES: [usize; 10] = [1, 2, 3, 4, 5, 6, 8, 12, 15, 16];

/// The u points on which a good polynomial has one value.
#[derive(Clone)]
pub(super) struct Coset {
    pub(super) value: Gf,
    /// In rising order.
    pub(super) points: Vec<Gf>,
}

/// Every full coset of the good polynomial for racks of `size`, which is one of [`RACK_SIZES`].
pub(super) fn cosets(size: usize) -> Vec<Coset> {
    let (dimension, power) = (size.trailing_zeros(), size >> size.trailing_zeros());
    if size == 6 {
        // How many cubes x² + ax reaches three times over depends on a.
        let choices = (0..3).map(|log| cosets_of(&[Gf::ZERO, Gf::exp(log)], power));
        return choices.max_by_key(Vec::len).unwrap_or_default();
    }
    // These are nested and inside GF(16), with GF(4) among them. That puts all of GF(16) among an
    // additive polynomial's values, which the subspace scheme needs.
    let mut subspace = vec![Gf::ZERO];
    for log in [0, 85, 17, 51].into_iter().take(dimension as usize) {
        subspace.extend(subspace.clone().into_iter().map(|point| point + Gf::exp(log)));
    }
    cosets_of(&subspace, power)
}

/// The cosets in the order in which the generator's powers first meet them.
fn cosets_of(subspace: &[Gf], power: usize) -> Vec<Coset> {
    let mut cosets: Vec<Coset> = Vec::new();
    for point in (0..UNITS).map(Gf::exp).chain([Gf::ZERO]) {
        let value = point.vanishing(subspace.iter().copied()).pow(power);
        match cosets.iter_mut().find(|coset| coset.value == value) {
            Some(coset) => coset.points.push(point),
            None => cosets.push(Coset { value, points: vec![point] }),
        }
    }
    cosets.retain(|coset| coset.points.len() == subspace.len() * power);
    cosets.iter_mut().for_each(|coset| coset.points.sort());
    cosets
}

/// How many [`cosets`] there are, without listing them.
pub(super) fn most_racks(size: usize) -> usize {
    match size {
        6 | 12 => 21,
        _ => 256 / size,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rack_size_has_as_many_cosets_as_promised() {
        for size in RACK_SIZES {
            assert_eq!(cosets(size).len(), most_racks(size), "racks of {size}");
        }
    }
}
