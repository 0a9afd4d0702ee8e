//! GF(2^t) for any t, as polynomials over GF(2) modulo a sparse irreducible one.

use std::{iter, mem};

use super::bits::Bits;

/// An element of a [`Field`]: its coefficients, fewer than the field's degree. Addition is XOR.
pub(super) type Element = Bits;

#[derive(Clone, Debug)]
pub(super) struct Field {
    /// The exponents of the modulus, highest first.
    exponents: &'static [usize],
    modulus: Bits,
    /// The modulus's derivative. By Euler's formula for the dual basis, the trace of an element
    /// is the highest coefficient of its product with this.
    derivative: Element,
}

impl Field {
    /// The field modulo the irreducible polynomial with these exponents, highest first.
    pub(super) fn new(exponents: &'static [usize]) -> Self {
        let (mut modulus, mut derivative) = (Bits::ZERO, Bits::ZERO);
        for &exponent in exponents {
            modulus.flip(exponent);
            if exponent % 2 == 1 {
                derivative.flip(exponent - 1);
            }
        }
        Self { exponents, modulus, derivative }
    }

    /// The degree t over GF(2).
    pub(super) fn bits(&self) -> usize {
        self.exponents[0]
    }

    /// The basis 1, x, x², … over GF(2).
    pub(super) fn basis(&self) -> Vec<Element> {
        (0..self.bits()).map(Bits::unit).collect()
    }

    pub(super) fn mul(&self, a: &Element, b: &Element) -> Element {
        let mut product = a.times(b);
        while product.degree() >= Some(self.bits()) {
            let excess = product.shifted_down(self.bits());
            self.exponents.iter().for_each(|&exponent| product.add_shifted(&excess, exponent));
        }
        product
    }

    /// Every product of one element of `a` with one of `b`.
    pub(super) fn products(&self, a: &[Element], b: &[Element]) -> Vec<Element> {
        a.iter().flat_map(|a| b.iter().map(move |b| self.mul(a, b))).collect()
    }

    /// 1, a, a², …, `count` of them.
    pub(super) fn powers(&self, a: &Element, count: usize) -> Vec<Element> {
        iter::successors(Some(one()), |power| Some(self.mul(power, a))).take(count).collect()
    }

    pub(super) fn pow(&self, a: &Element, exponent: usize) -> Element {
        (0..usize::BITS - exponent.leading_zeros()).rev().fold(one(), |power, bit| {
            let square = self.mul(&power, &power);
            if exponent >> bit & 1 == 1 { self.mul(&square, a) } else { square }
        })
    }

    /// The inverse, by Euclid's algorithm.
    ///
    /// # Panics
    /// If `a` has none.
    pub(super) fn inverse(&self, a: &Element) -> Element {
        // Each remainder is its factor times `a`, modulo the modulus.
        let mut larger = (a.clone(), one());
        let mut smaller = (self.modulus.clone(), Bits::ZERO);
        while larger.0 != one() {
            let degree = |remainder: &Bits| remainder.degree().expect("no inverse exists");
            if degree(&larger.0) < degree(&smaller.0) {
                mem::swap(&mut larger, &mut smaller);
            }
            let shift = degree(&larger.0) - degree(&smaller.0);
            larger.0.add_shifted(&smaller.0, shift);
            larger.1.add_shifted(&smaller.1, shift);
        }
        larger.1
    }

    /// a, a², a⁴, …: all t images of `a` under the field's automorphisms.
    pub(super) fn conjugates(&self, a: &Element) -> Vec<Element> {
        iter::successors(Some(a.clone()), |a| Some(self.mul(a, a))).take(self.bits()).collect()
    }

    /// For each of `primes`, which divide t, an element of that degree over GF(2).
    pub(super) fn of_prime_degrees(&self, primes: &[usize]) -> Vec<Element> {
        // A trace into GF(2^p) has degree p unless it lands in GF(2).
        let traces_of = |seed| {
            let conjugates = self.conjugates(&self.inverse(&Bits::from_word(seed)));
            let traces = primes.iter().map(|&p| sum(conjugates.iter().step_by(p)));
            traces.map(|trace| (trace.degree() > Some(0)).then_some(trace)).collect()
        };
        (2..16).find_map(traces_of).expect("one of the first few elements serves")
    }

    /// The traces into GF(2) of `a` times each element of [`Self::basis`]. The trace of `a * b`
    /// is therefore `b.dot(traces(a))`.
    pub(super) fn traces(&self, a: &Element) -> Bits {
        let mut multiple = self.mul(a, &self.derivative);
        let next_trace = |_| {
            let trace = multiple.get(self.bits() - 1);
            let mut next = if trace { self.modulus.clone() } else { Bits::ZERO };
            next.add_shifted(&multiple, 1);
            multiple = next;
            trace
        };
        (0..self.bits()).map(next_trace).collect()
    }

    /// The inverse of [`Self::traces`].
    pub(super) fn with_traces(&self, traces: &Bits) -> Element {
        // `traces` is a long division by the modulus, so multiplying the quotient undoes it.
        let quotient: Bits = (0..self.bits()).rev().map(|i| traces.get(i)).collect();
        let multiple = quotient.times(&self.modulus).shifted_down(self.bits());
        self.mul(&multiple, &self.inverse(&self.derivative))
    }
}

pub(super) fn one() -> Element {
    Bits::unit(0)
}

pub(super) fn sum<'a>(terms: impl IntoIterator<Item = &'a Element>) -> Element {
    let mut sum = Bits::ZERO;
    terms.into_iter().for_each(|term| sum ^= term);
    sum
}
