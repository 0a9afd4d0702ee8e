//! Seeded random layouts and losses: all that the code survives repairs, and never costs more
//! than a conventional rebuild.

use fastrand::Rng;

use super::{decode, repair_every_way, stripe};
use crate::code::{Codec, Family, Forecast, Layout, NodeSet};

const RACK_SIZES: [usize; 10] = [1, 2, 3, 4, 5, 6, 8, 12, 15, 16];

/// `count` nodes, drawn from as few racks as can hold them, from all racks, or from between.
fn some_nodes(layout: &Layout, count: usize, rng: &mut Rng) -> Vec<usize> {
    let mut racks: Vec<usize> = (0..layout.racks()).collect();
    rng.shuffle(&mut racks);
    let fewest = count.div_ceil(layout.nodes_per_rack());
    racks.truncate(if rng.bool() {
        fewest + rng.usize(..2)
    } else {
        rng.usize(fewest..=racks.len())
    });
    let mut nodes: Vec<usize> = racks.iter().flat_map(|&at| layout.rack_nodes(at).iter()).collect();
    rng.shuffle(&mut nodes);
    nodes.truncate(count);
    nodes
}

fn survives_random_losses(layout: Layout, rng: &mut Rng) {
    assert_eq!(Layout::from_bytes(&layout.to_bytes()).as_ref(), Ok(&layout));
    let codec = Codec::new(layout.clone());
    let stripe = stripe(&codec, rng.usize(1..80), rng.u64(..));
    let most = layout.nodes() - layout.data();
    for count in [1, 2, 3, rng.usize(1..=most), most, most] {
        let gone = some_nodes(&layout, count.min(most), rng);
        let helpers = layout.all_nodes() - gone.iter().copied().collect();
        // Some of the nodes that are gone may be only unavailable.
        let rebuilt = if rng.bool() { gone.len() } else { rng.usize(1..=gone.len()) };
        let lost: NodeSet = gone[..rebuilt].iter().copied().collect();
        let start = rng.usize(..stripe[0].len());
        decode(&codec, &stripe, lost, helpers, start..rng.usize(start..=stripe[0].len()));
        let blocks = repair_every_way(&codec, &stripe, lost, helpers);
        if rebuilt == gone.len() && layout.racks() <= 8 {
            forecast_holds(&layout, lost, blocks);
        }
    }
}

fn forecast_holds(layout: &Layout, lost: NodeSet, [auto, sums, conventional]: [f64; 3]) {
    let counts = (0..layout.racks()).map(|rack| (lost & layout.rack_nodes(rack)).len());
    let forecast = Forecast::new(layout, &counts.filter(|&n| n > 0).collect::<Vec<_>>()).unwrap();
    let context = format!("{layout}: {lost:?} moved {auto}, {sums}, {conventional}: {forecast:?}");
    assert!(forecast.cut_set_blocks <= auto, "{context}");
    assert!(forecast.sampled || auto <= forecast.auto.cross_rack_blocks, "{context}");
    assert_eq!(forecast.partial_sum.cross_rack_blocks, sums, "{context}");
    assert_eq!(forecast.conventional.cross_rack_blocks, conventional, "{context}");
}

#[test]
fn random_rs_layouts_of_every_rack_size() {
    let mut rng = Rng::with_seed(1);
    for size in RACK_SIZES.repeat(4) {
        let racks = rng.usize(2..=(48 / size).clamp(5, 24));
        let data = rng.usize(1..=(racks - 1) * size);
        survives_random_losses(Layout::new(racks, size, data, Some(Family::Rs)).unwrap(), &mut rng);
    }
}

#[test]
fn random_layered_layouts_of_every_rack_size() {
    let mut rng = Rng::with_seed(2);
    for size in RACK_SIZES.repeat(2) {
        let racks = rng.usize(3..=(16 / size).clamp(4, 7));
        let data = rng.usize(1..(racks - 1) * size);
        let layout = Layout::new(racks, size, data, Some(Family::Layered)).unwrap();
        survives_random_losses(layout, &mut rng);
    }
}

#[test]
fn the_widest_layouts() {
    let mut rng = Rng::with_seed(3);
    for (racks, size, data) in [(16, 16, 224), (21, 12, 228), (256, 1, 240)] {
        survives_random_losses(Layout::new(racks, size, data, None).unwrap(), &mut rng);
    }
}
