//! The kernel: applies a sparse matrix of [`BitMatrix`] entries to byte slices.

mod bit_matrix;

use std::collections::BTreeMap;

pub(crate) use bit_matrix::BitMatrix;

/// A compiled sparse matrix: each output slice is the XOR of maps of some of the input slices.
#[derive(Clone, Debug)]
pub(crate) struct Program {
    inputs: usize,
    outputs: usize,
    terms: Vec<(usize, usize, [u8; 256])>,
}

impl Program {
    /// Compiles `terms`, each `(output, input, map)`. Terms with the same output and input add
    /// up, and an output without terms is zero.
    ///
    /// # Panics
    /// If a term's output or input is out of range.
    pub(crate) fn new(
        inputs: usize,
        outputs: usize,
        terms: impl IntoIterator<Item = (usize, usize, BitMatrix)>,
    ) -> Self {
        let mut sums = BTreeMap::new();
        for (output, input, map) in terms {
            assert!(output < outputs && input < inputs, "term ({output}, {input}) is out of range");
            let sum = sums.entry((output, input)).or_insert(BitMatrix::ZERO);
            *sum = sum.plus(map);
        }
        let table = |map: BitMatrix| std::array::from_fn(|byte| map.apply(byte as u8));
        let terms = sums.into_iter().map(|((out, input), map)| (out, input, table(map))).collect();
        Self { inputs, outputs, terms }
    }

    /// Overwrites `outputs` with the matrix times `inputs`.
    ///
    /// # Panics
    /// If the number of slices is not the program's, or their lengths differ.
    pub(crate) fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs, self.outputs));
        outputs.iter_mut().for_each(|output| output.fill(0));
        for (output, input, table) in &self.terms {
            assert_eq!(outputs[*output].len(), inputs[*input].len());
            for (sum, byte) in outputs[*output].iter_mut().zip(inputs[*input]) {
                *sum ^= table[usize::from(*byte)];
            }
        }
    }
}
