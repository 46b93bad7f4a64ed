//! Tests the source `host`, each test in a network namespace of its own.

use std::net::UdpSocket;
use std::process::Command;

use serde_json::{Value as Json, json};

use crate::support::*;

const HOST: &str = "[[device]]\nname = 'host'\nsource = 'host'\n";

/// Runs `test` in a new network namespace. To get there, it starts the calling test again under `unshare`.
fn in_own_namespace(test: impl FnOnce()) {
    const MARK: &str = "TAGPUSH_TEST_NAMESPACE";
    if std::env::var_os(MARK).is_some() {
        ip("link set lo up");
        test();
        return;
    }
    let options = [&["--net"][..], &["--map-root-user", "--net"]]
        .into_iter()
        .find(|options| run(Command::new("unshare").args(*options).arg("true")).0 == 0)
        .expect("this test needs the right to make a network namespace; without it, scripts/test leaves the test out");
    let mut again = Command::new("unshare");
    again.args(options).arg(std::env::current_exe().unwrap()).args(["--exact", std::thread::current().name().unwrap()]);
    let (_, output, errors) = run(again.env(MARK, "1"));
    assert!(output.contains(" 1 passed"), "{output}{errors}");
}

fn ip(arguments: &str) -> String {
    succeed(Command::new("ip").args(arguments.split(' ')))
}

#[test]
fn links_and_addresses_come_as_events() {
    in_own_namespace(|| {
        let site = Site::new();
        let broker = site.serve(HOST);
        let mut watch = broker.watch(&["--xpath", "/if:interfaces", "--on-change"]);
        let loopback = watch.event().interfaces()[0].clone();
        assert_eq!(loopback["type"], "iana-if-type:softwareLoopback");
        assert_eq!(
            loopback["ietf-ip:ipv4"]["address"],
            json!([{"ip": "127.0.0.1", "prefix-length": 8, "origin": "static"}])
        );
        assert_eq!(loopback["statistics"].as_object().unwrap().len(), 1, "counters cannot be followed on change");

        let mut seen = Vec::new();
        for (command, expected) in [
            (
                "link add va type veth peer name vb",
                "create interface=va [{\"name\":\"va\",\"type\":\"iana-if-type:ethernetCsmacd\"",
            ),
            ("link set va up", "replace interface=va/admin-status \"up\""),
            ("link set va alias uplink", "create interface=va/description \"uplink\""),
            ("link set vb up", "replace interface=va/oper-status \"up\""),
            (
                "address add 192.0.2.1/24 dev va",
                "create interface=va/ietf-ip:ipv4 {\"mtu\":1500,\"address\":[{\"ip\":\"192.0.2.1\"",
            ),
            ("link set va mtu 1400", "replace interface=va/ietf-ip:ipv4/mtu 1400"),
            ("link add br0 type bridge", "create interface=br0"),
            ("link set vb master br0", "create interface=vb/higher-layer-if=br0"),
            ("link set vb nomaster", "delete interface=br0/lower-layer-if=vb"),
            ("link set vb down", "replace interface=va/oper-status \"lower-layer-down\""),
            ("link delete va", "delete interface=vb"),
        ] {
            assert!(!seen.contains(&"delete interface=b".to_owned()), "leaving a bridge is no deletion");
            ip(command);
            eventually(expected, || {
                let edits = watch.event().edits();
                seen.extend(edits.clone());
                edits
                    .iter()
                    .find(|edit| edit.starts_with(expected) && (*edit == expected || !expected.starts_with("delete")))
                    .map(drop)
            });
        }
    });
}

#[test]
fn counters_are_the_kernels_and_are_read_only_when_wanted() {
    in_own_namespace(|| {
        ip("link add va type veth peer name vb");
        ip("link set va addrgenmode none up");
        ip("link set vb addrgenmode none up");
        ip("address add 192.0.2.1/24 dev va");
        ip("neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev va");
        let site = Site::new();
        let broker = site.serve(HOST);
        let reads = || broker.metric("device_reads_total{device=\"host\"}");

        // Late link events may still cause a few reads. If updates caused them, there would be 50.
        let (before, mut properties) = (reads(), broker.watch(&["property", "--period", "10ms"]));
        for _ in 0..50 {
            properties.event_named("push-update");
        }
        assert!(reads() - before < 10.0);

        let socket = UdpSocket::bind("192.0.2.1:0").unwrap();
        for _ in 0..7 {
            assert_eq!(socket.send_to(&[0; 100], "192.0.2.2:9").unwrap(), 100);
        }
        let ours =
            broker.watch(&["counter and path(\"//interface[name='va']\")"]).event().interfaces()[0]["statistics"]
                .clone();
        let kernels = ip("-json -stats link show va").parse::<Json>().unwrap()[0]["stats64"]["tx"].clone();
        assert_eq!((&kernels["packets"], &kernels["bytes"]), (&json!(7), &json!(7 * 142)));
        assert_eq!((&ours["out-unicast-pkts"], &ours["out-octets"]), (&json!("7"), &json!("994")));
    });
}
