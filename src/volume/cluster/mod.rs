//! A volume whose racks are on other machines: reaching their relays, being one, and setting it up.
//!
//! Every host has a directory with the volume's `rackfs.toml` and its own certificate. No file's
//! safety rests on etcd, which holds only the map and the leases.

mod certs;
mod election;
mod etcd;
mod map;
mod relay;
mod settings;
mod setup;

use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use self::election::Election;
use self::etcd::Etcd;
use self::map::Map;
pub(super) use self::settings::Settings;
pub(crate) use self::settings::{Address, EtcdUrl};
use super::connection::Reach;
use super::{Error, Result, Role, Volume};
use crate::rack::Relayer;
use crate::rack::remote::{Channel, Endpoint, Pace, RemoteRack};
use crate::stripe;

const FOLLOW_MAP_EVERY: Duration = Duration::from_secs(5);

/// The name of one of a volume's keys in etcd.
fn key(volume: &Volume, name: &str) -> String {
    format!("/rackfs/{}/{name}", volume.config.id)
}

/// One process's ways to the relays and to etcd.
struct Cluster {
    /// They follow the map for as long as any of them is in use.
    relayers: Vec<Arc<dyn Relayer>>,
    etcd: Option<Arc<Etcd>>,
    /// As it was at the start.
    map: Map,
}

impl Cluster {
    /// Joins as the relay of a rack or, with `None`, as a client. etcd need not be up.
    fn join(volume: &Volume, relay: Option<usize>, pace: Option<Arc<Pace>>) -> Result<Self> {
        let (map, etcd) = (Map::of(volume)?, volume.etcd(relay)?.map(Arc::new));
        let racks = volume.remote_racks(&map, relay)?.into_iter();
        let racks: Vec<_> = racks.map(|rack| Arc::new(rack.with_pace(pace.clone()))).collect();
        let mut follower = Follower {
            volume: volume.clone(),
            etcd: etcd.clone(),
            racks: racks.iter().map(Arc::downgrade).collect(),
            map,
            has_warned: false,
        };
        follower.follow();
        let map = follower.map.clone();
        spawn("map", move || follower.run())?;
        Ok(Self { relayers: racks.into_iter().map(|rack| rack as _).collect(), etcd, map })
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|cause| Error::Refused(format!("cannot start a thread: {cause}")))
}

impl Volume {
    pub(super) fn reach_relays(&self, role: Role) -> Result<Reach> {
        // Only a mount has something better to do than wait for a slow rack.
        let pace = Pace::new(self.layout().racks(), stripe::write_quorum(self.layout()));
        let pace = (role == Role::Mount).then(|| Arc::new(pace));
        let Cluster { relayers, etcd, .. } = Cluster::join(self, None, pace)?;
        let election = etcd.map(|etcd| Election::new(etcd, self)).transpose()?;
        Ok(Reach { relayers, arbiter: election.map(|election| Box::new(election) as _) })
    }

    pub(crate) fn has_etcd(&self) -> bool {
        !self.config.cluster.etcd.is_empty()
    }

    fn remote_racks(&self, map: &Map, relay: Option<usize>) -> Result<Vec<RemoteRack>> {
        let (credentials, id, layout) = (self.credentials(relay)?, self.config.id, self.layout());
        let remote = |(rack, address): (usize, &Address)| {
            Ok(RemoteRack::tcp(address.as_str(), &credentials, id, layout, rack)?)
        };
        map.relays.iter().enumerate().map(remote).collect()
    }

    /// `None` if the settings name none.
    fn etcd(&self, relay: Option<usize>) -> Result<Option<Etcd>> {
        let member = |url: &EtcdUrl| {
            let dialer = match url.has_tls {
                true => Some(self.etcd_credentials(relay)?.dialer(url.address.host())?),
                false => None,
            };
            Ok(Channel::new("etcd".into(), Endpoint::Tcp(url.address.as_str().into(), dialer)))
        };
        let members = self.config.cluster.etcd.iter().map(member).collect::<Result<Vec<_>>>()?;
        Ok((!members.is_empty()).then(|| Etcd::new(members)))
    }
}

/// Keeps the racks' addresses, and the copy in `rackfs.toml`, in step with the map.
struct Follower {
    volume: Volume,
    etcd: Option<Arc<Etcd>>,
    racks: Vec<Weak<RemoteRack>>,
    map: Map,
    has_warned: bool,
}

impl Follower {
    fn run(mut self) {
        loop {
            std::thread::sleep(FOLLOW_MAP_EVERY);
            if self.racks.iter().all(|rack| rack.strong_count() == 0) {
                return;
            }
            self.follow();
        }
    }

    fn follow(&mut self) {
        let copy = self.volume.reload().and_then(|now| Map::of(&now)).ok();
        let registered = self.registered();
        if let Some(map) =
            registered.as_ref().filter(|&map| copy.as_ref().is_some_and(|c| c != map))
            && let Err(error) = self.volume.edit(|file| map.write_in(file))
        {
            tracing::debug!("cannot keep a copy of the map: {error}");
        }
        // Without word from etcd, the file is where an operator can say that a relay has moved.
        if let Some(map) = registered.or(copy).filter(|map| *map != self.map) {
            tracing::info!("the relays are now at {map}");
            for (rack, address) in self.racks.iter().zip(&map.relays) {
                rack.upgrade().inspect(|rack| rack.redirect(address.as_str()));
            }
            self.map = map;
        }
    }

    fn registered(&mut self) -> Option<Map> {
        let trouble = match Map::fetch(self.etcd.as_ref()?, &self.volume) {
            Ok(Some(map)) => {
                self.has_warned = false;
                return Some(map);
            }
            Ok(None) => "etcd has no map of this volume until `rackfs init` or, if it was lost, \
                         `rackfs cluster register`"
                .into(),
            Err(error) => error.to_string(),
        };
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("{trouble}; using the addresses in rackfs.toml");
        }
        None
    }
}
