//! Strings of bits of any length, read as vectors over GF(2) or as polynomials over it.

use std::ops::BitXorAssign;

/// Bit `i` is coordinate `i`, or the coefficient of x^i. The last word is never zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Bits(Vec<u64>);

impl Bits {
    pub(super) const ZERO: Self = Self(Vec::new());

    fn from_words(words: Vec<u64>) -> Self {
        let mut bits = Self(words);
        bits.trim();
        bits
    }

    pub(super) fn from_word(word: u64) -> Self {
        Self::from_words(vec![word])
    }

    /// The string whose only set bit is `index`.
    pub(super) fn unit(index: usize) -> Self {
        let mut bits = Self::ZERO;
        bits.flip(index);
        bits
    }

    /// The index of the highest set bit.
    pub(super) fn degree(&self) -> Option<usize> {
        self.0.last().map(|word| 64 * (self.0.len() - 1) + word.ilog2() as usize)
    }

    pub(super) fn get(&self, index: usize) -> bool {
        self.0.get(index / 64).is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    pub(super) fn flip(&mut self, index: usize) {
        self.grow(index / 64 + 1);
        self.0[index / 64] ^= 1 << (index % 64);
        self.trim();
    }

    /// The inner product over GF(2).
    pub(super) fn dot(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).fold(0, |sum, (a, b)| sum ^ (a & b)).count_ones() % 2 == 1
    }

    /// Adds `other` times x^`shift`.
    pub(super) fn add_shifted(&mut self, other: &Self, shift: usize) {
        let (words, bits) = (shift / 64, shift % 64);
        self.grow(words + other.0.len() + 1);
        let mut carry = 0;
        for (sum, &word) in self.0[words..].iter_mut().zip(&other.0) {
            let shifted = u128::from(word) << bits;
            *sum ^= shifted as u64 ^ carry;
            carry = (shifted >> 64) as u64;
        }
        self.0[words + other.0.len()] ^= carry;
        self.trim();
    }

    /// The quotient by x^`shift`.
    pub(super) fn shifted_down(&self, shift: usize) -> Self {
        let word = |i: usize| u128::from(self.0.get(i).copied().unwrap_or(0));
        let shifted = |i| ((word(i + 1) << 64 | word(i)) >> (shift % 64)) as u64;
        Self::from_words((shift / 64..self.0.len()).map(shifted).collect())
    }

    /// The product of polynomials, taking `other` four bits at a time.
    pub(super) fn times(&self, other: &Self) -> Self {
        let mut multiples = vec![Self::ZERO];
        for bit in 0..4 {
            multiples.extend_from_within(..);
            multiples[1 << bit..].iter_mut().for_each(|multiple| multiple.add_shifted(self, bit));
        }
        let mut product = Self::ZERO;
        for shift in (0..64).step_by(4) {
            let mut part = vec![0; self.0.len() + other.0.len()];
            for (at, word) in other.0.iter().enumerate() {
                let multiple = &multiples[(word >> shift & 15) as usize];
                part[at..].iter_mut().zip(&multiple.0).for_each(|(sum, word)| *sum ^= word);
            }
            product.add_shifted(&Self::from_words(part), shift);
        }
        product
    }

    fn grow(&mut self, words: usize) {
        self.0.resize(self.0.len().max(words), 0);
    }

    fn trim(&mut self) {
        while self.0.last() == Some(&0) {
            self.0.pop();
        }
    }
}

impl BitXorAssign<&Self> for Bits {
    fn bitxor_assign(&mut self, other: &Self) {
        self.grow(other.0.len());
        self.0.iter_mut().zip(&other.0).for_each(|(sum, word)| *sum ^= word);
        self.trim();
    }
}

impl FromIterator<bool> for Bits {
    fn from_iter<I: IntoIterator<Item = bool>>(values: I) -> Self {
        let mut bits = Self::ZERO;
        values.into_iter().enumerate().filter(|&(_, set)| set).for_each(|(i, _)| bits.flip(i));
        bits
    }
}
