//! The relayer interface, its implementations, and a client's view of all of a volume's racks.

mod exchange;
mod local;
mod pool;
mod racks;
mod relayer;
pub(crate) mod remote;
mod view;

pub(crate) use local::{LocalRack, Peers};
pub(crate) use pool::Pool;
pub(crate) use racks::Racks;
pub(crate) use relayer::{
    BlockRange, Job, NodeResults, Rebuilt, Relayer, Share, Survey, Synced, Traffic,
};
pub(crate) use view::{Home, View};
