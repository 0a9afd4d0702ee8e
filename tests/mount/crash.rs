//! A mount that is killed under load.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::common::{Rig, bytes, wait_for};

const WRITERS: u64 = 3;
const ENTRY_BYTES: usize = 3_000;
/// Ends a writer even if the mount outlives the kill.
const MAX_STEPS: u64 = 2_000;

fn contents(writer: u64, step: u64) -> Vec<u8> {
    bytes(writer << 32 | step, ENTRY_BYTES + (step as usize * 37_123) % 200_000)
}

/// Each step makes a file under its final name and extends a journal, and counts once it is synced.
fn write_until_killed(rig: &Rig, writer: u64, synced: &AtomicU64) -> io::Result<()> {
    let at = |name: &str| rig.path(format!("mnt/{writer}-{name}"));
    let mut journal = File::create(at("journal"))?;
    for step in 0..MAX_STEPS {
        let (data, mut file) = (contents(writer, step), File::create(at("new"))?);
        file.write_all(&data)?;
        file.sync_all()?;
        fs::rename(at("new"), at(&step.to_string()))?;
        journal.write_all(&data[..ENTRY_BYTES])?;
        journal.sync_data()?;
        synced.store(step + 1, SeqCst);
    }
    Ok(())
}

fn verify(rig: &Rig, writer: u64, steps: u64) {
    let read = |name: &str| fs::read(rig.path(format!("mnt/{writer}-{name}"))).unwrap();
    let journal = read("journal");
    for step in 0..steps {
        let data = contents(writer, step);
        assert!(read(&step.to_string()) == data, "file {step} of writer {writer}");
        assert!(journal[step as usize * ENTRY_BYTES..].starts_with(&data[..ENTRY_BYTES]));
    }
}

#[test]
fn after_a_kill_and_a_deleted_rack_a_plain_mount_has_all_that_was_synced() {
    for rack in ["vol/rack-0", "vol/rack-3"] {
        let (rig, synced) = (Rig::empty(), [const { AtomicU64::new(0) }; WRITERS as usize]);
        let mount = rig.killable_mount();
        std::thread::scope(|scope| {
            let rig = &rig;
            let writers: Vec<_> = (0..WRITERS)
                .zip(&synced)
                .map(|(writer, steps)| scope.spawn(move || write_until_killed(rig, writer, steps)))
                .collect();
            wait_for("some load", || synced.iter().all(|steps| steps.load(SeqCst) >= 10));
            assert!(writers.iter().all(|writer| !writer.is_finished()), "a writer ended early");
            drop(mount);
        });
        assert!(rig.mountinfo_line().is_some(), "the dead mount should still be there");
        rig.remove(rack);
        rig.run("mount vol mnt", 0);
        (0..WRITERS)
            .zip(&synced)
            .for_each(|(writer, steps)| verify(&rig, writer, steps.load(SeqCst)));
        fs::write(rig.path("mnt/later"), "it takes writes").unwrap();
        rig.await_healthy();
        rig.run("umount mnt", 0);
        assert_eq!(rig.mountinfo_line(), None);
    }
}

#[test]
fn a_rig_leaves_nothing_behind_of_a_busy_mount_or_a_dead_one() {
    let (busy, dead) = (Rig::empty(), Rig::empty());
    busy.run("mount vol mnt", 0);
    let open = File::create(busy.path("mnt/open")).unwrap();
    assert!(busy.run("umount mnt", 1).contains("is in use"));
    drop(dead.killable_mount());
    for rig in [busy, dead] {
        let dir = rig.path("");
        drop(rig);
        assert!(!dir.exists());
    }
    assert!(open.sync_all().is_err(), "the mount's process still answers");
}
