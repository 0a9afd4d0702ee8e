//! Copies a directory into a temporary volume, deletes a node and then a rack, reads everything
//! back, and repairs each loss twice to count the traffic beside a conventional rebuild's.
//!
//!     cargo run --release --example lose_a_rack -- DIR

use std::error::Error;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Started under this name, the example is the `rackfs` command, so none has to be installed.
const RACKFS: &str = "rackfs";

fn main() -> ExitCode {
    let arguments: Vec<PathBuf> = std::env::args_os().map(PathBuf::from).collect();
    let outcome = match &arguments[..] {
        [program, ..] if program == Path::new(RACKFS) => return rackfs::cli::main(),
        [_, dir] if dir.is_dir() => demonstrate(dir),
        _ => Err("name a directory: cargo run --release --example lose_a_rack -- DIR".into()),
    };
    outcome
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// A temporary directory for `vol` and `mnt`.
struct Scratch(tempfile::TempDir);

impl Scratch {
    fn rackfs(&self, line: &str) -> Result<Vec<u8>> {
        let mut command = Command::new(std::env::current_exe()?);
        let output = command.arg0(RACKFS).args(line.split(' ')).current_dir(&self.0).output()?;
        if !output.status.success() {
            let message = String::from_utf8_lossy(&output.stderr);
            return Err(format!("`rackfs {line}` failed. {}", message.trim_end()).into());
        }
        Ok(output.stdout)
    }

    /// Prints what the relayers counted.
    fn repair(&self, method: &str) -> Result<()> {
        let report = self.rackfs(&format!("repair vol --json --method {method}"))?;
        let report: serde_json::Value = serde_json::from_slice(&report)?;
        let count = |field: &str| report[field].as_u64().ok_or(format!("no {field} in {report}"));
        let (restored, moved) = (count("restored_bytes")?, count("cross_rack_bytes")?);
        let ratio = moved as f64 / restored as f64;
        println!(
            "  {method:<12} {moved:>11} bytes between racks for {restored} restored: {ratio:.2}x"
        );
        Ok(())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // It fails where nothing is mounted.
        let _ = self.rackfs("umount mnt");
    }
}

fn demonstrate(source: &Path) -> Result<()> {
    // Ctrl-C ends the command that is running, and its failure then clears the volume away.
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::default())?;
    let (source, scratch) = (source.canonicalize()?, Scratch(tempfile::tempdir()?));
    if scratch.0.path().canonicalize()?.starts_with(&source) {
        return Err("the volume would be inside that directory; set TMPDIR to another".into());
    }
    let copy = scratch.0.path().join("mnt/copy");
    scratch.rackfs("mount --init vol mnt")?;
    if !Command::new("cp").arg("-R").args([&source, &copy]).status()?.success() {
        return Err(format!("cannot copy all of {}", source.display()).into());
    }
    scratch.rackfs("umount mnt")?;
    println!("Copied {} into a volume of 4 racks of 3 nodes.", source.display());

    for lost in ["rack-1/node-2", "rack-0"] {
        let lose = || fs::remove_dir_all(scratch.0.path().join("vol").join(lost));
        lose()?;
        scratch.rackfs("mount vol mnt --no-repair")?;
        let bytes = compare(&source, &copy)?;
        scratch.rackfs("umount mnt")?;
        println!("\nDeleted {lost}. All {bytes} bytes read back the same. Repair, by each method:");
        scratch.repair("auto")?;
        lose()?;
        scratch.repair("conventional")?;
    }
    Ok(())
}

/// Gives the bytes that it compared.
fn compare(original: &Path, copy: &Path) -> Result<u64> {
    let found = original.symlink_metadata()?;
    if found.is_dir() {
        let compare_entry = |entry: io::Result<fs::DirEntry>| {
            let name = entry?.file_name();
            compare(&original.join(&name), &copy.join(&name))
        };
        return fs::read_dir(original)?.map(compare_entry).sum();
    }
    let hash =
        |path| io::Result::Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize());
    let is_same = found.file_type() == copy.symlink_metadata()?.file_type()
        && original.read_link().ok() == copy.read_link().ok()
        && (!found.is_file() || hash(original)? == hash(copy)?);
    if !is_same {
        return Err(format!("the copy of {} differs from it", original.display()).into());
    }
    Ok(if found.is_file() { found.len() } else { 0 })
}
