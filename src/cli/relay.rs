//! `rackfs relay`.

use std::path::PathBuf;
use std::time::Duration;

use super::{Exit, Result, Stop, service};
use crate::volume::{Address, Volume};

const WATCHDOG_EVERY: Duration = Duration::from_secs(5);

/// Serve one rack to the volume's other hosts
#[derive(clap::Args)]
pub(super) struct Args {
    /// This host's directory of the volume
    volume: PathBuf,
    /// The rack, such as rack-1 [default: the one whose certificate is here]
    rack: Option<String>,
    /// Where to listen [default: the rack's port in the map, at every address]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<Address>,
}

pub(super) fn run(args: Args) -> Result<Exit> {
    let (stop, volume) = (Stop::on_signals()?, Volume::open(&args.volume)?);
    let rack = args.rack.map_or_else(|| volume.own_rack(), |name| volume.rack_named(&name))?;
    let relay = volume.relay(rack, args.listen.as_ref())?;
    let status = format!("serving rack-{rack} on {}", relay.address);
    service::ready(&status);
    tracing::info!("{status}, with {} of {} nodes", relay.nodes, volume.layout().nodes_per_rack());
    while !stop.wait(WATCHDOG_EVERY) {
        service::alive();
    }
    service::stopping();
    Ok(Exit::Done)
}
