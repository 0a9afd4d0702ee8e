//! Real servers on sockets in a temporary directory, over racks on a simulated disk.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use super::{RemoteRack, Server};
use crate::code::{Layout, NodeSet};
use crate::rack::Relayer;
use crate::store::{Epoch, Fault, VolumeId};
use crate::stripe::testing::Sim;

const VOLUME: VolumeId = VolumeId(*b"simulated volume");

#[test]
fn a_socket_is_private_survives_a_restart_and_frees_its_racks() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("long".repeat(40)).join("socket");
    std::fs::create_dir(path.parent().unwrap()).unwrap();
    let (layout, local) = (Layout::default(), Sim::new(1).racks().relayers()[1].clone());
    let serve = || Server::unix(&path, VOLUME, &layout, [(1, local.clone())]);
    let remote = RemoteRack::unix(&path, VOLUME, &layout, 1);
    assert_eq!(remote.survey().unwrap_err().fault, Fault::Unreachable);
    for epoch in [1, 2] {
        let server = serve().unwrap();
        assert!(serve().is_err(), "a live socket must not be replaced");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(remote.survey(), local.survey());
        let fence = || remote.fence(NodeSet::from_iter([3]), Epoch(epoch)).unwrap().remove(0);
        assert_eq!(fence(), Ok(()));
        assert_eq!(fence().unwrap_err().fault, Fault::Fenced);
        drop(server);
        assert_eq!(Arc::strong_count(&local), 1);
        assert_eq!(remote.survey().unwrap_err().fault, Fault::Unreachable);
    }
}
