//! Impossible layouts, damaged bytes and wrong lengths are errors that say what is wrong.

use super::{codec, slices, stripe};
use crate::code::{CodeError, Codec, Family, Layout, LayoutError, Method, NodeSet};

fn nodes(range: std::ops::Range<usize>) -> NodeSet {
    range.collect()
}

#[test]
fn an_impossible_layout_is_refused_with_its_remedy() {
    let layered = Some(Family::Layered);
    for ((racks, size, data, family), remedy) in [
        ((1, 3, 2, None), "at least 2 racks"),
        ((4, 7, 8, None), "use racks of 6 or 8"),
        ((4, 0, 8, None), "use racks of 1"),
        ((4, usize::MAX, 8, None), "use racks of 16"),
        ((22, 6, 8, None), "at most 21 racks"),
        ((usize::MAX, 16, 8, None), "at most 16 racks"),
        ((4, 3, 0, None), "from 1 to 9 data nodes"),
        ((4, 3, 10, None), "cannot survive the loss of a rack; use at most 9 data nodes"),
        ((4, 3, 9, layered), "use the rs code, or at most 8 data nodes"),
        ((9, 2, 8, layered), "use the rs code, or at most 8 racks"),
    ] {
        let message = Layout::new(racks, size, data, family).unwrap_err().to_string();
        assert!(message.contains(remedy), "{message}");
    }
}

#[test]
fn damaged_bytes_are_an_error_or_a_layout_that_works() {
    let mut rng = fastrand::Rng::with_seed(9);
    let layouts = [(4, 3, 8, Family::Rs), (3, 2, 2, Family::Layered), (5, 1, 3, Family::Rs)];
    for (racks, size, data, family) in layouts {
        let good = codec(racks, size, data, family).layout().to_bytes();
        for len in 0..good.len() {
            assert!(matches!(Layout::from_bytes(&good[..len]), Err(LayoutError::Corrupt(_))));
        }
        for _ in 0..2000 {
            let mut bytes = good.clone();
            for _ in 0..rng.usize(1..4) {
                bytes[rng.usize(..good.len())] = if rng.bool() { rng.u8(..) } else { rng.u8(..9) };
            }
            let Ok(layout) = Layout::from_bytes(&bytes) else { continue };
            assert_eq!(layout.to_bytes(), bytes);
            let helpers = layout.all_nodes() - nodes(0..1);
            Codec::new(layout).plan(nodes(0..1), helpers, Method::Auto).unwrap();
        }
    }
}

#[test]
fn a_later_format_or_family_asks_for_an_upgrade() {
    for at in 0..2 {
        let mut bytes = Layout::default().to_bytes();
        bytes[at] = 2;
        assert!(matches!(Layout::from_bytes(&bytes), Err(LayoutError::Unknown(_))));
    }
}

#[test]
fn a_plan_needs_k_helpers_of_the_layout() {
    let codec = Codec::new(Layout::default());
    let error = |lost, helpers| codec.plan(nodes(lost), nodes(helpers), Method::Auto).unwrap_err();
    assert_eq!(error(0..5, 5..12), CodeError::TooFewNodes { have: 7, need: 8 });
    assert_eq!(error(0..2, 1..12), CodeError::BadNodes(nodes(1..2)));
    assert_eq!(error(12..13, 0..12), CodeError::BadNodes(nodes(12..13)));
    assert_eq!(codec.plan(NodeSet::EMPTY, nodes(0..8), Method::Auto).unwrap().rounds(), 0);
}

#[test]
fn decoding_refuses_slices_that_do_not_fit() {
    let codec = codec(3, 2, 2, Family::Layered);
    let decode = |have, block_len, offset, inputs: &[&[u8]]| {
        codec.decode(nodes(have), nodes(0..1), block_len, offset, inputs, &mut [&mut [0; 4]])
    };
    let four = &[0; 4][..];
    assert_eq!(decode(1..3, 8, 4, &[four, four]), Ok(()));
    for result in [
        decode(1..4, 8, 0, &[four, four, four]),
        decode(1..3, 8, 0, &[four]),
        decode(1..3, 8, 0, &[four, &four[1..]]),
        decode(1..3, 8, 5, &[four, four]),
        decode(1..3, 8, usize::MAX, &[four, four]),
        decode(1..3, 7, 0, &[four, four]),
    ] {
        assert!(matches!(result, Err(CodeError::BadLength { .. })), "{result:?}");
    }
}

#[test]
fn a_missing_or_misshapen_share_is_an_error() {
    let codec = Codec::new(Layout::default());
    let (stripe, plan) =
        (stripe(&codec, 16, 1), codec.plan(nodes(0..1), nodes(1..12), Method::Auto));
    let (plan, own, share) = (plan.unwrap(), slices(&stripe[1..3]), Some(&[0; 8][..]));
    assert!(plan.rebuild(0, 16, &own, &[share; 3]).is_ok());
    assert_eq!(plan.rebuild(0, 16, &own, &[share; 2]), Err(CodeError::MissingMessage(2)));
    assert_eq!(plan.share(3, 16, &own, &[]), Err(CodeError::MissingMessage(3)));
    assert_eq!(plan.rebuild(usize::MAX, 16, &[], &[]), Ok(Vec::new()));
    assert_eq!(plan.share(0, 0, &[&[][..]; 3], &[]), Ok(Vec::new()));
    for result in [
        plan.rebuild(0, 16, &own, &[share, share, Some(&[0; 9])]),
        plan.rebuild(0, 16, &own[1..], &[share; 3]),
        plan.rebuild(0, 15, &own, &[share; 3]),
        plan.rebuild(0, usize::MAX - 7, &own, &[share; 3]),
    ] {
        assert!(matches!(result, Err(CodeError::BadLength { .. })), "{result:?}");
    }
}

#[test]
fn plans_have_one_fingerprint_exactly_when_they_are_the_same() {
    let fingerprint = |lost: usize, method| {
        let (codec, lost) = (Codec::new(Layout::default()), nodes(lost..lost + 1));
        codec.plan(lost, nodes(0..12) - lost, method).unwrap().fingerprint()
    };
    assert_eq!(fingerprint(0, Method::Auto), fingerprint(0, Method::Auto));
    assert_ne!(fingerprint(0, Method::Auto), fingerprint(1, Method::Auto));
    assert_ne!(fingerprint(0, Method::Auto), fingerprint(0, Method::PartialSum));
}
