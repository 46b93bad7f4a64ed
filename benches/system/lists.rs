//! Measures how the cost of a change and of a sync grows with the length of a list, and whether long lists delay others.

use std::time::{Duration, Instant};

use crate::collector::{Collector, quantile};
use crate::fan_out::Subscribers;
use crate::grpc::{establish, subscribe, subscribe_to};
use crate::netconf::FILE_DEVICE;
use crate::process::{Broker, free_address, pause, serve, wait_until};
use crate::routers::{Routers, as_xml};
use crate::tables::{self, Activity, TABLE_CHANGES_PER_SECOND, Table};
use crate::{Outcome, ensure, report};

const SECOND: Duration = Duration::from_secs(1);
const TURNS: usize = 7;

async fn start(tables: &[Table]) -> Outcome<(Routers, Broker)> {
    let routers = tables::start(tables)?;
    let broker = Broker::start(&routers.settings(""), "").await?;
    Ok((routers, broker))
}

/// Subscribes on change to all routers, and waits for `entries` entries.
async fn sync(routers: &Routers, broker: &Broker, entries: usize) -> Outcome<Collector> {
    let collector = Collector::start(&broker.grpc, &subscribe("description", None), routers)?;
    wait_until(async || Ok(collector.changes()? >= entries)).await?;
    Ok(collector)
}

/// Returns the CPU microseconds of a change. `beside` is the XPath of a further on-change subscription.
async fn cost_of_a_change(table: Table, beside: Option<&str>) -> Outcome<f64> {
    let ((routers, broker), mut others) = (start(&[table]).await?, Subscribers::default());
    let collector = sync(&routers, &broker, table.0).await?;
    others.add(&broker, beside.map(|xpath| establish(xpath, None)).into_iter()).await?;
    // A table that takes long to come is sent again once it is whole.
    wait_until(async || {
        let before = collector.changes()?;
        pause(SECOND * 3).await?;
        Ok(collector.changes()? - before < TABLE_CHANGES_PER_SECOND as usize * 4)
    })
    .await?;
    let (before, (cpu, ())) = (collector.changes()?, broker.process.cpu_during(pause(SECOND * 10)).await?);
    let changes = (collector.changes()? - before) as f64;
    ensure((changes / f64::from(TABLE_CHANGES_PER_SECOND * 10) - 1.0).abs() < 0.05, || format!("{changes} changes"))?;
    Ok(cpu * 1e6 / changes)
}

/// Returns the CPU milliseconds of a sync.
async fn cost_of_a_sync(table: Table) -> Outcome<f64> {
    let (routers, broker) = start(&[table]).await?;
    Ok(broker.process.cpu_during(sync(&routers, &broker, table.0)).await?.0 * 1e3)
}

/// Returns the median costs of ten times `size` and of `size`. The two take turns, since the machine's speed drifts.
async fn costs_of_tenfold(size: usize, cost: impl AsyncFn(usize) -> Outcome<f64>) -> Outcome<(f64, f64)> {
    let (mut large, mut small) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        large.push(cost(size * 10).await?);
        small.push(cost(size).await?);
    }
    Ok((quantile(large, 0.5)?, quantile(small, 0.5)?))
}

pub async fn changes() -> Outcome {
    for (what, activity) in [("a change", Activity::Change), ("a delete or an insert", Activity::Delete)] {
        let cost = async |entries| cost_of_a_change(Table(entries, activity), None).await;
        let work = format!("{what} among a million entries: CPU µs, beside a thousand");
        report(&work, cost(1_000_000).await?, cost(1000).await?, 2.0);
    }
    let beside = async |test| {
        let xpath = format!("/if:interfaces/interface[{test}]/description");
        cost_of_a_change(Table(100_000, Activity::Change), Some(&xpath)).await
    };
    let costs = (beside("contains(description, 'none')").await?, beside("name = 'none'").await?);
    report("a change while a filter tests values: CPU µs, beside one that tests keys", costs.0, costs.1, 2.0);
    Ok(())
}

pub async fn syncs() -> Outcome {
    for (what, activity) in
        [("a sync in random order", Activity::Rest), ("the same after the sync", Activity::FillLate)]
    {
        let (large, small) =
            costs_of_tenfold(15_000, async |entries| cost_of_a_sync(Table(entries, activity)).await).await?;
        report(&format!("{what}: CPU ms for 150,000 entries, beside 15,000"), large, small, 13.0);
    }
    let receiver = format!("[[receiver]]\nname = 'r'\nprotocol = 'grpc'\ntls = false\naddress = '{}'", free_address()?);
    let start_with = async |count: usize| {
        let subscription =
            |index| format!("[[subscription]]\nname = 's{index}'\ntags = 'loss'\nperiod = '1h'\nreceivers = ['r']\n");
        let subscriptions: String = (0..count).map(subscription).collect();
        let broker = serve(&format!("{FILE_DEVICE}\n{receiver}\n{subscriptions}"), &as_xml(1)).await?;
        let start = broker.cpu()?;
        let reload = async {
            std::process::Command::new("kill").args(["-HUP", &broker.child.id().to_string()]).status()?;
            wait_until(async || Ok(broker.log().contains("reloaded"))).await
        };
        Outcome::Ok([start, broker.cpu_during(reload).await?.0].map(|seconds| seconds * 1e3))
    };
    let works = ["a start with 4,000 subscriptions: CPU ms, beside 400", "a reload of them, likewise"];
    for (index, work) in works.into_iter().enumerate() {
        let (many, few) = costs_of_tenfold(400, async |count| Ok(start_with(count).await?[index])).await?;
        report(work, many, few, 13.0);
    }
    Ok(())
}

/// Measures the delays of a small router and of `/healthz` while two large routers send their tables, and then their
/// changes.
pub async fn isolation() -> Outcome {
    let large = Table(200_000, Activity::Change);
    let (routers, broker) = start(&[large, large, Table(10, Activity::Time)]).await?;
    let alone = Collector::start(&broker.grpc, &subscribe_to("r2", "description", None), &routers)?;
    wait_until(async || Ok(alone.changes()? > 100)).await?;
    alone.take_latencies();
    let together = Collector::start(&broker.grpc, &subscribe("description", None), &routers)?;
    let (mut checks, mut synced) = (Vec::new(), None::<Instant>);
    while synced.is_none_or(|synced| synced.elapsed() < SECOND * 10) {
        let asked = Instant::now();
        ensure(broker.get("/healthz").await?.contains(" 200 "), || "the broker is not healthy".into())?;
        checks.push(asked.elapsed().as_secs_f64() * 1e3);
        ensure(checks.len() < 10_000, || "the tables do not come".into())?;
        if synced.is_none() && together.changes()? > 2 * large.0 + 10_000 {
            together.take_latencies();
            synced = Some(Instant::now());
        }
        pause(SECOND / 100).await?;
    }
    for (what, delays) in [
        ("beside two tables of 200,000: worst delay of a third router, ms", alone.take_latencies()),
        ("the same in one subscription with them, once they have come", together.take_latencies()),
        ("the same of /healthz", checks),
    ] {
        report(what, delays.into_iter().reduce(f64::max).ok_or("nothing was timed")?, 100.0, 1.0);
    }
    Ok(())
}
