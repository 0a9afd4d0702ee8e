//! `rackfs status`: what a census finds, what is being done about it, and what to do next.

mod json;
mod text;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use super::advice::{self, Repair};
use super::{Exit, Result, print};
use crate::code::Layout;
use crate::fs::{self, Filesystem};
use crate::repair::{Activity, Health, Notes, Progress, Rate, ScrubRecord};
use crate::store::StripeId;
use crate::stripe::{self, Stripes};
use crate::volume::{Connection, Role, Volume};

/// Show the racks and nodes, how many more failures the volume survives, and what to do next
#[derive(clap::Args)]
pub(super) struct Args {
    /// The volume's directory
    volume: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

struct Report<'a> {
    path: &'a Path,
    layout: &'a Layout,
    health: Health,
    is_writable: bool,
    /// Or why they cannot be named.
    lost_files: Result<Vec<PathBuf>, String>,
    repair: Option<Progress>,
    scrub: Option<ScrubRecord>,
    repair_rate: Rate,
    scrub_rate: Rate,
    next: Vec<String>,
}

pub(super) fn run(args: Args) -> Result<Exit> {
    let volume = Volume::open(&args.volume)?;
    let connection = volume.connect(Role::Observer)?;
    let health = Health::assess(connection.racks(), connection.may_have_writer())?;
    let (notes, options) = (Notes(connection.racks()), volume.config().repair_options());
    let (mut repair, mut scrub) = (notes.progress(), notes.scrub());
    let has_repairer = connection.has_repairer();
    // On one machine it is known at once that a repairer has died. Elsewhere its notes go stale.
    if !has_repairer && !volume.config().has_relays() {
        repair.iter_mut().for_each(|repair| repair.is_open = false);
        scrub.iter_mut().for_each(|scrub| scrub.is_open = false);
    }
    let is_running = has_repairer || repair.is_some_and(|repair| repair.is_running());
    let stage = if is_running { Repair::Running } else { Repair::NotRunning };
    let mut report = Report {
        path: &args.volume,
        layout: volume.layout(),
        is_writable: health.is_writable,
        lost_files: lost_files(&connection, &health),
        repair,
        scrub,
        repair_rate: notes.rate(Activity::Repair, &options),
        scrub_rate: notes.rate(Activity::Scrub, &options),
        next: advice::next_steps(&volume, &args.volume, &health, stage),
        health,
    };
    if report.lost_files.is_err() && report.health.present_nodes() >= volume.layout().data() {
        report.next = advice::when_unreadable(&args.volume);
    }
    let has_colour = std::io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty())
        && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    print(if args.json { json::render(&report) } else { text::render(&report, has_colour) })?;
    Ok(report.health.state.into())
}

/// Replays the namespace, which is worth its time only when stripes are lost.
fn lost_files(connection: &Connection, health: &Health) -> Result<Vec<PathBuf>, String> {
    if health.present_nodes() < connection.racks().layout().data() {
        return Err("too few nodes are present to read the namespace".into());
    }
    if health.lost.is_empty() {
        return Ok(Vec::new());
    }
    let name = || {
        let read_only = stripe::Options { read_only: true, ..stripe::Options::default() };
        let stripes = Stripes::open(connection.racks().clone(), read_only)?;
        let filesystem = Filesystem::open(stripes, fs::Options::default())?;
        Ok(filesystem.paths_using(health.lost.iter().map(StripeId)))
    };
    name().map_err(|error: fs::Error| format!("the namespace itself cannot be read: {error}"))
}
