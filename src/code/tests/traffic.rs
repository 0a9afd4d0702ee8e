//! The traffic that docs/codes.md states, by the bytes that plans really produce.

use super::{codec, repair, repair_every_way, stripe};
use crate::code::{Codec, Family, Layout, Method, NodeSet};

/// The blocks moved by auto, partial sums and conventional, each for its worst rack.
fn worst(codec: &Codec, lost_nodes: usize) -> [f64; 3] {
    let (layout, stripe) = (codec.layout(), stripe(codec, 40, 2));
    (0..layout.racks()).fold([0.0; 3], |worst, rack| {
        let lost: NodeSet = layout.rack_nodes(rack).iter().take(lost_nodes).collect();
        let blocks = repair_every_way(codec, &stripe, lost, layout.all_nodes() - lost);
        std::array::from_fn(|method| blocks[method].max(worst[method]))
    })
}

#[test]
fn losses_in_one_rack_cost_what_the_table_says() {
    // Racks, their size and k; then lost nodes, conventional, partial sums, rs and layered.
    type Row = (usize, f64, f64, f64, Option<f64>);
    let table: [([usize; 3], &[Row]); 9] = [
        (
            [4, 3, 8],
            &[
                (1, 6., 2., 1.5, Some(1.5)),
                (2, 7., 5., 4.5, Some(4.5)),
                (3, 8., 8., 7.5, Some(7.5)),
            ],
        ),
        ([3, 3, 5], &[(1, 3., 1., 1., Some(1.)), (3, 5., 5., 5., Some(5.))]),
        ([4, 4, 8], &[(1, 5., 2., 1.5, Some(1.5)), (4, 8., 8., 6., Some(6.))]),
        ([4, 4, 11], &[(1, 8., 2., 1.5, Some(1.5)), (4, 11., 11., 10.5, Some(10.5))]),
        ([5, 3, 11], &[(1, 9., 3., 2.5, Some(2.)), (3, 11., 11., 10.5, Some(10.))]),
        ([6, 2, 8], &[(1, 7., 4., 3., Some(2.5)), (2, 8., 8., 6., Some(5.))]),
        ([8, 2, 12], &[(1, 11., 6., 5., Some(3.5)), (2, 12., 12., 10., Some(7.))]),
        ([14, 1, 10], &[(1, 10., 10., 6.5, None)]),
        ([16, 2, 16], &[(1, 15., 8., 3.75, None), (2, 16., 16., 7.5, None)]),
    ];
    for ([racks, size, data], rows) in table {
        let rs = codec(racks, size, data, Family::Rs);
        let layered = Layout::new(racks, size, data, Some(Family::Layered)).ok().map(Codec::new);
        for &(lost, conventional, sums, by_rs, by_layered) in rows {
            let context = format!("{racks}x{size}, k={data}, {lost} lost");
            assert_eq!(worst(&rs, lost), [by_rs, sums, conventional], "{context}");
            let expected = by_layered.map(|blocks| [blocks, sums, conventional]);
            assert_eq!(layered.as_ref().map(|codec| worst(codec, lost)), expected, "{context}");
        }
    }
}

#[test]
fn auto_takes_rs_unless_layered_moves_less() {
    let family = |racks, size, data| Layout::new(racks, size, data, None).unwrap().family();
    for (racks, size, data) in [(4, 3, 8), (3, 3, 5), (4, 4, 8), (4, 4, 11), (14, 1, 10)] {
        assert_eq!(family(racks, size, data), Family::Rs);
    }
    for (racks, size, data) in [(5, 3, 11), (6, 2, 8), (8, 2, 12)] {
        assert_eq!(family(racks, size, data), Family::Layered);
    }
}

/// The traffic and the scheme when `lost` are rebuilt from all other nodes.
fn cost(codec: &Codec, lost: &[usize]) -> (f64, String) {
    let lost: NodeSet = lost.iter().copied().collect();
    let helpers = codec.layout().all_nodes() - lost;
    let blocks = repair(codec, &stripe(codec, 24, 3), lost, helpers, Method::Auto);
    (blocks, codec.plan(lost, helpers, Method::Auto).unwrap().scheme())
}

#[test]
fn several_racks_take_the_cheapest_way_for_each_column() {
    let codec = codec(16, 2, 16, Family::Rs);
    for (a, b) in (0..16).flat_map(|a| (0..a).map(move |b| (a, b))) {
        assert_eq!(cost(&codec, &[2 * a, 2 * b + 1]), (7.5, "cooperative subspace".into()));
    }
    for rack in 2..16 {
        assert_eq!(cost(&codec, &[0, 2, 2 * rack]).0, 10.0);
    }
    assert_eq!(cost(&codec, &[0, 1, 2]), (11.25, "cooperative subspace + subspace".into()));
    assert_eq!(cost(&codec, &[0, 1, 2, 4]), (13.75, "centralized + subspace".into()));
}

#[test]
fn a_repaired_rack_helps_with_the_next() {
    assert_eq!(cost(&codec(16, 1, 7, Family::Rs), &[3, 9]), (7.0, "serial subspace".into()));
}

#[test]
fn three_racks_cooperate_where_each_sends_a_single_bit() {
    let codec = codec(228, 1, 100, Family::Rs);
    assert_eq!(cost(&codec, &[5, 77, 200]), (3.0 * 227.0 / 8.0, "cooperative subspace".into()));
}

#[test]
fn the_plan_fits_the_helpers_that_are_up() {
    let cost = |codec: &Codec, down: &[usize]| {
        let lost = NodeSet::from_iter([0]);
        let helpers = codec.layout().all_nodes() - lost - down.iter().copied().collect();
        repair(codec, &stripe(codec, 24, 4), lost, helpers, Method::Auto)
    };
    // With a rack out, partial sums are all that is left.
    assert_eq!(cost(&Codec::new(Layout::default()), &[3, 4, 5]), 2.0);
    // With one node of a rack out, the rest of that rack still sends traces.
    assert_eq!(cost(&codec(4, 4, 8, Family::Rs), &[5]), 1.5);
    assert_eq!(cost(&codec(6, 2, 8, Family::Layered), &[5]), 2.5);
}
