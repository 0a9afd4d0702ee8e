//! The repair schemes for a column that the paper takes from its references, as lists of checks.
//!
//! All are over GF(2), and all but the partial sum are for two more racks than the column's
//! dimension, the fewest with which traces gain anything. Their polynomials are then linear.

use super::column::{Checks, Column};
use super::field::{Element, Field, one, sum};
use super::polynomial::Polynomial;

pub(super) enum Scheme {
    /// Guruswami and Wootters; Dau and others. A helper sends one bit fewer than a symbol has.
    Subspace,
    /// Li, Wang and Jafarkhani, for rack values in GF(4). A helper sends half of a symbol.
    Subfield,
    /// Ye and Barg, for rack values β, β², β⁴, … where β has degree 2^racks.
    YeBarg,
    /// Tamo, Ye and Barg, for rack values of these odd prime degrees, in a field of twice their
    /// product. A helper sends half of a symbol.
    TamoYeBarg { degrees: &'static [usize], of_degree_two: Element },
    /// As many helpers as the column's dimension send a whole symbol, and the rest nothing.
    PartialSum,
}

impl Scheme {
    pub(super) fn checks(&self, column: Column) -> Checks {
        let Column { field, rack_values, dimension, lost_rack } = column;
        let lost_value = &rack_values[lost_rack];
        let one_and_x = || vec![Polynomial::with_exponents(&[0]), Polynomial::with_exponents(&[1])];
        let (scales, polynomials) = match self {
            Self::Subspace => (vec![one()], subspace(field, &field.basis(), lost_value)),
            Self::Subfield => {
                let subfield_basis = field.powers(&field.of_prime_degrees(&[2])[0], 2);
                let basis_over_subfield = field.basis()[..field.bits() / 2].to_vec();
                (basis_over_subfield, subspace(field, &subfield_basis, lost_value))
            }
            Self::YeBarg => {
                let powers = field.powers(&rack_values[0], field.bits()).into_iter().enumerate();
                let kept = powers.filter(|(exponent, _)| exponent >> lost_rack & 1 == 0);
                (kept.map(|(_, power)| power).collect(), one_and_x())
            }
            Self::TamoYeBarg { degrees, of_degree_two } => {
                (half_space(column, degrees, of_degree_two), one_and_x())
            }
            Self::PartialSum => {
                let idle = column.values_except(lost_rack).skip(dimension);
                (field.basis(), vec![Polynomial::with_roots(field, idle)])
            }
        };
        Checks { scales, polynomials }
    }
}

/// L(β(x − y))/(x − y) for each β of `basis`, where L(z) = z² + z vanishes on GF(2).
fn subspace(field: &Field, basis: &[Element], y: &Element) -> Vec<Polynomial> {
    let check = |beta| {
        let square = field.mul(beta, beta);
        Polynomial(vec![sum([beta, &field.mul(&square, y)]), square])
    };
    basis.iter().map(check).collect()
}

/// A basis of a space S with S + yS the whole field, where y is the lost rack's value, and which
/// every other rack's value maps to itself.
fn half_space(column: Column, degrees: &[usize], beta: &Element) -> Vec<Element> {
    let field = column.field;
    let mut basis = vec![one()];
    for (rack, (y, &degree)) in column.rack_values.iter().zip(degrees).enumerate() {
        let mut factors = field.powers(y, degree);
        if rack == column.lost_rack {
            for factor in factors.iter_mut().skip(1).step_by(2) {
                *factor = field.mul(factor, beta);
            }
            factors[degree - 1] = field.mul(&factors[degree - 1], &sum([&one(), beta]));
        }
        basis = field.products(&basis, &factors);
    }
    basis
}
