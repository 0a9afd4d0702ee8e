//! A GlusterFS 8+4 disperse volume with default options.
//!
//! Gluster listens on every address, so it runs in a network namespace that has only loopback.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::system::{self, Result, run, wait_for};

/// On the namespace's loopback device. Gluster refuses bricks at 127.0.0.1.
const ADDRESS: &str = "10.64.0.1";
const BRICKS: usize = 12;

pub fn is_installed() -> bool {
    run(&["glusterd", "--version"]).is_ok() && run(&["ip", "-V"]).is_ok()
}

pub struct Gluster {
    dir: PathBuf,
    namespace: String,
}

impl Gluster {
    pub fn start(dir: &Path) -> Result<Self> {
        let namespace = format!("rackfs-bench-{}", std::process::id());
        run(&["ip", "netns", "add", &namespace])?;
        let gluster = Self { dir: dir.to_owned(), namespace };
        gluster.inside("ip link set lo up")?;
        gluster.inside(&format!("ip address add {ADDRESS}/32 dev lo"))?;
        ["state", "run", "log", "mount"]
            .iter()
            .try_for_each(|name| fs::create_dir(dir.join(name)))?;

        let dir = dir.display();
        let options = [
            format!("working-directory {dir}/state"),
            format!("run-directory {dir}/run"),
            format!("logging-directory {dir}/log"),
            format!("glusterd-sockfile {dir}/socket"),
            "transport-type socket".into(),
            "transport.socket.listen-port 24007".into(),
        ];
        let options = options.map(|option| format!("option {option}\n")).concat();
        let settings = format!("volume management\ntype mgmt/glusterd\n{options}end-volume\n");
        fs::write(gluster.dir.join("settings"), settings)?;
        gluster
            .inside(&format!("glusterd -f {dir}/settings -p {dir}/run/pid -l {dir}/log/daemon"))?;

        let manage = |words: &str| {
            let flags =
                format!("--mode=script --glusterd-sock={dir}/socket --log-file={dir}/log/cli");
            gluster.inside(&format!("gluster {flags} volume {words}"))
        };
        wait_for("glusterd", || manage("list").is_ok())?;
        let bricks: Vec<String> =
            (0..BRICKS).map(|n| format!("{ADDRESS}:{dir}/brick-{n}")).collect();
        manage(&format!("create peer disperse-data 8 redundancy 4 {} force", bricks.join(" ")))?;
        manage("start peer")?;
        gluster.mount()?;
        Ok(gluster)
    }

    pub fn mount_point(&self) -> PathBuf {
        self.dir.join("mount")
    }

    /// Enters the network namespace alone, so that the mount is seen outside it.
    fn inside(&self, words: &str) -> Result<String> {
        let net = format!("--net=/run/netns/{}", self.namespace);
        system::output(Command::new("nsenter").arg(net).args(words.split(' ')))
    }

    fn mount(&self) -> Result<()> {
        let dir = self.dir.display();
        self.inside(&format!(
            "glusterfs -s {ADDRESS} --volfile-id=peer -l {dir}/log/mount {dir}/mount"
        ))?;
        let is_connected = |brick| {
            let path = format!("{dir}/mount/.meta/graphs/active/peer-client-{brick}/private");
            fs::read_to_string(path).is_ok_and(|text| text.contains("connected = 1"))
        };
        wait_for("the bricks", || (0..BRICKS).all(is_connected))
    }

    pub fn remount(&self) -> Result<()> {
        rustix::mount::unmount(self.mount_point(), rustix::mount::UnmountFlags::empty())?;
        self.mount()
    }

    /// Everything in the namespace, all of which was started here.
    fn processes(&self) -> Vec<Pid> {
        let listed = run(&["ip", "netns", "pids", &self.namespace]).unwrap_or_default();
        listed.lines().filter_map(|line| Pid::from_raw(line.parse().ok()?)).collect()
    }
}

impl Drop for Gluster {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.mount_point(), rustix::mount::UnmountFlags::DETACH);
        // Its bricks' sockets have a fixed place outside the scratch directory.
        let sockets = self.inside("ss --unix --listening --no-header").unwrap_or_default();
        self.processes().into_iter().for_each(|process| _ = kill_process(process, Signal::KILL));
        let _ = wait_for("gluster to end", || self.processes().is_empty());
        let sockets = sockets.split_whitespace().filter(|word| word.contains("/run/gluster/"));
        sockets.for_each(|socket| _ = fs::remove_file(socket));
        let _ = run(&["ip", "netns", "delete", &self.namespace]);
    }
}
