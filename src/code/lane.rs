//! One lane of a stripe as a Reed-Solomon code in parity-check form.
//!
//! For every polynomial g of degree below n − k, the sum of weight · g(point) · symbol over the
//! nodes is zero. Encoding, decoding and every repair scheme are choices of g.

use super::NodeSet;
use super::field::Gf;

/// A lane's points and weights, by node, and the good polynomial's values, by rack.
#[derive(Clone)]
pub(super) struct Lane {
    pub(super) points: Vec<Gf>,
    pub(super) weights: Vec<Gf>,
    pub(super) values: Vec<Gf>,
}

impl Lane {
    /// The same code without the `dropped` nodes: their weights become zero, and each costs the
    /// checks one degree.
    pub(super) fn punctured(mut self, dropped: NodeSet) -> Self {
        let roots: Vec<Gf> = dropped.iter().map(|node| self.points[node]).collect();
        for (weight, point) in self.weights.iter_mut().zip(&self.points) {
            *weight = *weight * point.vanishing(roots.iter().copied());
        }
        self
    }

    /// For each node of `want`, its symbol's coefficients on those of the k nodes of `have`.
    pub(super) fn recovery(&self, have: NodeSet, want: NodeSet) -> Vec<Vec<Gf>> {
        let absent = || (0..self.points.len()).filter(|&node| !have.contains(node));
        let scale = |node: usize| {
            let roots = absent().filter(|&other| other != node).map(|other| self.points[other]);
            self.weights[node] * self.points[node].vanishing(roots)
        };
        let sources: Vec<(usize, Gf)> = have.iter().map(|node| (node, scale(node))).collect();
        let row = |target: usize| -> Vec<Gf> {
            if have.contains(target) {
                return have.iter().map(|node| Gf(u8::from(node == target))).collect();
            }
            let (point, own) = (self.points[target], scale(target));
            sources.iter().map(|&(node, its)| its / ((self.points[node] + point) * own)).collect()
        };
        want.iter().map(row).collect()
    }
}
