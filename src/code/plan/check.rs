//! Proves a compiled plan before it is used.
//!
//! A plan is linear over GF(2), and treats every byte position of its slices alike. So it is right
//! for all stripes if it is right for one whose byte positions run through a basis of the code.

use super::Plan;
use crate::code::bits::images;
use crate::code::{CodeError, NodeSet};

impl Plan {
    /// Repairs a basis of the code. No step of the plan reaches across two `groups` of lanes.
    pub(super) fn check(&self, groups: &[&[usize]]) -> Result<(), CodeError> {
        let stripe = self.basis(groups);
        let (rebuilt, _) = self.execute(&stripe)?;
        let right = rebuilt.iter().eq(self.lost.iter().map(|node| &stripe[node]));
        if right { Ok(()) } else { Err(CodeError::Unsound(self.lost)) }
    }

    /// A stripe with one byte position for each bit of data in each slice of a group.
    fn basis(&self, groups: &[&[usize]]) -> Vec<Vec<u8>> {
        let layout = &self.layout;
        let (slices, bits) = (self.block_slices / layout.lanes(), 8 * layout.data());
        let slice_len = groups[0].len() * slices * bits;
        let data: NodeSet = (0..layout.data()).collect();
        let used = self.reads | self.lost;
        let mut stripe = vec![vec![0; self.block_slices * slice_len]; layout.nodes()];
        for (place, &lane) in groups.iter().flat_map(|lanes| lanes.iter().enumerate()) {
            for (node, row) in used.iter().zip(layout.lane(lane).recovery(data, used)) {
                let symbols: Vec<[u8; 8]> = row.iter().map(|c| images(c.matrix())).collect();
                for slice in 0..slices {
                    let start =
                        (lane * slices + slice) * slice_len + (place * slices + slice) * bits;
                    stripe[node][start..start + bits].copy_from_slice(symbols.as_flattened());
                }
            }
        }
        stripe
    }

    /// Plays every rack's part, giving each only its own reads and the messages sent to it in
    /// earlier rounds. Returns the lost blocks, and the bytes that crossed racks.
    pub(in crate::code) fn execute(
        &self,
        stripe: &[Vec<u8>],
    ) -> Result<(Vec<Vec<u8>>, usize), CodeError> {
        fn inbox<'a>(
            plan: &Plan,
            sent: &'a [Vec<u8>],
            rack: usize,
            round: usize,
        ) -> Vec<Option<&'a [u8]>> {
            let pairs = plan.messages.iter().zip(sent);
            pairs.map(|(m, bytes)| (m.to == rack && m.round < round).then_some(&**bytes)).collect()
        }
        let block_len = stripe[0].len();
        let blocks = |rack| self.reads(rack).iter().map(|node| &*stripe[node]).collect::<Vec<_>>();
        let (mut sent, mut rebuilt) = (Vec::new(), Vec::new());
        for (number, message) in self.messages.iter().enumerate() {
            let inbox = inbox(self, &sent, message.from, message.round);
            sent.push(self.share(number, block_len, &blocks(message.from), &inbox)?);
        }
        for &rack in self.rebuilds.keys() {
            let inbox = inbox(self, &sent, rack, self.rounds());
            rebuilt.extend(self.rebuild(rack, block_len, &blocks(rack), &inbox)?);
        }
        Ok((rebuilt, sent.iter().map(Vec::len).sum()))
    }
}

#[cfg(test)]
mod tests {
    use crate::code::plan::circuit::Sum;
    use crate::code::plan::{Loss, choose, compile};
    use crate::code::{CodeError, Layout, Method, NodeSet, bits};

    #[test]
    fn one_wrong_bit_in_one_map_fails_the_check() {
        let (layout, lost) = (Layout::default(), NodeSet::from_iter([0]));
        let loss = Loss { layout: &layout, lost, helpers: layout.all_nodes() - lost };
        let mut circuits = choose::circuits(&loss, Method::Auto).unwrap();
        assert_eq!(compile::compile(&loss, &circuits).check(&[&[0]]), Ok(()));
        let value = &mut circuits[0].1.shares[2].value;
        value.add_mapped(bits::linear(|bit| bit >> 7), &Sum::node(11, 0));
        assert_eq!(
            compile::compile(&loss, &circuits).check(&[&[0]]),
            Err(CodeError::Unsound(lost))
        );
    }
}
