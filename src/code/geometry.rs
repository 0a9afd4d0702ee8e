//! GF(256) as a plane over a subfield: its lines and circles, on which helpers send fewer bits.

use super::field::{Gf, UNITS};

/// The number of nonzero norms to GF(16). Two elements have the same norm when their logarithms
/// agree modulo this.
const NORMS: usize = 15;

/// The number of directions over GF(16). Two elements are GF(16)-multiples of each other when
/// their logarithms agree modulo this.
pub(super) const DIRECTIONS: usize = 17;

/// The direction from each point to each other, and 0 from a point to itself.
pub(super) fn directions(points: &[Gf]) -> Vec<Vec<u8>> {
    let direction = |a: Gf, b: Gf| if a == b { 0 } else { ((a + b).log() % DIRECTIONS) as u8 };
    points.iter().map(|&a| points.iter().map(|&b| direction(a, b)).collect()).collect()
}

/// The 17 points whose difference from `centre` has the same norm as `radius`.
pub(super) struct Circle {
    pub(super) centre: Gf,
    pub(super) radius: Gf,
}

impl Circle {
    /// The circle through the most `points`.
    pub(super) fn fullest(points: &[Gf]) -> Self {
        let (mut best, mut most) = (Self { centre: Gf::ZERO, radius: Gf::ONE }, 0);
        for centre in Gf::all() {
            let mut counts = [0; NORMS];
            for &point in points {
                if point != centre {
                    let norm = (centre + point).log() % NORMS;
                    counts[norm] += 1;
                    if counts[norm] > most {
                        (best, most) = (Self { centre, radius: Gf::exp(norm) }, counts[norm]);
                    }
                }
            }
        }
        best
    }

    pub(super) fn contains(&self, point: Gf) -> bool {
        point != self.centre && (self.centre + point).log() % NORMS == self.radius.log() % NORMS
    }
}

/// A generator of the subfield with 2^`degree` elements.
pub(super) fn subfield_generator(degree: usize) -> Gf {
    Gf::exp(UNITS / ((1 << degree) - 1))
}

/// The points `origin + direction · e`, for every e in the subfield with 2^`degree` elements.
pub(super) struct Line {
    origin: Gf,
    pub(super) direction: Gf,
    degree: usize,
}

impl Line {
    /// The line through the most `points`.
    pub(super) fn fullest(points: &[Gf], degree: usize) -> Self {
        let (mut best, mut most) = (Self { origin: Gf::ZERO, direction: Gf::ONE, degree }, 0);
        for direction in (0..UNITS / ((1 << degree) - 1)).map(Gf::exp) {
            let mut counts = [0u16; 256];
            for &origin in points {
                let line = Self { origin, direction, degree };
                let count = &mut counts[usize::from(line.parallel(origin).0)];
                *count += 1;
                if *count > most {
                    (best, most) = (line, *count);
                }
            }
        }
        best
    }

    pub(super) fn contains(&self, point: Gf) -> bool {
        self.parallel(point) == self.parallel(self.origin)
    }

    /// Tells apart the lines of this direction.
    fn parallel(&self, point: Gf) -> Gf {
        let scaled = point / self.direction;
        scaled.pow(1 << self.degree) + scaled
    }
}
