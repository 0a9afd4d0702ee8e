//! Constructions from the paper behind rackfs, run as the paper states them.
//!
//! The paper is Yang, Cai and Tang, "A Transformation of Repairing Reed-Solomon Codes from
//! Rack-Aware Storage Model to Homogeneous Storage Model". Most of its fields are too large or
//! too small to keep files in, so volumes do not use this module, and it is not built for speed.
//! It repairs real bytes and counts the bits that cross racks.
//!
//! ```
//! use rackfs::code::paper::{Code, Construction};
//!
//! let code = Code::new(Construction::Example1);
//! let written = code.encode(b"rackfs!");
//! let mut blocks: Vec<_> = written.iter().cloned().map(Some).collect();
//! blocks[1..4].fill(None);
//! let traffic = code.repair(&mut blocks)?;
//! assert_eq!(blocks[1].as_ref(), Some(&written[1]));
//! assert_eq!(traffic.cross_rack_bits, 18 * traffic.codewords);
//! # Ok::<(), rackfs::code::paper::RepairError>(())
//! ```

mod bits;
mod column;
mod constructions;
mod field;
mod polynomial;
mod schemes;
#[cfg(test)]
mod tests;
mod transformation;

pub use constructions::Construction;
use field::Element;
use polynomial::Polynomial;
use transformation::RackCode;

/// One of the paper's codes. Nodes are numbered rack by rack.
pub struct Code(RackCode);

/// What a repair moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// The codewords repaired: the number of symbols in a block.
    pub codewords: usize,
    /// The bits that helper racks sent to the failed one, counted as they were handed over.
    pub cross_rack_bits: usize,
}

/// Why [`Code::repair`] changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RepairError {
    /// The list of blocks is too long or too short.
    #[error("the list needs one entry for each node of the code, with `None` for a lost one")]
    WrongBlockCount,
    /// More than one rack has lost nodes.
    #[error("nodes are lost in several racks; these schemes repair one rack from all the others")]
    SeveralRacks,
    /// This node's block has the wrong length, or bits set outside its symbols.
    #[error("the block of node {0} is malformed; pass each block as this code encoded it")]
    MalformedBlock(usize),
}

impl Code {
    /// Builds the field and the evaluation points.
    pub fn new(construction: Construction) -> Self {
        Self(construction.build())
    }

    /// The number of nodes in a rack.
    pub fn nodes_per_rack(&self) -> usize {
        self.0.rack_size()
    }

    /// The size of a symbol: the field's degree over GF(2).
    pub fn symbol_bits(&self) -> usize {
        self.0.field.bits()
    }

    /// Encodes `data` into one block for each node.
    ///
    /// The data's bits, padded with zeros, are the coefficients of as many polynomials as it
    /// takes. A block is their values at its node's point, each rounded up to whole bytes.
    pub fn encode(&self, data: &[u8]) -> Vec<Vec<u8>> {
        let RackCode { field, racks, dimension, .. } = &self.0;
        let bits = field.bits();
        let mut blocks = vec![Vec::new(); racks.len() * self.nodes_per_rack()];
        for start in (0..8 * data.len()).step_by(dimension * bits) {
            let coefficients = (0..*dimension).map(|i| read_bits(data, start + i * bits, bits));
            let polynomial = Polynomial(coefficients.collect());
            for (block, point) in blocks.iter_mut().zip(racks.iter().flatten()) {
                self.append(block, &polynomial.at(field, point));
            }
        }
        blocks
    }

    /// Rebuilds the blocks that are `None`, which must all be in one rack. The other blocks are
    /// trusted: nothing here detects a corrupt symbol.
    pub fn repair(&self, blocks: &mut [Option<Vec<u8>>]) -> Result<Traffic, RepairError> {
        let size = self.nodes_per_rack();
        if blocks.len() != self.0.racks.len() * size {
            return Err(RepairError::WrongBlockCount);
        }
        let lost: Vec<_> = (0..blocks.len()).filter(|&node| blocks[node].is_none()).collect();
        let mut traffic = Traffic { codewords: 0, cross_rack_bits: 0 };
        let Some(lost_rack) = lost.first().map(|node| node / size) else { return Ok(traffic) };
        if lost.iter().any(|node| node / size != lost_rack) {
            return Err(RepairError::SeveralRacks);
        }
        let codewords = self.parse(blocks)?;
        let plan = self.0.plan(lost_rack, lost.len());
        for codeword in codewords {
            let racks: Vec<_> = codeword.chunks(size).collect();
            let help =
                |rack: usize| plan.help(rack, racks[rack].iter().flatten().cloned().collect());
            let helpers = (0..racks.len()).filter(|&rack| rack != lost_rack);
            let sent: Vec<_> = helpers.map(|rack| (rack, help(rack))).collect();
            traffic.codewords += 1;
            traffic.cross_rack_bits += sent.iter().flat_map(|(_, shares)| shares).flatten().count();
            let symbols = plan.rebuild(&sent, racks[lost_rack]);
            for &node in &lost {
                self.append(blocks[node].get_or_insert_default(), &symbols[node % size]);
            }
        }
        // Empty data has no codewords, and empty blocks.
        lost.iter().for_each(|&node| _ = blocks[node].get_or_insert_default());
        Ok(traffic)
    }

    fn symbol_bytes(&self) -> usize {
        self.symbol_bits().div_ceil(8)
    }

    fn append(&self, block: &mut Vec<u8>, symbol: &Element) {
        let byte =
            |at| (0..8).fold(0, |byte, bit| byte | u8::from(symbol.get(8 * at + bit)) << bit);
        block.extend((0..self.symbol_bytes()).map(byte));
    }

    /// The codewords in `blocks`, each with `None` for the lost nodes.
    fn parse(&self, blocks: &[Option<Vec<u8>>]) -> Result<Vec<Vec<Option<Element>>>, RepairError> {
        let bytes = self.symbol_bytes();
        // The median, so that one block of the wrong length is the one that gets the blame.
        let mut lengths: Vec<_> = blocks.iter().flatten().map(Vec::len).collect();
        lengths.sort_unstable();
        let mut codewords = vec![vec![None; blocks.len()]; lengths[lengths.len() / 2] / bytes];
        for (node, block) in blocks.iter().enumerate() {
            let Some(block) = block else { continue };
            if block.len() != codewords.len() * bytes {
                return Err(RepairError::MalformedBlock(node));
            }
            for (codeword, chunk) in codewords.iter_mut().zip(block.chunks(bytes)) {
                let symbol = read_bits(chunk, 0, 8 * bytes);
                if symbol.degree() >= Some(self.symbol_bits()) {
                    return Err(RepairError::MalformedBlock(node));
                }
                codeword[node] = Some(symbol);
            }
        }
        Ok(codewords)
    }
}

/// `count` bits of `bytes` from bit `start` on, with zeros past the end.
fn read_bits(bytes: &[u8], start: usize, count: usize) -> Element {
    let bit = |i: usize| bytes.get(i / 8).is_some_and(|byte| byte >> (i % 8) & 1 == 1);
    (start..start + count).map(bit).collect()
}
