//! Step 2: repairs one symbol of a column, a Reed-Solomon codeword with one symbol in each rack.
//!
//! A check is a codeword of the dual code, so the traces of its products with the column add up
//! to zero. A helper sends one trace for each dimension that the checks span at its rack.

use super::bits::Bits;
use super::field::{Element, Field, one, sum};
use super::polynomial::Polynomial;

/// The checks of a repair scheme: each of the scales times each of the polynomials.
pub(super) struct Checks {
    pub(super) scales: Vec<Element>,
    pub(super) polynomials: Vec<Polynomial>,
}

/// A column with one symbol lost.
#[derive(Clone, Copy)]
pub(super) struct Column<'a> {
    pub(super) field: &'a Field,
    /// The evaluation points: the good polynomial's value on each rack.
    pub(super) rack_values: &'a [Element],
    pub(super) dimension: usize,
    pub(super) lost_rack: usize,
}

impl Column<'_> {
    /// The values of the racks other than `rack`.
    pub(super) fn values_except(&self, rack: usize) -> impl Iterator<Item = &Element> {
        self.rack_values[..rack].iter().chain(&self.rack_values[rack + 1..])
    }

    /// The dual code's multiplier at `rack`. The paper leaves these out; a real repair cannot.
    fn multiplier(&self, rack: usize) -> Element {
        let differences = self.values_except(rack).map(|y| sum([y, &self.rack_values[rack]]));
        self.field.inverse(&differences.fold(one(), |a, b| self.field.mul(&a, &b)))
    }
}

/// All that crosses from a helper rack to the failed one for a column.
pub(super) type Share = Vec<bool>;

/// A scheme worked out for one column and one lost rack.
pub(super) struct ColumnRepair<'a> {
    column: Column<'a>,
    /// What the checks span at each rack.
    spans: Vec<Span>,
}

impl<'a> ColumnRepair<'a> {
    /// # Panics
    /// If the checks are not in the dual code, or are not a basis at the lost rack.
    pub(super) fn new(column: Column<'a>, checks: &Checks) -> Self {
        let Column { field, rack_values, dimension, lost_rack } = column;
        let redundancy = rack_values.len() - dimension;
        assert!(checks.polynomials.iter().all(|g| g.0.len() <= redundancy), "a degree is too high");
        let span = |(rack, y)| {
            let multiplier = column.multiplier(rack);
            let value = |g: &Polynomial| field.mul(&g.at(field, y), &multiplier);
            let values: Vec<_> = checks.polynomials.iter().map(value).collect();
            Span::new(field.bits(), field.products(&checks.scales, &values))
        };
        let spans: Vec<_> = rack_values.iter().enumerate().map(span).collect();
        let lost = &spans[lost_rack];
        let is_basis = lost.basis.len() == field.bits() && lost.coordinates.len() == field.bits();
        assert!(is_basis, "the checks are no basis at the lost rack");
        Self { column, spans }
    }

    /// What the helper `rack` sends, given its symbol of the column.
    pub(super) fn share(&self, rack: usize, symbol: &Element) -> Share {
        let traces = self.column.field.traces(symbol);
        self.spans[rack].basis.iter().map(|element| element.dot(&traces)).collect()
    }

    /// The lost symbol, from each helper rack's share.
    pub(super) fn combine(&self, shares: &[(usize, Share)]) -> Element {
        let mut check_traces = Bits::ZERO;
        for (rack, share) in shares {
            let share: Bits = share.iter().copied().collect();
            let terms = self.spans[*rack].coordinates.iter().map(|check| check.dot(&share));
            check_traces ^= &terms.collect();
        }
        let lost = &self.spans[self.column.lost_rack];
        let basis_traces = solve_triangular(&lost.coordinates, &check_traces);
        self.column.field.with_traces(&solve_triangular(&lost.basis, &basis_traces))
    }
}

/// The span over GF(2) of a list of elements.
struct Span {
    /// No two have the same degree.
    basis: Vec<Element>,
    /// Each listed element in terms of the basis elements that were found up to it.
    coordinates: Vec<Bits>,
}

impl Span {
    fn new(bits: usize, elements: Vec<Element>) -> Self {
        let mut basis = Vec::new();
        let mut index_by_degree = vec![None; bits];
        let mut reduce = |mut rest: Element| {
            let mut coordinates = Bits::ZERO;
            while let Some(degree) = rest.degree() {
                let index = *index_by_degree[degree].get_or_insert_with(|| {
                    basis.push(rest.clone());
                    basis.len() - 1
                });
                rest ^= &basis[index];
                coordinates.flip(index);
            }
            coordinates
        };
        let coordinates = elements.into_iter().map(&mut reduce).collect();
        Self { basis, coordinates }
    }
}

/// The vector whose inner product with `rows[i]` is bit `i` of `products`, where the rows'
/// degrees are 0, 1, 2, … in some order.
fn solve_triangular(rows: &[Bits], products: &Bits) -> Bits {
    let mut order: Vec<_> = (0..rows.len()).collect();
    order.sort_by_key(|&row| rows[row].degree());
    let mut solution = Bits::ZERO;
    for (degree, row) in order.into_iter().enumerate() {
        if rows[row].dot(&solution) != products.get(row) {
            solution.flip(degree);
        }
    }
    solution
}
