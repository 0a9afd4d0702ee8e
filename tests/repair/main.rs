//! `status`, `repair`, `scrub`, `repaird` and `replace`, as real processes on real directories.

mod blocks;
mod nodes;
mod rig;
