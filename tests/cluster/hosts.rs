//! Hosts that are set up again, or set up differently.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use crate::cluster::{Cluster, RACKS, address, random_bytes, succeed, wait_until, write_durably};

#[test]
fn a_host_that_is_set_up_again_finds_the_path_that_replace_gave_a_node() {
    let mut cluster = Cluster::start();
    let mount = cluster.mount("writer", &[]);
    write_durably(&mount.join("file"), &random_bytes(1, 5 << 20)).unwrap();
    let (disk, unmounted) = (cluster.dir("new-disk"), cluster.dir("unmounted"));
    cluster.wait_until_healthy();
    cluster.run("rack-1", "replace", &["rack-1/node-2", disk.to_str().unwrap()]);
    cluster.wait_until_healthy();
    // The relay passes its paths on once a second.
    std::thread::sleep(Duration::from_secs(3));
    let path = |cluster: &Cluster| cluster.status(&[]).1["nodes"][5]["path"].clone();

    // The retired disk still has an old copy of the node.
    cluster.kill("rack-1");
    cluster.hand_out("rack-1");
    cluster.start_relay("rack-1");
    assert_eq!(path(&cluster), disk.to_str().unwrap());

    // It is gone, and the new one is mounted late.
    cluster.kill("rack-1");
    cluster.hand_out("rack-1");
    fs::remove_dir_all(cluster.node("rack-1", 2)).unwrap();
    fs::rename(&disk, &unmounted).unwrap();
    cluster.start_relay("rack-1");
    let node = &cluster.status(&[]).1["nodes"][5];
    assert_eq!(node["state"], "offline", "repair would make it anew at its old path: {node}");
    let refusal = cluster.refusal("daemon", "replace", &["rack-1/node-2"]);
    assert!(refusal.contains("was last at") && refusal.contains("new-disk"), "{refusal}");
    fs::rename(&unmounted, &disk).unwrap();
    cluster.wait_until_healthy();
    assert_eq!(path(&cluster), disk.to_str().unwrap());
}

#[test]
fn a_cluster_works_through_etcds_proxy_and_with_ipv6_only_sockets() {
    let mut cluster = Cluster::bare();
    let (server, proxy) =
        (format!("{}:2379", address("etcd")), format!("{}:2379", address("etcd-1")));
    cluster.describe("create", &format!("http://{proxy}"));
    let (mut etcd, url) = (cluster.on("etcd", "etcd"), format!("http://{server}"));
    etcd.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
    cluster.spawn("etcd", etcd.arg("--data-dir").arg(cluster.dir("etcd")));
    cluster.wait_for_log("etcd", "ready to serve client requests");
    let mut etcd = cluster.on("etcd-1", "etcd");
    etcd.args(["grpc-proxy", "start", "--endpoints", &server, "--listen-addr", &proxy]);
    cluster.spawn("etcd-1", etcd.arg("--data-dir").arg(cluster.dir("etcd-1")));
    for rack in RACKS {
        succeed(cluster.on(rack, "sh").args(["-c", "echo 1 >/proc/sys/net/ipv6/bindv6only"]));
        cluster.start_relay(rack);
    }
    cluster.init();
    cluster.mount("writer", &[]);
    wait_until("the writer shows", || cluster.status(&[]).1["writer"].is_object());
    // A renewal that fails is logged, and there is one each second.
    std::thread::sleep(Duration::from_secs(4));
    assert!(!cluster.log("writer").contains("cannot reach etcd"), "{}", cluster.log("writer"));
    assert_eq!(cluster.status(&[]).1["writer"]["pid"], cluster.pid("writer"));
}

#[test]
fn a_faithful_copy_of_etcds_key_can_be_read_by_etcd_and_nobody_else() {
    let cluster = Cluster::bare();
    cluster.describe("create", "https://etcd:2379");
    let etc = tempfile::tempdir().unwrap();
    fs::set_permissions(&etc, fs::Permissions::from_mode(0o755)).unwrap();
    succeed(
        Command::new("cp")
            .arg("-p")
            .arg(cluster.dir("writer").join("tls/etcd.pem"))
            .arg(etc.path()),
    );
    for (user, may_read) in [("etcd", true), ("nobody", false)] {
        let mut test = Command::new("setpriv");
        test.args(["--reuid", user, "test", "-r"]).arg(etc.path().join("etcd.pem"));
        assert_eq!(test.status().unwrap().success(), may_read, "{user}");
    }
}
