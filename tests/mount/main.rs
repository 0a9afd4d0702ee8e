//! The real binary, on real directories and real mounts. These need only /dev/fuse.

#[path = "../common/mod.rs"]
mod common;
mod damaged_blocks;
mod damaged_nodes;
mod posix;
mod posix_data;
