//! rackfs as part of a machine: systemd, mount(8) and real disks. Each test is a script in
//! `scripts/`, run in namespaces of its own so that its mounts and processes end with it.

use crate::common::Rig;
use crate::shell::bash;

fn run(script: &str) {
    let (rig, binary) = (Rig::bare(), env!("CARGO_BIN_EXE_rackfs"));
    bash(
        &rig.path(""),
        5,
        &format!(r#""$REPOSITORY/tests/system/scripts/run.sh" "{binary}" {script}"#),
    );
}

#[test]
fn the_units_verify_and_a_misspelled_key_does_not() {
    run("verify");
}

#[test]
fn the_units_start_restart_heal_and_stop_under_systemd() {
    run("systemd");
}

#[test]
fn mount_t_rackfs_and_an_fstab_line_work() {
    run("fstab");
}

#[test]
fn nothing_is_written_under_a_node_whose_disk_is_unmounted() {
    run("unmounted_disk");
}

#[test]
fn a_disk_with_read_errors_is_read_around_and_healed() {
    run("read_errors");
}

#[test]
fn changes_are_refused_while_too_many_disks_are_read_only() {
    run("read_only_disks");
}

#[test]
fn a_scrub_finds_rot_that_the_page_cache_hides() {
    run("cached_rot");
}

#[test]
fn a_second_host_is_refused_on_a_shared_filesystem() {
    run("two_hosts");
}
