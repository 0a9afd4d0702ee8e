//! Has a local volume's racks open in one process at a time, the host.

use std::sync::Arc;

use super::flags::{Flag, Flags, Raised};
use super::{Result, Role, Volume};
use crate::rack::{LocalRack, Pool, Relayer};

pub(super) struct Hosting {
    racks: Vec<Arc<dyn Relayer>>,
    _host: Raised,
}

impl Hosting {
    pub(super) fn start(volume: &Volume, _: Role, flags: &Arc<Flags>) -> Result<Self> {
        let _host = flags.claim_soon(Flag::Host)?;
        Ok(Self { racks: LocalRack::open_all(volume.sites(), Pool::Threads)?, _host })
    }

    pub(super) fn relayers(&self) -> Vec<Arc<dyn Relayer>> {
        self.racks.clone()
    }
}
