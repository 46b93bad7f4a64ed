//! Measures the broker with many devices, with many subscriptions, as its load grows tenfold, and when it is idle.

use std::io::Write;
use std::time::Duration;

use tagpush::bench::Fleet;

use crate::collector::Collector;
use crate::fan_out::{Subscribers, equal_subscribers};
use crate::grpc::{establish, subscribe};
use crate::netconf::FILE_DEVICE;
use crate::process::{Broker, Process, pause, wait_until};
use crate::routers::{CHANGES_PER_SECOND, COUNTERS, Routers, as_xml};
use crate::{Outcome, ensure, report};

const SECOND: Duration = Duration::from_secs(1);
const DEVICES: usize = 1000;
/// With 13 counters each, this many interfaces make 10,010 leaves.
const INTERFACES: usize = 770;
const PINNED: &str = "paths = ['/interfaces']\nperiod = '10s'";

/// Runs as a child process whose memory is measured. It prints a line and waits for a line of input, once before it
/// fills the stores and once after.
pub fn hold_stores() -> Outcome {
    let (mut fleet, mut lines) = (Fleet::new().map_err(|error| error.to_string())?, std::io::stdin().lines());
    // A first small store loads the code, so that its pages are not counted as data.
    fleet.add(1, &COUNTERS);
    println!("ready");
    lines.next();
    println!("{}", (0..DEVICES).filter_map(|_| fleet.add(INTERFACES, &COUNTERS)).sum::<usize>());
    lines.next();
    Ok(())
}

pub async fn fleet() -> Outcome {
    let mut stores = Process::start_self(&["--stores"])?;
    stores.first_line()?;
    let before = stores.memory("VmRSS")?;
    writeln!(stores.child.stdin.as_ref().ok_or("no input")?)?;
    let values: usize = stores.first_line()?.trim().parse()?;
    ensure(values == DEVICES * INTERFACES * (COUNTERS.len() + 1), || format!("the stores hold {values} values"))?;
    let leaves = (DEVICES * INTERFACES * COUNTERS.len()) as f64;
    report(
        "1,000 devices of 10,000 leaves: bytes a leaf in the store, with keys",
        (stores.memory("VmRSS")? - before) / leaves,
        36.0,
        1.0,
    );
    drop(stores);

    let routers = Routers::start(DEVICES, INTERFACES)?;
    let broker = Broker::start(&routers.settings(PINNED), "").await?;
    wait_until(async || Ok(broker.metric("device_leaves{").await? >= leaves)).await?;
    pause(SECOND * 25).await?;
    println!("  the whole broker, with no subscriber, took {:.0} MB", broker.process.peak_megabytes()?);
    let collector = Collector::start(&broker.grpc, &subscribe("statistics", Some(SECOND * 10)), &routers)?;
    wait_until(async || Ok(collector.has_all(&routers))).await?;
    pause(SECOND * 5).await?;
    let before = (collector.fresh()?, routers.process.cpu()?);
    let (cpu, ()) = broker.process.cpu_during(pause(SECOND * 60)).await?;
    let (fresh, due) = ((collector.fresh()? - before.0) as f64, routers.leaves() as f64 * 6.0);
    ensure(broker.metric("suspensions_total").await? == 0.0, || "a tick was missed".into())?;
    report("the same, all sent on each 10 seconds: millions due, beside those that came", due / 1e6, fresh / 1e6, 1.02);
    let cores = [cpu, routers.process.cpu()? - before.1].map(|cpu| cpu / 60.0);
    println!(
        "  the broker took {:.2} cores and {:.0} MB; the routers {:.2} cores",
        cores[0],
        broker.process.peak_megabytes()?,
        cores[1]
    );
    Ok(())
}

pub async fn subscriptions() -> Outcome {
    let routers = Routers::start(1, 10_000)?;
    // Each subscription is for a different interface, and the router changes only its first hundred interfaces.
    let measure = async |count: usize, node: &str, period, pins: &str| {
        let (broker, mut subscribers) = (Broker::start(&routers.settings(pins), "").await?, Subscribers::default());
        for first in (0..count).step_by(100) {
            let request =
                |interface| establish(&format!("/if:interfaces/interface[name='eth{interface}']/{node}"), period);
            subscribers.add(&broker, (first..first + 100).map(request)).await?;
        }
        pause(SECOND * 3).await?;
        let figures = subscribers.measure(&broker, 20).await?;
        ensure(broker.metric("suspensions_total").await? == 0.0, || "a tick was missed".into()).map(|()| figures)
    };
    let [cpu, updates, _] = measure(10_000, "statistics", Some(100), "").await?;
    report("10,000 different subscriptions each second: updates due, beside those that came", 10_000.0, updates, 1.02);
    println!("  the broker took {cpu:.2} cores");
    let per_change = async |count| {
        let [cpu, updates, _] = measure(count, "description", None, "").await?;
        ensure((updates / f64::from(CHANGES_PER_SECOND) - 1.0).abs() < 0.1, || format!("{updates} changes a second"))
            .map(|()| cpu * 1e6 / updates)
    };
    report(
        "a change that matches one of 10,000: CPU µs, beside one of 100",
        per_change(10_000).await?,
        per_change(100).await?,
        2.0,
    );
    Ok(())
}

pub async fn growth() -> Outcome {
    let relay = async |count, interfaces| {
        let routers = Routers::start(count, interfaces)?;
        let broker = Broker::start(&routers.settings(""), "").await?;
        let collector = Collector::start(&broker.grpc, &subscribe("statistics", Some(SECOND * 2)), &routers)?;
        wait_until(async || Ok(collector.has_all(&routers))).await?;
        pause(SECOND * 3).await?;
        let (before, (cpu, ())) = (collector.fresh()?, broker.process.cpu_during(pause(SECOND * 20)).await?);
        let rounds = (collector.fresh()? - before) as f64 / routers.leaves() as f64;
        Outcome::Ok([cpu * 1e3 / rounds, broker.process.peak_megabytes()?])
    };
    let subscribers =
        async |count| equal_subscribers(count, 1000, 20).await.map(|[cpu, .., megabytes]| [cpu * 1e3, megabytes]);
    let base = relay(100, 48).await?;
    for (what, more, fewer) in [
        ("devices (1,000)", relay(1000, 48).await?, base),
        ("entries (480)", relay(100, 480).await?, base),
        ("subscribers (1,000)", subscribers(1000).await?, subscribers(100).await?),
    ] {
        report(&format!("ten times the {what}: CPU ms a period"), more[0], fewer[0], 12.0);
        report(&format!("ten times the {what}: peak MB"), more[1], fewer[1], 12.0);
    }
    Ok(())
}

pub async fn idle() -> Outcome {
    let (broker, mut subscribers) = (Broker::start(FILE_DEVICE, &as_xml(100)).await?, Subscribers::default());
    let request = |interface| establish(&format!("/if:interfaces/interface[name='eth{interface}']"), Some(360_000));
    subscribers.add(&broker, (0..100).map(request)).await?;
    pause(SECOND * 15).await?;
    ensure(subscribers.counts()?[0] == 100.0, || "not all have had their update".into())?;
    report(
        "idle with 100 subscriptions: CPU ms a second, beside a core",
        subscribers.measure(&broker, 60).await?[0] * 1e3,
        1000.0,
        0.001,
    );
    Ok(())
}
