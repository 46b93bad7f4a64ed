//! Measures what it costs to read a large inventory, and to follow a change of one row.
//!
//! The routers are ones that dial out and have not done so yet, so that the cost of connections is not counted.

use std::time::Duration;

use crate::collector::quantile;
use crate::process::{Broker, free_address, pause, wait_until};
use crate::{Outcome, ensure, report};

const DEVICES: usize = 10_000;
/// The kinds of change, each of which is made [`CHANGES`] times.
const KINDS: [&str; 3] = ["address", "label", "name"];
const CHANGES: usize = 5;
/// Long enough for all work that a change causes.
const SETTLING: Duration = Duration::from_secs(1);
/// A start ends with a first update for each device, which waits so long for the device's data.
const FIRST_DATA_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the CSV after `changes` changes, each to another router. Another name removes a device and adds one.
fn rows(changes: usize) -> String {
    let row = |number: usize| {
        let kind = (number % 500 == 250 && number / 500 < changes).then(|| KINDS[number / 500 / CHANGES]);
        let [network, site, name] = KINDS.map(|own| if kind == Some(own) { 2 } else { 1 });
        format!(
            "router{name}-{number},127.{network}.{}.{},site{site}-{},core\n",
            number / 250,
            number % 250 + 1,
            number / 50
        )
    };
    "name,address,site,role\n".to_owned() + &String::from_iter((0..DEVICES).map(row))
}

pub async fn run() -> Outcome {
    let folder = tempfile::TempDir::new()?;
    let (path, new) = (folder.path().join("routers.csv"), folder.path().join("new"));
    std::fs::write(&path, rows(0))?;
    let settings = format!(
        "group = [{{ name = 'core', source = 'dial-out' }}]
        inventory = [{{ name = 'routers', path = '{}', group = 'core' }}]
        receiver = [{{ name = 'out', protocol = 'prometheus', address = '{}', names = 'common' }}]
        subscription = [{{ name = 's', tags = 'interface.* and label(role=core)', period = '1h', receivers = ['out'] }}]",
        path.display(),
        free_address()?,
    );
    let broker = Broker::start_listening(&settings, "", &format!("dial-out = '{}'", free_address()?)).await?;
    pause(SETTLING).await?;
    let (process, mut costs) = (&broker.process, Vec::new());
    let reading = process.cpu()?;
    pause(FIRST_DATA_TIMEOUT).await?;
    let start = process.cpu()?;
    for changes in 1..=CHANGES * KINDS.len() {
        std::fs::write(&new, rows(changes))?;
        let change = async {
            std::fs::rename(&new, &path)?;
            wait_until(async || Ok(process.log().matches("1 device new or changed").count() == changes)).await?;
            pause(SETTLING).await
        };
        costs.push(process.cpu_during(change).await?.0);
    }
    let count = broker.metric("inventory_devices").await?;
    ensure(count as usize == DEVICES, || format!("the broker has {count} devices"))?;
    report("read an inventory of 10,000 devices, ms of CPU; a second", reading * 1e3, 1e3, 1.0);
    report("the whole start, with each one's first update; a second", start * 1e3, 1e3, 1.0);
    for (kind, costs) in KINDS.iter().zip(costs.chunks(CHANGES)) {
        let work = format!("give one of them another {kind}, ms of CPU; that start");
        report(&work, quantile(costs.into(), 0.5)? * 1e3, start * 1e3, 0.05);
    }
    Ok(())
}
