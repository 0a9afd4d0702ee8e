//! The circle scheme: one helper more than partial sums need, and those on a circle send 4 bits.
//!
//! The checks are β + z(aβ + cβ¹⁶) at offset z. As a map of β, that has rank 4 exactly where
//! a + 1/z and c have the same norm to GF(16): on a circle with centre a.

use super::{Problem, Solution};
use crate::code::field::Gf;

/// The number of nonzero norms. Two elements have the same norm when their logarithms agree
/// modulo this.
const NORMS: usize = 15;

/// A circle, and how many of the points are on it.
pub(in crate::code) struct Circle {
    centre: Gf,
    norm: usize,
    pub(in crate::code) hits: usize,
}

impl Circle {
    /// The circle that passes through the inverses of the most `offsets`.
    pub(in crate::code) fn fullest(offsets: impl Iterator<Item = Gf>) -> Self {
        let inverses: Vec<Gf> = offsets.map(|offset| Gf::ONE / offset).collect();
        let mut best = Self { centre: Gf::ZERO, norm: 0, hits: 0 };
        for centre in Gf::all() {
            let mut counts = [0; NORMS];
            for &inverse in &inverses {
                if inverse != centre {
                    let norm = (centre + inverse).log() % NORMS;
                    counts[norm] += 1;
                    if counts[norm] > best.hits {
                        best = Self { centre, norm, hits: counts[norm] };
                    }
                }
            }
        }
        best
    }

    fn contains(&self, offset: Gf) -> bool {
        let radius = self.centre + Gf::ONE / offset;
        radius != Gf::ZERO && radius.log() % NORMS == self.norm
    }
}

pub(super) fn search(problem: &Problem, bits_to_beat: usize) -> Option<Solution> {
    let count = problem.dimension + 1;
    if count > problem.offsets.len() || 4 * count >= bits_to_beat {
        return None;
    }
    let circle = Circle::fullest(problem.offsets.iter().copied());
    let mut helpers: Vec<usize> = (0..problem.offsets.len()).collect();
    helpers.sort_by_key(|&helper| !circle.contains(problem.offsets[helper]));
    helpers.truncate(count);
    let (a, c) = (circle.centre, Gf::exp(circle.norm));
    Some(problem.solution("circle", helpers, |z| {
        std::array::from_fn(Gf::exp).map(|beta| beta + z * (a * beta + c * beta.pow(16)))
    }))
}
