//! The traffic table of docs/codes.md on real volumes: counted, and as `plan` predicts it.

use std::fs;

use rackfs::code::{Codec, Family, Layout, Method, NodeSet};
use serde_json::Value;

use crate::common::{Rig, bytes};
use crate::segments::{lose_and_repair, name};

const FILE_BYTES: usize = 300_001;

/// The lost nodes in each failed rack, and the most blocks a stripe that their repair may move.
type Row<'a> = (&'a [usize], f64);

/// Such a loss in whichever run of neighbouring racks costs most.
fn worst_loss(codec: &Codec, counts: &[usize]) -> NodeSet {
    let layout = codec.layout();
    let loss = |first: usize| -> NodeSet {
        let racks = (first..).map(|rack| layout.rack_nodes(rack % layout.racks()));
        racks.zip(counts).flat_map(|(nodes, &count)| nodes.iter().take(count)).collect()
    };
    let cost = |&lost: &NodeSet| {
        codec.plan(lost, layout.all_nodes() - lost, Method::Auto).unwrap().cross_rack_blocks()
    };
    (0..layout.racks()).map(loss).max_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap()
}

fn check([racks, size, data]: [usize; 3], family: Family, rows: &[Row<'_>]) {
    let options = format!("--racks {racks} --nodes {size} --data {data} --code {family}");
    let codec = Codec::new(Layout::new(racks, size, data, Some(family)).unwrap());
    let rig = Rig::with(&options);
    rig.run("mount vol mnt", 0);
    fs::write(rig.path("mnt/file"), bytes(1, FILE_BYTES)).unwrap();
    rig.run("umount mnt", 0);
    for &(counts, most) in rows {
        let nodes: Vec<_> =
            worst_loss(&codec, counts).iter().map(|node| name(node, size)).collect();
        let counted = lose_and_repair(&rig, &nodes, "auto");
        let lost = counts.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        let plan = rig.run(&format!("plan {options} --lost {lost} --json"), 0);
        let plan: Value = serde_json::from_str(&plan).unwrap();
        assert!(counted <= most, "{options}: {nodes:?} cost {counted}");
        assert_eq!(plan["cross_rack_blocks"], counted, "{options}: {nodes:?}");
    }
    rig.run("mount vol mnt", 0);
    assert!(fs::read(rig.path("mnt/file")).unwrap() == bytes(1, FILE_BYTES));
}

#[test]
fn layouts_on_which_the_families_cost_the_same() {
    for family in [Family::Rs, Family::Layered] {
        check([4, 3, 8], family, &[(&[1], 1.5), (&[2], 4.5), (&[3], 7.5)]);
        check([3, 3, 5], family, &[(&[1], 1.0), (&[3], 5.0)]);
        check([4, 4, 8], family, &[(&[1], 1.5), (&[4], 6.0)]);
        check([4, 4, 11], family, &[(&[1], 1.5), (&[4], 10.5)]);
    }
}

#[test]
fn layouts_on_which_the_layered_family_moves_less() {
    check([5, 3, 11], Family::Rs, &[(&[1], 2.5), (&[3], 10.5)]);
    check([5, 3, 11], Family::Layered, &[(&[1], 2.0), (&[3], 10.0)]);
    check([6, 2, 8], Family::Rs, &[(&[1], 3.0), (&[2], 6.0)]);
    check([6, 2, 8], Family::Layered, &[(&[1], 2.5), (&[2], 5.0)]);
    check([8, 2, 12], Family::Rs, &[(&[1], 5.0), (&[2], 10.0)]);
    check([8, 2, 12], Family::Layered, &[(&[1], 3.5), (&[2], 7.0)]);
}

#[test]
fn racks_of_one_node() {
    check([14, 1, 10], Family::Rs, &[(&[1], 6.5)]);
}

#[test]
fn sixteen_racks_with_losses_in_one_two_and_three() {
    check(
        [16, 2, 16],
        Family::Rs,
        &[(&[1], 3.75), (&[2], 7.5), (&[1, 1], 7.5), (&[1, 1, 1], 10.0)],
    );
}
