//! Real repairs of random bytes, with the bits that they send, and the fields under them.

use super::Construction::{Example1, Example1Exact, Jin, TamoYeBarg, YeBarg, YeBargSixRacks};
use super::bits::Bits;
use super::field::{one, sum};
use super::{Code, RepairError};

/// Loses `nodes` of `rack`, checks their repair, and returns the bits sent for a codeword.
fn repair_bits(code: &Code, rack: usize, nodes: &[usize]) -> usize {
    let mut data = vec![0; code.symbol_bits() * code.0.dimension / 4 + 8];
    fastrand::Rng::with_seed(rack as u64).fill(&mut data);
    let written: Vec<_> = code.encode(&data).into_iter().map(Some).collect();
    let mut blocks = written.clone();
    nodes.iter().for_each(|node| blocks[rack * code.nodes_per_rack() + node] = None);
    let traffic = code.repair(&mut blocks).unwrap();
    assert!(blocks == written, "nodes {nodes:?} of rack {rack} came back wrong");
    assert_eq!(traffic.cross_rack_bits % traffic.codewords, 0);
    traffic.cross_rack_bits / traffic.codewords
}

/// Checks every loss within a rack against `bits(rack, number of lost nodes)`.
fn check_every_loss(code: &Code, bits: impl Fn(usize, usize) -> usize) {
    let size = code.nodes_per_rack();
    for rack in 0..code.0.racks.len() {
        for set in 1..1 << size {
            let nodes: Vec<_> = (0..size).filter(|node| set >> node & 1 == 1).collect();
            assert_eq!(repair_bits(code, rack, &nodes), bits(rack, nodes.len()), "rack {rack}");
        }
    }
}

#[test]
fn example_1_sends_18_bits_for_three_nodes() {
    check_every_loss(&Code::new(Example1), |_, lost| [6, 12, 18, 24][lost - 1]);
}

#[test]
fn example_1_sends_16_bits_with_exact_dimensions() {
    check_every_loss(&Code::new(Example1Exact), |_, lost| [4, 10, 16, 22][lost - 1]);
}

#[test]
fn jin_sends_three_bits_a_helper_for_each_lost_node() {
    check_every_loss(&Code::new(Jin), |_, lost| 9 * lost);
}

#[test]
fn ye_barg_stays_under_its_bound_of_40_bits() {
    check_every_loss(&Code::new(YeBarg), |rack, lost| [31, 34, 33, 31][rack] * lost);
}

#[test]
fn ye_barg_on_six_racks_stays_under_its_bound() {
    let code = Code::new(YeBargSixRacks);
    for rack in 0..6 {
        // No repair beats the cut-set bound of 2.5 symbols, and the paper promises under 3.5.
        assert!((160..224).contains(&repair_bits(&code, rack, &[rack % 3])));
    }
}

#[test]
fn tamo_ye_barg_meets_the_cut_set_bound_in_every_rack() {
    let code = Code::new(TamoYeBarg);
    for (rack, nodes) in [&[1][..], &[0, 2], &[0, 1, 2], &[2]].into_iter().enumerate() {
        assert_eq!(repair_bits(&code, rack, nodes), nodes.len() * 3 * 2310 / 2);
    }
}

#[test]
fn encoding_evaluates_the_data_as_a_polynomial() {
    // The nibbles 3, 1 are 3 + x, and the first rack's points are GF(4): 0, 1, 6 and 7.
    assert_eq!(Code::new(Example1).encode(&[0x13])[..4], [[3], [2], [5], [4]]);
}

/// Rabin's test: x has t conjugates, and differs by a unit from those that end a subfield.
#[test]
fn every_modulus_is_irreducible() {
    for construction in [Example1, YeBarg, YeBargSixRacks, TamoYeBarg] {
        let field = construction.field();
        let (x, t) = (Bits::unit(1), field.bits());
        let conjugates = field.conjugates(&x);
        assert_eq!(field.pow(&conjugates[t - 1], 2), x);
        for divisor in (1..t).filter(|divisor| t % divisor == 0) {
            let difference = sum([&conjugates[divisor], &x]);
            assert_eq!(field.mul(&difference, &field.inverse(&difference)), one());
        }
    }
}

#[test]
fn traces_are_sums_of_conjugates_and_determine_the_element() {
    let mut rng = fastrand::Rng::with_seed(1);
    for construction in [Example1, YeBarg, YeBargSixRacks] {
        let field = construction.field();
        for _ in 0..20 {
            let [a, b]: [Bits; 2] =
                [(); 2].map(|()| (0..field.bits()).map(|_| rng.bool()).collect());
            let trace = sum(&field.conjugates(&field.mul(&a, &b)));
            assert_eq!(trace, Bits::from_word(b.dot(&field.traces(&a)).into()));
            assert_eq!(field.with_traces(&field.traces(&a)), a);
        }
    }
}

#[test]
fn bad_blocks_are_refused_and_nothing_changes() {
    let code = Code::new(Example1);
    let refuses = |error, damage: fn(&mut Vec<Option<Vec<u8>>>)| {
        let mut blocks: Vec<_> = code.encode(b"rackfs!").into_iter().map(Some).collect();
        blocks[5] = None;
        damage(&mut blocks);
        let before = blocks.clone();
        assert_eq!(code.repair(&mut blocks), Err(error));
        assert_eq!(blocks, before);
    };
    refuses(RepairError::WrongBlockCount, |blocks| blocks.truncate(15));
    refuses(RepairError::SeveralRacks, |blocks| blocks[3] = None);
    refuses(RepairError::SeveralRacks, |blocks| blocks.fill(None));
    refuses(RepairError::MalformedBlock(0), |blocks| blocks[0] = Some(vec![1]));
    refuses(RepairError::MalformedBlock(9), |blocks| blocks[9] = Some(vec![1, 16]));
}

#[test]
fn nothing_is_sent_for_no_loss_or_no_data() {
    let code = Code::new(Jin);
    let mut whole: Vec<_> = code.encode(b"data").into_iter().map(Some).collect();
    assert_eq!(code.repair(&mut whole).unwrap().cross_rack_bits, 0);
    let mut empty: Vec<_> = code.encode(b"").into_iter().map(Some).collect();
    empty[2] = None;
    assert_eq!(code.repair(&mut empty).unwrap().cross_rack_bits, 0);
    assert_eq!(empty[2], Some(Vec::new()));
}
