//! Polynomials over a [`Field`].

use super::bits::Bits;
use super::field::{Element, Field, one, sum};

/// Coefficients, the constant first. The last ones may be zero.
#[derive(Clone, Debug)]
pub(super) struct Polynomial(pub(super) Vec<Element>);

impl Polynomial {
    /// The sum of the powers of x with these exponents.
    pub(super) fn with_exponents(exponents: &[usize]) -> Self {
        let len = exponents.iter().max().map_or(0, |highest| highest + 1);
        Self((0..len).map(|i| Bits::from_word(exponents.contains(&i).into())).collect())
    }

    /// The monic polynomial with these roots.
    pub(super) fn with_roots<'a>(
        field: &Field,
        roots: impl IntoIterator<Item = &'a Element>,
    ) -> Self {
        let mut product = vec![one()];
        for root in roots {
            product.insert(0, Bits::ZERO);
            for i in 1..product.len() {
                let term = field.mul(&product[i], root);
                product[i - 1] ^= &term;
            }
        }
        Self(product)
    }

    /// The polynomial of least degree that is 1 at `points[index]` and 0 at the other points.
    fn indicator(field: &Field, points: &[&Element], index: usize) -> Self {
        let others = points.iter().enumerate().filter(|&(i, _)| i != index);
        let product = Self::with_roots(field, others.map(|(_, &point)| point));
        let scale = field.inverse(&product.at(field, points[index]));
        Self(field.products(&product.0, &[scale]))
    }

    /// The polynomial through `(point, value)` pairs, with one coefficient for each pair.
    pub(super) fn through(field: &Field, pairs: &[(&Element, Element)]) -> Self {
        let points: Vec<_> = pairs.iter().map(|&(point, _)| point).collect();
        let mut coefficients = vec![Bits::ZERO; pairs.len()];
        for (index, (_, value)) in pairs.iter().enumerate() {
            let indicator = Self::indicator(field, &points, index);
            for (coefficient, term) in coefficients.iter_mut().zip(&indicator.0) {
                *coefficient ^= &field.mul(term, value);
            }
        }
        Self(coefficients)
    }

    pub(super) fn at(&self, field: &Field, x: &Element) -> Element {
        let horner = |value, coefficient| sum([&field.mul(&value, x), coefficient]);
        self.0.iter().rev().fold(Bits::ZERO, horner)
    }
}
