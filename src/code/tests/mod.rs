//! Tests of the whole layer, on real bytes.

mod bad_input;
mod default_layout;
mod layered;
mod paper_tables;
mod properties;
mod traffic;

use super::{Codec, Family, Layout, Method, NodeSet};

fn codec(racks: usize, size: usize, data: usize, family: Family) -> Codec {
    Codec::new(Layout::new(racks, size, data, Some(family)).unwrap())
}

/// An encoded stripe of random data, with blocks of at least `block_len` bytes.
fn stripe(codec: &Codec, block_len: usize, seed: u64) -> Vec<Vec<u8>> {
    let layout = codec.layout();
    let mut blocks = vec![vec![0; layout.block_len(block_len * layout.data())]; layout.nodes()];
    let (data, parity) = blocks.split_at_mut(layout.data());
    let mut rng = fastrand::Rng::with_seed(seed);
    data.iter_mut().for_each(|block| rng.fill(block));
    codec.encode(&slices(data), &mut slices_mut(parity));
    blocks
}

fn slices(blocks: &[Vec<u8>]) -> Vec<&[u8]> {
    blocks.iter().map(Vec::as_slice).collect()
}

fn slices_mut(blocks: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    blocks.iter_mut().map(Vec::as_mut_slice).collect()
}

/// Repairs `lost` bit for bit from `helpers`, and returns the bytes sent, in blocks.
fn repair(codec: &Codec, stripe: &[Vec<u8>], lost: NodeSet, helpers: NodeSet, how: Method) -> f64 {
    let context = format!("{}: {lost:?} from {helpers:?} by {how:?}", codec.layout());
    let plan = codec.plan(lost, helpers, how).expect(&context);
    let mut left = stripe.to_vec();
    (codec.layout().all_nodes() - helpers).iter().for_each(|node| left[node].fill(0xEE));
    let (rebuilt, sent) = plan.execute(&left).expect(&context);
    assert!(rebuilt.iter().eq(lost.iter().map(|node| &stripe[node])), "{context}");
    for message in plan.messages() {
        assert!(!(lost & codec.layout().rack_nodes(message.to)).is_empty(), "{context}");
        assert_ne!(message.from, message.to, "{context}");
    }
    let blocks = sent as f64 / stripe[0].len() as f64;
    assert_eq!(blocks, plan.cross_rack_blocks(), "{context}");
    blocks
}

/// Repairs `lost` by every method, and returns the traffic of each, from auto to conventional.
fn repair_every_way(
    codec: &Codec,
    stripe: &[Vec<u8>],
    lost: NodeSet,
    helpers: NodeSet,
) -> [f64; 3] {
    let methods = [Method::Auto, Method::PartialSum, Method::Conventional];
    let blocks = methods.map(|method| repair(codec, stripe, lost, helpers, method));
    assert!(blocks.is_sorted(), "{}: {lost:?} from {helpers:?} moves {blocks:?}", codec.layout());
    blocks
}

/// Decodes `range` of the `want` blocks from the last k of `helpers`, and compares.
fn decode(
    codec: &Codec,
    stripe: &[Vec<u8>],
    want: NodeSet,
    helpers: NodeSet,
    range: std::ops::Range<usize>,
) {
    let have: NodeSet = helpers.iter().skip(helpers.len() - codec.layout().data()).collect();
    let pick =
        |nodes: NodeSet| nodes.iter().map(|at| &stripe[at][range.clone()]).collect::<Vec<_>>();
    let mut outputs = vec![vec![0xEE; range.len()]; want.len()];
    let mut targets = slices_mut(&mut outputs);
    codec.decode(have, want, stripe[0].len(), range.start, &pick(have), &mut targets).unwrap();
    assert!(slices(&outputs) == pick(want), "{}: {want:?} at {range:?}", codec.layout());
}
