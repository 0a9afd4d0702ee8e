//! The `rackfs` command: one file for each verb, and what the verbs share.
//!
//! Results go to standard output. Progress, warnings and errors go to standard error.

mod advice;
mod background;
mod cluster;
mod completions;
mod disk;
mod error;
mod init;
mod layout_args;
mod logging;
mod man;
mod mount;
mod mount_helper;
mod mount_point;
mod plan;
mod progress;
mod relay;
mod repair;
mod repaird;
mod repairing;
mod replace;
mod salvage;
mod scrub;
mod service;
mod signals;
mod status;
mod supervisor;
mod turn;
mod umount;
mod words;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::error::{Error, Exit, Result};
use self::layout_args::LayoutArgs;
use self::signals::Stop;

const EXIT_STATUSES: &str =
    "Exit status: 0 done or healthy, 1 error, 2 usage, 3 degraded, 4 data lost or unreachable.";

#[derive(Parser)]
#[command(name = "rackfs", version, about, after_help = EXIT_STATUSES)]
struct Cli {
    #[command(subcommand)]
    verb: Verb,
}

/// Declares the verbs, in the order of the help. Each has `Args` and `run` in its own module.
macro_rules! verbs {
    ($($variant:ident => $module:ident,)*) => {
        #[derive(Subcommand)]
        enum Verb {
            $($variant($module::Args),)*
        }

        impl Verb {
            fn run(self) -> Result<Exit> {
                match self {
                    $(Self::$variant(args) => $module::run(args),)*
                }
            }
        }
    };
}

verbs! {
    Init => init,
    Mount => mount,
    Umount => umount,
    Status => status,
    Repair => repair,
    Scrub => scrub,
    Repaird => repaird,
    Replace => replace,
    Disk => disk,
    Relay => relay,
    Cluster => cluster,
    Plan => plan,
    Completions => completions,
    Man => man,
}

/// Runs the `rackfs` command with this process's arguments.
pub fn main() -> ExitCode {
    let verb = mount_helper::parse().map_or_else(|| Cli::parse().verb, Verb::Mount);
    logging::init();
    raise_descriptor_limit();
    limit_heaps();
    let meets_hung_disks = matches!(verb, Verb::Status(_) | Verb::Replace(_) | Verb::Disk(_));
    let run = || {
        let exit = verb.run().unwrap_or_else(|error| {
            // With standard error closed, the exit status is all that is left to say.
            let _ = writeln!(io::stderr(), "rackfs: {error}");
            error.exit
        });
        exit as u8
    };
    ExitCode::from(if meets_hung_disks { supervisor::run(run) } else { run() })
}

/// Writes a verb's result and a newline. A reader that has left, as `head` does, is no error.
fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::failed(format!("cannot write to standard output: {cause}")))
        }
        _ => Ok(()),
    }
}

/// Every node keeps segment files open, and the usual soft limit of 1,024 is too few for that.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    if let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!("cannot raise the limit on open files: {cause}");
    }
}

/// glibc would make eight heaps for each core, and each would keep the stripe buffers that were
/// freed in it: memory would grow with the number of cores.
fn limit_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointers, and no other thread has been started.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_verbs_are_declared_consistently() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}
