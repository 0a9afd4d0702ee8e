//! The power-cut simulation: the whole stack below FUSE, on a disk that loses, tears and reorders
//! what was not synced and fails writes and syncs.
//!
//! The faults stay within what the volume promises to survive, so any loss is a bug. A seed replays
//! its whole run. `RACKFS_SEEDS=10000` runs that many; `RACKFS_SEED=7` runs just that one.

mod life;

use std::collections::BTreeMap;
use std::ops::Range;

use self::life::{Activity, Life};

const QUICK_SEEDS: u64 = 100;

fn seeds() -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    match number("RACKFS_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("RACKFS_SEEDS").unwrap_or(QUICK_SEEDS),
    }
}

#[test]
fn nothing_acknowledged_is_lost_and_no_wrong_byte_is_read() {
    let mut cuts: BTreeMap<Activity, u64> = BTreeMap::new();
    for seed in seeds() {
        let during = Life::new(seed, None).run().unwrap_or_else(|why| panic!("seed {seed}: {why}"));
        during.into_iter().for_each(|activity| *cuts.entry(activity).or_default() += 1);
    }
    println!("{} seeds passed; the power was cut during {cuts:?}", seeds().count());
    if seeds().count() as u64 >= QUICK_SEEDS {
        assert_eq!(cuts.into_keys().collect::<Vec<_>>(), Activity::ALL, "cuts reach everything");
    }
}

/// The simulation must be able to fail. Each of the store's kinds of sync is removed in turn.
#[test]
fn removing_a_sync_trips_it() {
    for (ending, what) in [(".seg", "segments"), ("/", "directories"), (".new", "state files")] {
        let failure = (0..QUICK_SEEDS).find_map(|seed| Life::new(seed, Some(ending)).run().err());
        println!("without the sync of {what}: {}", failure.expect(what));
    }
}
