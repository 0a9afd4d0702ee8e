//! Each scheme by itself: its cost, and that it recovers the symbol of a real codeword.

use super::*;
use crate::code::geometry::subfield_generator;

/// The bits that `search` needs at each rack of the column with these values.
fn bits(search: Search, values: &[Gf], dimension: usize) -> Vec<usize> {
    let racks: Vec<usize> = (0..values.len()).collect();
    let column = Column { values, racks: &racks, dimension };
    let mut rng = fastrand::Rng::with_seed(7);
    let repair = |&target: &usize| {
        let helpers: Vec<usize> = racks.iter().copied().filter(|&rack| rack != target).collect();
        let scheme = cheapest_of(&[search], &column, target, &helpers);
        for _ in 0..8 {
            let message: Vec<Gf> = (0..dimension).map(|_| Gf(rng.u8(..))).collect();
            let symbol = |rack: usize| {
                let y = values[rack];
                let value = message.iter().fold(Gf::ZERO, |sum, &c| sum * y + c);
                (value / y.vanishing(values.iter().copied().filter(|&other| other != y))).0
            };
            let shares =
                scheme.helpers.iter().map(|(at, checks)| traces(checks).apply(symbol(*at)));
            let sum = shares.fold(0, |sum, share| sum ^ share);
            assert_eq!(bits::invert(traces(&scheme.target)).apply(sum), symbol(target));
        }
        scheme.bits()
    };
    racks.iter().map(repair).collect()
}

#[test]
fn the_circle_scheme_reaches_its_known_answers() {
    assert_eq!(bits(circle::search, &[1, 8, 64, 58].map(Gf), 2), [12; 4]);
    assert_eq!(bits(circle::search, &[137, 20, 202, 70, 216, 69].map(Gf), 4), [24; 6]);
}

#[test]
fn the_subspace_scheme_works_in_a_subfield_on_a_circle_and_anywhere() {
    let subfield: Vec<Gf> = (0..15).map(|at| subfield_generator(4).pow(at) + Gf(2)).collect();
    assert_eq!(bits(subspace::search, &subfield[..14], 10), [52; 14]);
    let circle: Vec<Gf> = (0..16).map(|at| Gf::exp(15 * at)).collect();
    assert_eq!(bits(subspace::search, &circle, 8), [30; 16]);
    let scattered: Vec<Gf> = (0..40).map(Gf::exp).collect();
    assert_eq!(bits(subspace::search, &scattered, 32), [39 * 5; 40]);
}

#[test]
fn points_in_a_subspace_send_what_the_bound_allows() {
    let values = |count: u8| (0..count).map(Gf).collect::<Vec<_>>();
    // 8s ≥ d(8 − w), with (d, s, w) = (4, 2, 4) and (5, 4, 2).
    assert_eq!(bits(subspace_points::search, &values(14), 10), [13 * 4; 14]);
    assert_eq!(bits(subspace_points::search, &values(32), 16), [31 * 2; 32]);
}

#[test]
fn paired_roots_beat_the_other_schemes_on_points_with_no_structure() {
    let values: Vec<Gf> = (0..14).map(Gf::exp).collect();
    let paired = bits(paired_roots::search, &values, 10);
    assert!(paired.iter().all(|&bits| bits <= 64), "{paired:?}");
    for other in [subspace::search, circle::search, subspace_points::search] {
        assert!(bits(other, &values, 10).iter().sum::<usize>() > paired.iter().sum());
    }
}
