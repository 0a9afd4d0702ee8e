//! The paper's transformation, for any field, good polynomial and column scheme.
//!
//! 1. Each helper rack interpolates its symbols. Coefficient j, across racks, is column j.
//! 2. The failed rack repairs its symbol of the top columns, one column for each lost node.
//! 3. Its surviving nodes give the other coefficients, and so the lost symbols.
//!
//! The failed rack's side, [`RackRepair::rebuild`], sees only shares and its own survivors.

use super::bits::Bits;
use super::column::{Column, ColumnRepair, Share};
use super::field::{Element, Field, sum};
use super::polynomial::Polynomial;
use super::schemes::Scheme;

/// A Reed-Solomon code whose racks are the sets on which a good polynomial is constant.
pub(super) struct RackCode {
    pub(super) field: Field,
    /// Each rack's evaluation points.
    pub(super) racks: Vec<Vec<Element>>,
    /// The good polynomial's value on each rack.
    rack_values: Vec<Element>,
    pub(super) dimension: usize,
    scheme: Scheme,
    /// Whether a column whose true dimension is below the paper's bound goes by partial sums.
    pub(super) exact_dimensions: bool,
}

impl RackCode {
    /// Puts `points` into racks by the value of `good`, in order of first appearance.
    ///
    /// # Panics
    /// If a rack's size is not the degree of `good`.
    pub(super) fn new(
        field: Field,
        good: &Polynomial,
        points: Vec<Element>,
        dimension: usize,
        scheme: Scheme,
    ) -> Self {
        let (mut racks, mut rack_values) = (Vec::<Vec<_>>::new(), Vec::new());
        for point in points {
            let value = good.at(&field, &point);
            if let Some(rack) = rack_values.iter().position(|known| *known == value) {
                racks[rack].push(point);
            } else {
                racks.push(vec![point]);
                rack_values.push(value);
            }
        }
        assert!(racks.iter().all(|rack| rack.len() + 1 == good.0.len()), "not a good polynomial");
        Self { field, racks, rack_values, dimension, scheme, exact_dimensions: false }
    }

    pub(super) fn rack_size(&self) -> usize {
        self.racks[0].len()
    }

    /// Plans the repair of any `lost` nodes of `lost_rack`.
    pub(super) fn plan(&self, lost_rack: usize, lost: usize) -> RackRepair<'_> {
        let size = self.rack_size();
        let bound = self.dimension.div_ceil(size);
        let repair = |dimension, scheme: &Scheme| {
            let column =
                Column { field: &self.field, rack_values: &self.rack_values, dimension, lost_rack };
            ColumnRepair::new(column, &scheme.checks(column))
        };
        let is_short =
            |j: &usize| self.exact_dimensions && (self.dimension - j).div_ceil(size) < bound;
        let first_short = (size - lost..size).find(is_short).unwrap_or(size);
        RackRepair {
            code: self,
            lost_rack,
            first_column: size - lost,
            full: repair(bound, &self.scheme),
            short: (first_short < size)
                .then(|| (first_short, repair(bound - 1, &Scheme::PartialSum))),
        }
    }
}

/// The repair of some nodes of one rack, for any number of codewords.
pub(super) struct RackRepair<'a> {
    code: &'a RackCode,
    lost_rack: usize,
    /// The columns from this one up are repaired.
    first_column: usize,
    full: ColumnRepair<'a>,
    /// The first column of lower dimension, and the repair for it and those above.
    short: Option<(usize, ColumnRepair<'a>)>,
}

impl RackRepair<'_> {
    fn columns(&self) -> impl Iterator<Item = (usize, &ColumnRepair<'_>)> {
        (self.first_column..self.code.rack_size()).map(|j| match &self.short {
            Some((first, short)) if j >= *first => (j, short),
            _ => (j, &self.full),
        })
    }

    /// Step 1 and the helper's half of step 2: a share for each column, from a rack's symbols.
    pub(super) fn help(&self, rack: usize, symbols: Vec<Element>) -> Vec<Share> {
        let pairs: Vec<_> = self.code.racks[rack].iter().zip(symbols).collect();
        let residue = Polynomial::through(&self.code.field, &pairs);
        self.columns().map(|(j, column)| column.share(rack, &residue.0[j])).collect()
    }

    /// The rest of step 2, and step 3: all the failed rack's symbols, from what each helper rack
    /// sent and the symbols that survive.
    pub(super) fn rebuild(
        &self,
        received: &[(usize, Vec<Share>)],
        survivors: &[Option<Element>],
    ) -> Vec<Element> {
        let (field, points) = (&self.code.field, &self.code.racks[self.lost_rack]);
        let mut top = Polynomial(vec![Bits::ZERO; self.first_column]);
        for (index, (_, column)) in self.columns().enumerate() {
            let shares = received.iter().map(|(rack, shares)| (*rack, shares[index].clone()));
            top.0.push(column.combine(&shares.collect::<Vec<_>>()));
        }
        let remainders = points.iter().zip(survivors).filter_map(|(point, symbol)| {
            Some((point, sum([symbol.as_ref()?, &top.at(field, point)])))
        });
        let bottom = Polynomial::through(field, &remainders.collect::<Vec<_>>());
        points.iter().map(|point| sum([&top.at(field, point), &bottom.at(field, point)])).collect()
    }
}
