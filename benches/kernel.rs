//! The speed of encoding, decoding and repair on one thread: `cargo bench --bench kernel`.

mod race;

use race::{Entrant, WORKLOADS, codec, race};
use rackfs::code::{Family, kernel_name};

fn main() {
    println!("kernel: {}; GB of stripe data per CPU second", kernel_name());
    let (eight, twelve) = (codec(4, 3, 8, Family::Rs), codec(4, 4, 12, Family::Rs));
    let (rs, layered) = (codec(6, 2, 8, Family::Rs), codec(6, 2, 8, Family::Layered));
    for workload in WORKLOADS {
        println!("\n{}", workload.name);
        for (name, codec) in [("8+4", &eight), ("12+4", &twelve)] {
            let entrants = [Entrant::encode(codec), Entrant::decode(codec, 0..4)];
            let [encode, decode] = race(workload, &entrants);
            row(&format!("{name} encode"), encode, "");
            row(&format!("{name} decode 4 blocks"), decode, "");
        }

        let [plain, traces] =
            race(workload, &[Entrant::decode(&eight, 0..1), Entrant::repair(&eight)]);
        row("8+4 decode 1 block", plain, "");
        row(
            "8+4 trace repair of 1 block",
            traces,
            &format!("{:.2}x that CPU time", plain / traces),
        );

        for (name, entrants) in [
            ("encode", [Entrant::encode(&rs), Entrant::encode(&layered)]),
            ("repair of 1 block", [Entrant::repair(&rs), Entrant::repair(&layered)]),
        ] {
            let [rs, layered] = race(workload, &entrants);
            row(&format!("6x2 k=8 rs {name}"), rs, "");
            let share = format!("{:.0}% of that speed", 100.0 * layered / rs);
            row(&format!("6x2 k=8 layered {name}"), layered, &share);
        }
    }
}

fn row(name: &str, speed: f64, remark: &str) {
    println!("{}", format!("  {name:34} {speed:6.1}  {remark}").trim_end());
}
