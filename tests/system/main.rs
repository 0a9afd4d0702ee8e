//! Tests that need root or other packages: `cargo test --test system`. `.ci/run` installs them.

#[path = "../common/mod.rs"]
mod common;
mod machine;
mod no_device;
mod privileges;
mod programs;
mod shell;
mod space;
mod suites;
