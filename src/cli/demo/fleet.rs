//! `demo --fleet`: a broker with simulated routers, which it reads over real gNMI on loopback.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use crate::base::supervise::VitalTasks;
use crate::cli::{Failure, Outcome, print, remark, stop_request};
use crate::config::Models;
use crate::daemon::{self, Reloading, SettingsFile};
use crate::fleet::Strictness;
use crate::simulator::{PASSWORD, Simulation, USERNAME};
use crate::source::ModuleChanges;

/// The ports of a broker without settings, so that the manual's commands reach the demo.
const USUAL_HTTP_PORT: u16 = 8080;
const USUAL_GRPC_PORT: u16 = 57400;

const SETTINGS: &str = r#"
[[group]]
name = "simulated"
source = "gnmi"
tls = false
username = "USERNAME"
password = "PASSWORD"
min-period = "1s"

[[inventory]]
name = "routers"
path = "routers.csv"
group = "simulated"

[[receiver]]
name = "prometheus"
protocol = "prometheus"
address = "SCRAPED"
names = "common"

[[receiver]]
name = "log"
protocol = "file"
path = "telemetry.jsonl"
names = "common"
max-file-bytes = 1048576
max-files = 2

[[subscription]]
name = "traffic"
tags = "interface.io or interface.errors or interface.discards or optics.rx_power or cpu.utilization or bgp.prefixes_received"
period = "10s"
receivers = ["prometheus", "log"]

[[subscription]]
name = "states"
tags = "interface.up or bgp.session_up"
on-change = true
receivers = ["prometheus", "log"]
"#;

/// Returns the address of `host` with `port` if that is free, and else with one that is.
fn free_address(host: IpAddr, port: u16) -> Outcome<SocketAddr> {
    let bound = TcpListener::bind((host, port)).or_else(|_| TcpListener::bind((host, 0)));
    bound
        .and_then(|listener| listener.local_addr())
        .map_err(|error| Failure::Runtime(format!("cannot listen on {host}: {error}")))
}

pub(super) async fn run(http: Option<SocketAddr>, limit: Option<Duration>) -> Outcome {
    if http.is_some_and(|address| !address.ip().is_loopback() || address.port() == 0) {
        return Err(Failure::Usage(
            "--listen takes a loopback address with a port, since the demo has no users".into(),
        ));
    }
    let (stop, vital) = (stop_request(limit)?, VitalTasks::default());
    let simulation =
        Simulation::start((Ipv4Addr::LOCALHOST, 0).into(), "127.0.0.1", &vital).await.map_err(Failure::Runtime)?;
    let with_inventory =
        |folder: TempDir| std::fs::write(folder.path().join("routers.csv"), &simulation.inventory).map(|()| folder);
    let folder = TempDir::new()
        .and_then(with_inventory)
        .map_err(|error| Failure::Runtime(format!("cannot write a temporary folder: {error}")))?;
    // All ports are on the page's address, so that demos on different addresses never compete for one.
    let host = http.map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip());
    let http = http.map_or_else(|| free_address(host, USUAL_HTTP_PORT), Ok)?;
    let (grpc, scraped) = (free_address(host, USUAL_GRPC_PORT)?, free_address(host, 0)?);
    let rest =
        SETTINGS.replace("SCRAPED", &scraped.to_string()).replace("USERNAME", USERNAME).replace("PASSWORD", PASSWORD);
    let text = format!("listen = {{ http = '{http}', grpc = '{grpc}' }}{rest}");
    let (settings, new_modules) =
        (SettingsFile::built_in("the demo", &text, folder.path().into()), Arc::<ModuleChanges>::default());
    let before = (&Models::for_broker(new_modules.clone()), &Default::default());
    let mut setup = settings.load(before, Strictness::Refuse, &Arc::default(), |_| {}, |line| remark("error", line))?;
    setup.parts.is_simulated = true;
    let greeting = format!(
        "Twelve simulated routers are running. Ctrl-C stops them.\n\n\
         Web page    http://{http}/ui/\n\
         Prometheus  http://{scraped}/metrics\n\
         Commands    tagpush status --server {grpc}\n\n"
    );
    let reloading = Some(Reloading { settings, hangups: None, new_modules });
    // The demo goes on even if nobody reads its output.
    Ok(daemon::serve(setup, reloading, &vital, stop, |_| drop(print(&greeting))).await?)
}
