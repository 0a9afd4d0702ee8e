//! The layered family's format: its points, its lane order and its parity.

use super::{codec, decode, slices, slices_mut, stripe};
use crate::code::field::Gf;
use crate::code::{Codec, Family, Layout};

/// 3 racks of 2 with k = 2 and two cosets of x² + x each.
const BYTES: [u8; 20] = [1, 1, 3, 0, 2, 0, 2, 2, 0, 1, 2, 3, 4, 5, 8, 9, 16, 17, 32, 33];

#[test]
fn the_bytes_and_the_parity_are_pinned() {
    let layout = Layout::from_bytes(&BYTES).unwrap();
    assert_eq!(layout.to_string(), "3x2, k=2, layered");
    assert_eq!(Layout::new(3, 2, 2, Some(Family::Layered)).unwrap().to_bytes(), BYTES);
    let data = [b"rackfs01".to_vec(), b"layered!".to_vec()];
    let mut parity = vec![vec![0; 8]; 4];
    Codec::new(layout).encode(&slices(&data), &mut slices_mut(&mut parity));
    let words: Vec<u64> =
        parity.iter().map(|p| u64::from_be_bytes(p[..].try_into().unwrap())).collect();
    assert_eq!(
        words,
        [0x9bce50ef5cd6711f, 0x2bce2d2c0bb0c0b9, 0x21afc282f3aa5114, 0x8fafa54fb0dab4a2]
    );
}

#[test]
fn each_lane_satisfies_the_checks_at_the_points_that_its_digits_name() {
    let codec = codec(5, 2, 4, Family::Layered);
    let (bytes, stripe) = (codec.layout().to_bytes(), stripe(&codec, 2 * 243, 5));
    assert_eq!((bytes[7], stripe[0].len()), (3, 2 * 243));
    for (offset, degree) in (0..2 * 243).flat_map(|offset| (0..6).map(move |d| (offset, d))) {
        let term = |node: usize| {
            let layer = offset / 2 / 3usize.pow(node as u32 / 2) % 3;
            let point = bytes[8 + (node / 2 * 3 + layer) * 2 + node % 2];
            Gf(stripe[node][offset]) * Gf(point).pow(degree)
        };
        assert_eq!((0..10).map(term).sum::<Gf>(), Gf::ZERO);
    }
}

#[test]
fn every_range_decodes_within_and_across_lanes() {
    let codec = Codec::new(Layout::from_bytes(&BYTES).unwrap());
    let (stripe, all) = (stripe(&codec, 24, 6), codec.layout().all_nodes());
    for (start, end) in (0..=24).flat_map(|end| (0..=end).map(move |start| (start, end))) {
        decode(&codec, &stripe, all, all, start..end);
    }
}
