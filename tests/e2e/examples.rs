//! Tests programs that use other gRPC libraries, each with its default message limit of 4 MiB.

use std::process::Command;

use crate::support::*;

fn python(script: &str) -> Command {
    let mut command = Command::new(project("target/tools/python/bin/python"));
    command.arg(project(script));
    command
}

fn collects_a_large_sync_and_then_changes(mut command: Command) {
    const INTERFACES: u32 = 30_000;
    let site = Site::new();
    site.set_errors(0..INTERFACES);
    let mut collector = Process::start(command.arg("127.0.0.1:0"));
    let broker = site.serve(&dial_out(&collector.log_after("listening for gRPC on "), "xpath = '/'\non-change = true"));
    assert_eq!(collector.event().name, "subscription-started");
    let sync = collector.line();
    assert!(sync.len() > 5 << 20);
    assert_eq!(Event::parse(sync.as_bytes()).interfaces().len(), INTERFACES as usize);
    site.set_errors(0..INTERFACES - 1);
    assert_eq!(collector.event().edits(), ["delete interface=eth29999"]);
    eventually("all was acknowledged", || {
        (broker.metric("receiver_acknowledged_total{receiver=\"c1\"}") == 3.0).then_some(())
    });
    assert_eq!(broker.metric("receiver_failures_total{receiver=\"c1\"}"), 0.0);
}

#[test]
fn the_python_collector_gets_a_large_sync_and_then_changes() {
    collects_a_large_sync_and_then_changes(python("examples/python/collector.py"));
}

#[test]
fn the_go_collector_gets_a_large_sync_and_then_changes() {
    collects_a_large_sync_and_then_changes(Command::new(project("target/tools/go-collector")));
}

#[test]
fn a_client_without_our_proto_files_gets_by_with_health_and_reflection() {
    let site = Site::new();
    let broker = site.serve(LAB);
    let output = succeed(python("tests/e2e/reflecting_client.py").arg(&broker.grpc));
    let (health, notification) = output.split_once('\n').unwrap();
    assert_eq!(health, "SERVING");
    assert_eq!(
        Event::parse(notification.as_bytes()).interfaces()[0]["statistics"],
        serde_json::json!({"in-errors": 0})
    );
}
