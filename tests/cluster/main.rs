//! Real relays, mounts and etcd on hosts made of network namespaces.
//!
//! They need root, iproute2, nftables and etcd-server: `cargo test --test cluster`.

mod cluster;
mod coordination;
mod faults;
mod load;
mod operation;
mod traffic;
