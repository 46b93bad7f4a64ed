//! Times inference and queries against libyang's own load of a large bundle. It also times pushes from a device with
//! 100,000 instance tags.
//!
//! The bundle is `cisco-xr` in `TAGPUSH_CORPUS`. The run fails if a ratio of medians misses its target.

mod support;

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

use serde_json::json;
use tagpush::bench::{Modules, Push};

use self::support::{median, seconds};

const LOADS: usize = 9;
const QUERIES: [&str; 4] =
    ["loss", "metric", "metric and (loss or delay) and not agg", "counter and routing and not user:*"];
const INTERFACES: usize = 100_000;

/// Prints a row, and returns whether the ratio meets the target.
fn report(work: &str, time: f64, baseline: f64, target: f64) -> bool {
    println!("{work:<56} {:>9.3} {:>9.3} {:>7.3} {target:>7}", time * 1e3, baseline * 1e3, time / baseline);
    time / baseline <= target
}

fn against_the_load(bundle: &Path) -> Result<bool, Box<dyn Error>> {
    let (mut loads, mut indexings, mut compilations) = (Vec::new(), Vec::new(), QUERIES.map(|_| Vec::new()));
    for _ in 0..LOADS {
        let modules = Modules::load(bundle)?;
        loads.push(modules.time_in_libyang()?.as_secs_f64());
        indexings.push(seconds(|| modules.infer_and_index()));
        let tags = modules.infer_and_index()?;
        for (query, times) in QUERIES.iter().zip(&mut compilations) {
            assert!(tags.compile(query)?, "{query} selects nothing");
            times.push(seconds(|| tags.compile(query)));
        }
    }
    let load = median(loads);
    let mut is_on_target = report("infer and index", median(indexings), load, 2.0);
    for (query, times) in QUERIES.iter().zip(compilations) {
        is_on_target &= report(&format!("compile {query}"), median(times), load, 0.02);
    }
    Ok(is_on_target)
}

/// Times pushes from a device whose interfaces each have a tag of their own. The baseline is a device that has no tags,
/// and only the interfaces that are sent.
fn against_an_untagged_device() -> Result<bool, Box<dyn Error>> {
    let data = |step| {
        let statistics =
            json!({"in-octets": "123456789012", "out-octets": "23456789012", "in-errors": 3, "out-errors": 0});
        let entries =
            (0..INTERFACES).step_by(step).map(|index| json!({"name": format!("eth{index}"), "statistics": statistics}));
        json!({"ietf-interfaces:interfaces": {"interface": entries.collect::<Vec<_>>()}}).to_string()
    };
    let tag = |index| json!({"ni-id": format!("/if:interfaces/interface[name='eth{index}']"), "tag": [format!("user:c{index:05}")]});
    let entries = json!({"data-node": (0..INTERFACES).map(tag).collect::<Vec<_>>()});
    let module = json!({"name": "ietf-interfaces", "ietf-data-node-tags:data-node-tags": entries});
    let (all, tag_file) = (data(1), json!({"ietf-module-tags:module-tags": {"module": [module]}}).to_string());
    let mut is_on_target = true;
    for (step, glob) in [(10_000, "user:c*0000"), (100, "user:c*00"), (10, "user:c*0"), (1, "user:c*")] {
        let tagged = Push::new(&all, &format!("counter and {glob}"), Some(&tag_file))?;
        let plain = Push::new(&data(step), "counter", None)?;
        assert!(tagged.json() == plain.json(), "the two write different data");
        let (times, baselines) = (0..101).map(|_| (seconds(|| tagged.json()), seconds(|| plain.json()))).unzip();
        let work = format!("push {} of {INTERFACES} tagged interfaces", INTERFACES / step);
        is_on_target &= report(&work, median(times), median(baselines), 10.0);
    }
    Ok(is_on_target)
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    tagpush::bench::serve_if_helper();
    println!("{:<56} {:>9} {:>9} {:>7} {:>7}", "work", "ms", "baseline", "ratio", "target");
    let mut is_on_target = against_an_untagged_device()?;
    match std::env::var_os("TAGPUSH_CORPUS") {
        Some(corpus) => is_on_target &= against_the_load(&Path::new(&corpus).join("cisco-xr"))?,
        None => println!("skipped: the other rows need cisco-xr in TAGPUSH_CORPUS"),
    }
    Ok(if is_on_target { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
