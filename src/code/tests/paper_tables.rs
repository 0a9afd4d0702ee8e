//! The rows of the paper's Tables II and III that fit GF(256), as docs/paper.md lists them.

use super::{Family, Method, NodeSet, codec, repair, stripe};

#[test]
fn full_length_layouts_send_no_more_than_the_papers_tables() {
    // The layout, the racks that lose a node each, the paper's bits per codeword, and ours.
    for ((racks, size, data), failed, paper_bits, bits, scheme) in [
        ((16, 16, 128), 1, 30, 30, "subspace"),
        ((32, 8, 128), 1, 62, 62, "subspace points"),
        ((16, 16, 128), 2, 60, 60, "cooperative subspace"),
        ((16, 16, 192), 2, 120, 104, "centralized"),
        ((16, 16, 224), 2, 180, 120, "centralized"),
        ((16, 16, 128), 3, 90, 80, "centralized"),
        ((16, 16, 192), 3, 180, 112, "centralized"),
    ] {
        let codec = codec(racks, size, data, Family::Rs);
        let stripe = stripe(&codec, 64, 1);
        for first in [0, racks - failed] {
            let lost: NodeSet = (first..first + failed).map(|rack| rack * size + 1).collect();
            let helpers = codec.layout().all_nodes() - lost;
            let sent_bits = 8.0 * repair(&codec, &stripe, lost, helpers, Method::Auto);
            assert!(sent_bits <= f64::from(paper_bits), "{}: {lost:?}", codec.layout());
            assert_eq!(sent_bits, f64::from(bits), "{}: {lost:?}", codec.layout());
            assert_eq!(codec.plan(lost, helpers, Method::Auto).unwrap().scheme(), scheme);
        }
    }
}
