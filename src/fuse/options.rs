//! Mount options, parsed from the text that follows `-o` or stands in fstab.

use std::str::FromStr;

use fuser::{MountOption, SessionACL};

use super::Error;
use crate::fs::Atime;

/// How a filesystem is mounted. Where options contradict each other, the last one counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MountOptions {
    /// The source that /proc/self/mountinfo shows. The caller sets it; no option does.
    pub source: String,
    /// The caller must open the stripes read-only to match.
    pub read_only: bool,
    pub(super) atime: Atime,
    pub(super) directory_atime: bool,
    pub(super) writeback: bool,
    pub(super) sync: bool,
    pub(super) dirsync: bool,
    access: SessionACL,
    auto_unmount: bool,
    dev: bool,
    suid: bool,
    exec: bool,
}

impl Default for MountOptions {
    fn default() -> MountOptions {
        MountOptions {
            source: "rackfs".into(),
            read_only: false,
            atime: Atime::Relative,
            directory_atime: true,
            writeback: true,
            sync: false,
            dirsync: false,
            access: SessionACL::Owner,
            auto_unmount: false,
            dev: false,
            suid: false,
            exec: true,
        }
    }
}

impl FromStr for MountOptions {
    type Err = Error;

    fn from_str(text: &str) -> Result<MountOptions, Error> {
        let mut options = MountOptions::default();
        for option in text.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            options.set(option)?;
        }
        if options.auto_unmount && options.access == SessionACL::Owner {
            return Err(Error::AutoUnmountAlone);
        }
        Ok(options)
    }
}

impl MountOptions {
    fn set(&mut self, option: &str) -> Result<(), Error> {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "dev" | "nodev" => self.dev = option == "dev",
            "suid" | "nosuid" => self.suid = option == "suid",
            "exec" | "noexec" => self.exec = option == "exec",
            "sync" | "async" => self.sync = option == "sync",
            "dirsync" => self.dirsync = true,
            "writeback" | "nowriteback" => self.writeback = option == "writeback",
            "noatime" => self.atime = Atime::Never,
            "atime" | "relatime" | "nostrictatime" => self.atime = Atime::Relative,
            "strictatime" | "norelatime" => self.atime = Atime::Always,
            "diratime" | "nodiratime" => self.directory_atime = option == "diratime",
            "allow_other" => self.access = SessionACL::All,
            "allow_root" => self.access = SessionACL::RootAndOwner,
            "auto_unmount" => self.auto_unmount = true,
            // Always in force.
            "default_permissions" | "acl" | "user_xattr" | "lazytime" | "nolazytime" => {}
            // Meant for mount(8) and systemd, which pass them on.
            "defaults" | "auto" | "noauto" | "user" | "nouser" | "users" | "owner" | "group" => {}
            "nofail" | "_netdev" | "silent" | "loud" => {}
            _ if ["x-", "X-", "comment=", "user="]
                .iter()
                .any(|start| option.starts_with(start)) => {}
            _ => return Err(Error::UnknownOption(option.into())),
        }
        Ok(())
    }

    pub(super) fn config(&self) -> fuser::Config {
        let mut config = fuser::Config::default();
        config.acl = self.access;
        config.mount_options = vec![
            MountOption::FSName(self.source.clone()),
            // fuser's own `Subtype` reaches the kernel only by way of fusermount.
            MountOption::CUSTOM("subtype=rackfs".into()),
            MountOption::DefaultPermissions,
        ];
        let flags = [
            (self.read_only, MountOption::RO),
            (self.dev, MountOption::Dev),
            (self.suid, MountOption::Suid),
            (!self.exec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
            (self.dirsync, MountOption::DirSync),
            (self.atime == Atime::Never, MountOption::NoAtime),
            (self.auto_unmount, MountOption::AutoUnmount),
        ];
        config.mount_options.extend(flags.into_iter().filter_map(|(on, flag)| on.then_some(flag)));
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fstab_line_is_understood_and_the_last_word_counts() {
        let text = "defaults,ro,nofail,_netdev,x-systemd.after=a.mount, noatime,,rw,allow_other";
        let expected =
            MountOptions { atime: Atime::Never, access: SessionACL::All, ..Default::default() };
        assert_eq!(text.parse::<MountOptions>().unwrap(), expected);
        assert_eq!("".parse::<MountOptions>().unwrap(), MountOptions::default());
    }

    #[test]
    fn bad_options_are_named_with_a_remedy() {
        let message = |text: &str| text.parse::<MountOptions>().unwrap_err().to_string();
        assert!(message("ro,alow_other").contains("`alow_other`"));
        assert!(message("ro,alow_other").contains("allow_other"));
        assert!(message("auto_unmount").contains("allow_other"));
    }
}
