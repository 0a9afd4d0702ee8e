//! Changes to an inode's attributes: mode, owner, size and times.

use super::{Error, Filesystem, Result, Stat, acl, attributes, regular_file};
use crate::meta::{Attributes, Change, Ino, MAX_FILE_BYTES, Time, Transaction};

const SET_UID: u16 = 0o4000;
pub(super) const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// How stale `relatime` lets an access time become.
const ATIME_MAX_AGE_SECONDS: i64 = 24 * 60 * 60;

/// A value for a timestamp.
#[derive(Clone, Copy, Debug)]
pub(crate) enum NewTime {
    Now,
    At(Time),
}

/// The attributes to change. The others stay, but for the times that a change implies.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SetAttributes {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
    pub ctime: Option<Time>,
    /// Clears the set-user-id and set-group-id bits.
    pub drop_privileges: bool,
}

/// When a read updates the access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Atime {
    Never,
    /// Once after each change, and once a day.
    #[default]
    Relative,
    Always,
}

impl Filesystem {
    pub fn set_attributes(&self, ino: Ino, set: &SetAttributes) -> Result<Stat> {
        let body = |tx: &mut Transaction, now| {
            let mut new = *attributes(tx.tables(), ino)?;
            let resolve = |time| if let NewTime::At(time) = time { time } else { now };
            if let Some(size) = set.size {
                regular_file(tx.tables(), ino)?;
                if size > MAX_FILE_BYTES {
                    return Err(Error::FileTooLarge);
                }
                if size < new.size {
                    tx.stage(Change::Unmap { ino, offset: size, len: new.size - size });
                }
                (new.size, new.mtime) = (size, now);
            }
            if set.drop_privileges {
                drop_privileges(&mut new);
            }
            if let Some(permissions) = set.permissions {
                new.permissions = permissions & 0o7777;
                acl::follow_mode(tx, ino, permissions)?;
            }
            new.uid = set.uid.unwrap_or(new.uid);
            new.gid = set.gid.unwrap_or(new.gid);
            new.atime = set.atime.map_or(new.atime, resolve);
            new.mtime = set.mtime.map_or(new.mtime, resolve);
            new.ctime = set.ctime.unwrap_or(now);
            tx.update(ino, |attributes| *attributes = new);
            Ok(())
        };
        if set.size.is_some() { self.shrink(body) } else { self.change(body) }?;
        self.stat(ino)
    }

    /// Notes that an inode was read. A volume that is full, read-only or degraded keeps the old
    /// time: a commit that missed nodes would lower what it survives.
    pub fn accessed(&self, ino: Ino, policy: Atime) {
        let is_due = |old: &Attributes| match policy {
            Atime::Never => false,
            Atime::Always => true,
            Atime::Relative => {
                old.atime <= old.mtime.max(old.ctime)
                    || self.clock.now().seconds.saturating_sub(old.atime.seconds)
                        >= ATIME_MAX_AGE_SECONDS
            }
        };
        if self.stat(ino).is_ok_and(|stat| is_due(&stat.attributes))
            && self.has_room(1)
            && self.writable().is_ok()
            && !self.stripes.is_degraded()
        {
            self.namespace.update_lazily(ino, |attributes| attributes.atime = self.clock.now());
        }
    }
}

/// What changing a file does to its set-id bits. Without group execute, set-group-id grants
/// nothing and stays.
pub(super) fn drop_privileges(attributes: &mut Attributes) {
    if !attributes.is_directory() {
        let executes = attributes.permissions & GROUP_EXECUTE != 0;
        attributes.permissions &= !(SET_UID | if executes { SET_GID } else { 0 });
    }
}
