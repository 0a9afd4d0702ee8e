//! Repairs real bytes with each of the paper's constructions, and prints the bits that crossed
//! racks beside the paper's figure: `cargo run --example paper`.

use std::error::Error;

use rackfs::code::paper::{Code, Construction};

/// A construction, the nodes lost from one rack, and the paper's formula worked out for them.
const CASES: [(&str, Construction, usize, &str); 9] = [
    ("Example 1", Construction::Example1, 3, "18"),
    ("Example 1, exact dimensions", Construction::Example1Exact, 3, "18"),
    ("Jin et al.", Construction::Jin, 1, "<= 9"),
    ("Jin et al.", Construction::Jin, 3, "<= 27"),
    ("Ye-Barg, 4 racks", Construction::YeBarg, 1, "< 40"),
    ("Ye-Barg, 4 racks", Construction::YeBarg, 3, "< 120"),
    ("Ye-Barg, 6 racks", Construction::YeBargSixRacks, 1, "< 224"),
    ("Tamo-Ye-Barg", Construction::TamoYeBarg, 1, "3465"),
    ("Tamo-Ye-Barg", Construction::TamoYeBarg, 3, "10395"),
];

fn main() -> Result<(), Box<dyn Error>> {
    let data = include_bytes!("paper.rs");
    println!(
        "Bits between racks for one codeword, repairing the {} bytes of this file.\n",
        data.len()
    );
    println!(
        "{:28} {:>11} {:>10} {:>6}   measured, by failed rack",
        "", "symbol bits", "nodes lost", "paper"
    );
    for (name, construction, lost, paper) in CASES {
        let code = Code::new(construction);
        let written: Vec<_> = code.encode(data).into_iter().map(Some).collect();
        print!("{name:28} {:>11} {lost:>10} {paper:>6}  ", code.symbol_bits());
        for rack in 0..written.len() / code.nodes_per_rack() {
            let mut blocks = written.clone();
            let rack_end = (rack + 1) * code.nodes_per_rack();
            blocks[rack_end - lost..rack_end].fill(None);
            let traffic = code.repair(&mut blocks)?;
            if blocks != written {
                return Err(format!("{name}: rack {rack} came back wrong").into());
            }
            print!(" {}", traffic.cross_rack_bits as f64 / traffic.codewords as f64);
        }
        println!();
    }
    println!("\nEvery rebuilt block matched the one that was lost.");
    Ok(())
}
