//! Runs the scripts of which these tests are mostly made.

use std::path::Path;
use std::process::Command;

/// Runs bash in `dir` and returns its output. Fails on the first command that does, or after
/// `minutes`. `$REPOSITORY` is the root of the package.
pub fn bash(dir: &Path, minutes: u64, script: &str) -> String {
    assert!(rustix::process::geteuid().is_root(), "the system tests must be run as root");
    let output = Command::new("timeout")
        .args([
            "--kill-after=10",
            &format!("{minutes}m"),
            "bash",
            "-euxo",
            "pipefail",
            "-c",
            script,
        ])
        .current_dir(dir)
        .env("REPOSITORY", env!("CARGO_MANIFEST_DIR"))
        .output()
        .expect("timeout and bash are installed");
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{}\n{stdout}\n{stderr}", output.status);
    stdout
}
