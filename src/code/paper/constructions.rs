//! The paper's constructions at their smallest parameters: field, points and column scheme.

use super::bits::Bits;
use super::field::{Element, Field};
use super::polynomial::Polynomial;
use super::schemes::Scheme;
use super::transformation::RackCode;

/// A rack-aware code from the paper, with its repair scheme.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Construction {
    /// Example 1: GF(16), 4 racks of 4 nodes, k = 7, h = x⁴ + x.
    Example1,
    /// Example 1, with the top column repaired at its true dimension, as volumes do.
    Example1Exact,
    /// Jin and others' code: GF(16), 4 racks of 4 nodes, k = 8, h = x⁴ + x.
    Jin,
    /// The Ye-Barg points: GF(2^16), 4 racks of 3 nodes, k = 6, h = x³.
    YeBarg,
    /// The Ye-Barg points where they beat partial sums: GF(2^64), 6 racks of 3, k = 12, h = x³.
    YeBargSixRacks,
    /// The Tamo-Ye-Barg (Chen-Barg) points: GF(2^2310), 4 racks of 3 nodes, k = 6, h = x³.
    TamoYeBarg,
}

impl Construction {
    pub(super) fn field(self) -> Field {
        Field::new(match self {
            Self::Example1 | Self::Example1Exact | Self::Jin => &[4, 1, 0],
            Self::YeBarg => &[16, 5, 3, 1, 0],
            Self::YeBargSixRacks => &[64, 4, 3, 1, 0],
            Self::TamoYeBarg => &[2310, 8, 5, 2, 0],
        })
    }

    pub(super) fn build(self) -> RackCode {
        let field = self.field();
        let x = Bits::unit(1);
        match self {
            Self::Example1 => on_all_of_gf16(field, 7, Scheme::Subfield),
            Self::Example1Exact => {
                let mut code = Self::Example1.build();
                code.exact_dimensions = true;
                code
            }
            Self::Jin => on_all_of_gf16(field, 8, Scheme::Subspace),
            Self::YeBarg => {
                // Here x has order 21845, so this is its cube root, and the rack values are the
                // powers of x itself.
                let alpha = field.pow(&x, 21846 / 3);
                ye_barg(field, &alpha, 4)
            }
            Self::YeBargSixRacks => ye_barg(field, &x, 6),
            Self::TamoYeBarg => {
                const PRIMES: &[usize] = &[2, 3, 5, 7, 11];
                let elements = field.of_prime_degrees(PRIMES);
                let of_degree_two = elements[0].clone();
                let scheme = Scheme::TamoYeBarg { degrees: &PRIMES[1..], of_degree_two };
                on_cosets_of_three(field, &elements[1..], &elements[0], scheme)
            }
        }
    }
}

/// Every element is a point, and h is the trace into GF(4).
fn on_all_of_gf16(field: Field, dimension: usize, scheme: Scheme) -> RackCode {
    let points = (0..16).map(Bits::from_word).collect();
    RackCode::new(field, &Polynomial::with_exponents(&[1, 4]), points, dimension, scheme)
}

fn ye_barg(field: Field, alpha: &Element, racks: usize) -> RackCode {
    let leaders = field.conjugates(alpha);
    let cube_root = field.of_prime_degrees(&[2]).remove(0);
    on_cosets_of_three(field, &leaders[..racks], &cube_root, Scheme::YeBarg)
}

/// A rack is a leader times the cube roots of unity, h is x³, and two racks are redundant.
fn on_cosets_of_three(
    field: Field,
    leaders: &[Element],
    cube_root: &Element,
    scheme: Scheme,
) -> RackCode {
    let points = field.products(leaders, &field.powers(cube_root, 3));
    let dimension = 3 * (leaders.len() - 2);
    RackCode::new(field, &Polynomial::with_exponents(&[3]), points, dimension, scheme)
}
