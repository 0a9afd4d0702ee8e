//! The default layout: its known answers, and every loss that it survives.

use super::{decode, repair_every_way, slices, slices_mut, stripe};
use crate::code::{Codec, Layout, Method, NodeSet};

#[test]
fn the_points_and_the_parity_are_the_known_ones() {
    let layout = Layout::default();
    assert_eq!(layout.to_string(), "4x3, k=8, rs");
    assert_eq!(Layout::new(4, 3, 8, None).as_ref(), Ok(&layout));
    let bytes = [1, 0, 4, 0, 8, 0, 3, 1, 1, 214, 215, 2, 177, 179, 4, 123, 127, 8, 246, 254];
    assert_eq!(layout.to_bytes(), bytes);
    assert_eq!(Layout::from_bytes(&bytes).as_ref(), Ok(&layout));
    assert_eq!([0, 1, 64, 65].map(|len| layout.block_len(len)), [0, 8, 8, 16]);

    let mut parity = vec![vec![0]; 4];
    Codec::new(layout)
        .encode(&b"rackfs01".chunks(1).collect::<Vec<_>>(), &mut slices_mut(&mut parity));
    assert_eq!(parity.concat(), [0x23, 0xab, 0x54, 0xc8]);
}

#[test]
fn every_loss_of_up_to_four_nodes_decodes_and_repairs() {
    let codec = Codec::new(Layout::default());
    let stripe = stripe(&codec, 72, 1);
    let mut patterns = 0;
    for mask in (1u32..1 << 12).filter(|mask| mask.count_ones() <= 4) {
        let lost: NodeSet = (0..12).filter(|node| mask >> node & 1 == 1).collect();
        let helpers = codec.layout().all_nodes() - lost;
        decode(&codec, &stripe, lost, helpers, 3..70);
        let blocks = repair_every_way(&codec, &stripe, lost, helpers);
        if (0..4).any(|rack| (lost - codec.layout().rack_nodes(rack)).is_empty()) {
            let expected = [[1.5, 2.0, 6.0], [4.5, 5.0, 7.0], [7.5, 8.0, 8.0]];
            assert_eq!(blocks, expected[lost.len() - 1], "{lost:?}");
        }
        patterns += 1;
    }
    assert_eq!(patterns, 793);
}

#[test]
fn the_worked_example_of_the_docs_sends_three_nibbles() {
    let stripe: Vec<Vec<u8>> = b"rackfs01\x23\xab\x54\xc8".map(|symbol| vec![symbol; 8]).into();
    let codec = Codec::new(Layout::default());
    let plan = codec.plan((0..1).collect(), (1..12).collect(), Method::Auto).unwrap();
    let share = |at: usize| plan.share(at, 8, &slices(&stripe[3 * at + 3..][..3]), &[]).unwrap();
    let shares = [0, 1, 2].map(share);
    assert_eq!(shares, [[0xaa; 4], [0x66; 4], [0xdd; 4]]);
    let inbox = shares.each_ref().map(|share| Some(&share[..]));
    assert_eq!(plan.rebuild(0, 8, &slices(&stripe[1..3]), &inbox).unwrap(), [[b'r'; 8]]);
}
