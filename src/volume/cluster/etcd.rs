//! A blocking client for the few etcd calls that a cluster needs. Each goes to the member that
//! answered last, and then to the others in turn.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tonic::codegen::tokio_stream;

use self::proto::kv_client::KvClient;
use self::proto::lease_client::LeaseClient;
use crate::rack::remote::{Channel, Link};
use crate::store::{Error, Fault, Result};

mod proto {
    tonic::include_proto!("etcdserverpb");
}

/// Short enough that a lease outlives a renewal which first meets a silent member.
const DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LeaseId(i64);

pub(super) struct Entry {
    pub(super) value: Bytes,
    pub(super) lease: LeaseId,
    revision: i64,
}

pub(super) struct Etcd {
    members: Vec<Channel>,
    preferred: AtomicUsize,
}

impl Etcd {
    pub(super) fn new(members: Vec<Channel>) -> Self {
        Self { members, preferred: AtomicUsize::new(0) }
    }

    fn call<T>(&self, call: impl AsyncFn(Link) -> tonic::Result<tonic::Response<T>>) -> Result<T> {
        let first = self.preferred.load(Ordering::Relaxed);
        let mut outcome = Err(Error::new(Fault::Unreachable, "no etcd server is named"));
        for member in (first..self.members.len()).chain(0..first) {
            outcome = self.members[member].call(DEADLINE, |link| call(link));
            if outcome.is_ok() {
                self.preferred.store(member, Ordering::Relaxed);
                break;
            }
        }
        outcome
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.first_in(key, "")
    }

    /// The first entry whose key is at least `from` and below `to`.
    pub(super) fn first_in(&self, from: &str, to: &str) -> Result<Option<Entry>> {
        let request = proto::RangeRequest { key: bytes(from), range_end: bytes(to), limit: 1 };
        let reply = self.call(async |link| KvClient::new(link).range(request.clone()).await)?;
        Ok(reply.kvs.into_iter().next().map(|found| Entry {
            value: found.value,
            lease: LeaseId(found.lease),
            revision: found.mod_revision,
        }))
    }

    /// Sets the key if it is still as it was `seen`, and says whether it did. With a lease, the key
    /// goes when that ends.
    pub(super) fn swap(
        &self,
        key: &str,
        seen: Option<&Entry>,
        value: &str,
        lease: Option<LeaseId>,
    ) -> Result<bool> {
        let unchanged = proto::Compare {
            target: proto::compare::Target::Mod.into(),
            key: bytes(key),
            mod_revision: Some(seen.map_or(0, |entry| entry.revision)),
        };
        let lease = lease.map_or(0, |lease| lease.0);
        let request_put = Some(proto::PutRequest { key: bytes(key), value: bytes(value), lease });
        let success = vec![proto::RequestOp { request_put }];
        let request = proto::TxnRequest { compare: vec![unchanged], success };
        Ok(self.call(async |link| KvClient::new(link).txn(request.clone()).await)?.succeeded)
    }

    pub(super) fn grant(&self, lifetime: Duration) -> Result<LeaseId> {
        let request = proto::LeaseGrantRequest { ttl: lifetime.as_secs() as i64 };
        Ok(LeaseId(self.call(async |link| LeaseClient::new(link).lease_grant(request).await)?.id))
    }

    /// Starts the lease's lifetime anew. False if it has ended.
    pub(super) fn renew(&self, LeaseId(id): LeaseId) -> Result<bool> {
        let reply = self.call(async |link| {
            let request = tokio_stream::once(proto::LeaseId { id });
            let mut replies = LeaseClient::new(link).lease_keep_alive(request).await?.into_inner();
            // Reading to the end closes the stream in good order.
            let (reply, _) = (replies.message().await?, replies.message().await);
            reply.map(tonic::Response::new).ok_or_else(|| tonic::Status::unavailable("no answer"))
        });
        Ok(reply?.ttl > 0)
    }

    /// Ends the lease now. If that fails, it still ends by itself.
    pub(super) fn revoke(&self, LeaseId(id): LeaseId) {
        let request = proto::LeaseId { id };
        if let Err(error) =
            self.call(async |link| LeaseClient::new(link).lease_revoke(request).await)
        {
            tracing::debug!("cannot give back a lease: {error}");
        }
    }
}

fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}
