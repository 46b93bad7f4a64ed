//! Tests of the conversion of leaves to common metrics.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::scalar::seconds_of_duration;
use super::*;
use crate::dev::testing::metrics::{feed_of, samples, with_metric_file};
use crate::dev::testing::{data, model, module};
use crate::device::Device;
use crate::encode::Encoding;
use crate::fleet::Fleet;
use crate::selection::Filter;
use crate::store::{Row, Shape};
use crate::subscription::{Target, Trigger};
use crate::tags::TagFile;

const MODULE: &str = "identity kind; identity fast { base kind; } typedef ieeefloat32 { type binary; }
    container ports { config false; list port { key name; leaf name { type string; } leaf status { type string; }
        leaf rx { type uint64; } leaf tx { type uint64; } leaf light { type int32; } leaf text { type string; }
        leaf kind { type identityref { base kind; } } leaf watts { type ieeefloat32; } leaf heat { type decimal64 { fraction-digits 2; } }
        list lane { key id; leaf id { type uint8; } leaf mw { type uint32; } } } }
    container notes { config false; list note { key id; leaf id { type uint8; } leaf port { type string; } leaf text { type string; } } }";

const MAPPINGS: &str = r#"
    labels.description = "/m:notes/note[port = current()/name]/text"
    values."interface.io{direction=receive}" = "rx"
    values."interface.io{direction=transmit}" = "tx"
    values."interface.packets{direction=receive}" = "rx + tx"
    values."interface.up" = "is(status, 'up')"
    values."interface.utilization{direction=receive}" = "rate(rx) div 1000"
    [[source]]
    name = "s"
    each = "/m:ports/port/lane"
    when = "../status = 'up'"
    labels.interface = "../name"
    labels.lane = "id"
    values."optics.rx_power" = "dbm(except(mw, 65535))"
    [[source]]
    name = "s"
    each = "/m:ports/port"
    combine = "sum"
    labels.state = "status"
    values."bgp.peers" = "1"
"#;

fn device(mappings: &str) -> Arc<Device> {
    let text =
        format!("family = 'f'\n[[source]]\nname = 's'\neach = '/m:ports/port'\nlabels.interface = 'name'\n{mappings}");
    Device::local("d", "test", Vec::new(), with_metric_file(&model(&[module("m", MODULE)]), &text).unwrap()).into()
}

fn root(device: &Device, ports: Json, notes: Json) -> Row {
    data(device.schema(), json!({"m:ports": {"port": ports}, "m:notes": {"note": notes}}))
}

/// Returns the samples of one pass, each as its metric and labels with its number.
fn pass(series: &CommonSeries<'_>, seen: Selected<'_>, wanted: LeafFilter<'_>) -> BTreeMap<String, Number> {
    let mut all = BTreeMap::new();
    series.for_each(seen, wanted, |sample, _| {
        let labels: Vec<_> = sample.labels().map(|(_, text)| text).collect();
        let name = format!("{} {}", series.metrics.metric(sample.metric).name, labels.join(" "));
        assert!(all.insert(name, sample.number).is_none());
    });
    all
}

#[tokio::test]
async fn each_function_converts_as_the_manual_says() {
    let port = json!({"name": "p", "status": "im-state-up", "rx": "18446744073709551615", "light": -237, "kind": "m:fast",
        "text": "41.5 degrees C / 106 degrees F", "watts": "QkczMw==", "heat": "2.37", "lane": [{"id": 1, "mw": 2}, {"id": 2, "mw": 5}]});
    let cases = [
        ("rx - 1", "18446744073709551614"),
        ("light div 100", "-2.37"),
        ("heat - 2", "0.37"),
        ("1 + 2 * light - (3 - 4)", "-472"),
        ("light div 0", ""),
        ("light + tx", ""),
        ("first(gone, tx, light)", "-237"),
        ("text + 0", "41.5"),
        ("status + 0", ""),
        ("watts", "49.8"),
        ("is(status, 'UP', 'im-state-up')", "1"),
        ("is(tx, 1)", ""),
        ("map(kind, 'slow', 1, 'fast', 1e9)", "1000000000"),
        ("map(kind, 'slow', 1)", ""),
        ("map(kind, 'slow', 1, 7)", "7"),
        ("except(light, -4000, -237)", ""),
        ("if(tx > 0, light, heat)", "2.37"),
        ("tx > 0 or light < 0", "1"),
        ("tx > 0 and light < 0", ""),
        ("not(exists(tx))", "1"),
        ("sum(lane/mw) + max(lane/mw) * 10 + min(lane/mw) * 100", "257"),
        ("count(lane[mw > 2])", "1"),
        ("count(lane[mw > 9])", "0"),
        ("lane[id = 2]/mw", "5"),
        ("dbm(lane/mw)", "3.01"),
        ("dbm(light * 0)", ""),
        ("round(heat) * power(10, -3)", "0.002"),
        ("extract(text, '/ (\\d+)') + 0", "106"),
        ("matches(lower(concat(name, 'X', light)), '^px-2')", "1"),
        ("replace(status, '^im-state-(.*)', '$1') = 'up'", "1"),
        ("if(light, time('2001-09-09T02:46:40+01:00'))", "1000000000"),
        ("since(ago(0 - light))", "237"),
    ];
    for (expression, expected) in cases {
        let device = device(&format!("values.'interface.speed' = {}", json!(expression)));
        device.publish(root(&device, json!([port]), json!([])));
        let found = samples(&feed_of(&device, "interface.speed")).await;
        assert_eq!(
            found.first().and_then(|line| line.rsplit(' ').next()).unwrap_or_default(),
            expected,
            "{expression}"
        );
    }
}

#[tokio::test]
async fn a_counter_that_is_computed_to_be_below_zero_has_no_sample() {
    let device = device("values.'interface.packets{direction=receive}' = 'rx - tx'");
    let ports = json!([{"name": "below", "rx": "1", "tx": "2"}, {"name": "zero", "rx": "2", "tx": "2"}]);
    device.publish(root(&device, ports, json!([])));
    let found = samples(&feed_of(&device, "interface.packets")).await;
    assert!(matches!(&found[..], [only] if only.contains("zero")), "{found:?}");
}

#[test]
fn durations_are_read_in_each_usual_form() {
    let forms = [
        "1w2d",
        "3 days, 4 hours, 5 minutes",
        "P1DT2M",
        "P0M1D",
        "01:02:03",
        "2:01:02:03",
        "1d 00:00:01.5",
        "90",
        "P1M",
        "never",
    ];
    let expected = [777_600.0, 273_900.0, 86_520.0, 86_400.0, 3723.0, 176_523.0, 86_401.5, 90.0].map(Some);
    assert_eq!(forms.map(seconds_of_duration)[..], [&expected[..], &[None, None]].concat());
}

#[tokio::test]
async fn a_query_gets_only_the_metrics_that_it_names_of_those_that_share_leaves() {
    let device = device(MAPPINGS);
    let ports =
        json!([{"name": "a", "rx": "1", "tx": "2", "status": "up"}, {"name": "b", "rx": "3", "tx": "4", "light": 5}]);
    device.publish(root(&device, ports, json!([{"id": 1, "port": "b", "text": "to \"r2\""}])));
    let of = async |query| samples(&feed_of(&device, query)).await;
    let packets =
        |labels: &str, count| format!("network_interface_packets_total{{{labels},direction=\"receive\"}} {count}");
    let both = [packets("interface=\"a\"", 3), packets(r#"interface="b",description="to \"r2\"""#, 7)];
    assert_eq!(of("interface.packets").await, both);
    assert_eq!(of("interface and packets").await, both);
    assert_eq!(of("packets and path(\"/m:ports/port[name='b']\")").await, both[1..]);
    assert_eq!(of("interface.*").await.len(), 7);
    let qualified = "m_ports_port_light{subscription=\"s\",port_name=\"b\"} 5".to_owned();
    assert_eq!(of("packets or path(\"/m:ports/port/light\")").await, [&[qualified], &both[..]].concat());
}

#[test]
fn a_rate_takes_two_samples_and_has_none_across_a_reset() {
    let device = device(MAPPINGS);
    let feed = feed_of(&device, "interface.utilization");
    let rate_at = |seconds: i64, count: u64| {
        device.publish(root(&device, json!([{"name": "a", "rx": count.to_string()}]), json!([])));
        let view = feed.view(device.store.snapshot());
        let series = view.common_series(Timestamp::from_nanoseconds(seconds * 1_000_000_000)).unwrap();
        pass(&series, view.selected(), LeafFilter::All).into_values().next()
    };
    let samples = [(10, 1000), (20, 6000), (20, 6000), (30, 100), (32, 600), (5, 700), (6, 800)];
    let expected = [None, Some(0.5), Some(0.5), None, Some(0.25), None, Some(0.1)];
    assert_eq!(samples.map(|(seconds, count)| rate_at(seconds, count)), expected.map(|rate| rate.map(Number::Float)));
}

#[test]
fn a_subscription_on_change_gets_no_metric_that_takes_two_samples() {
    let device = device(MAPPINGS);
    let target = Target::operational(Filter::tags("interface", device.limits()).unwrap(), Vec::new());
    let plan = Fleet::new(vec![device]).plan(target, Some(Trigger::ANY_CHANGE), Encoding::Json).unwrap();
    assert!(!plan.feeds[0].selection().metrics().unwrap().has_rates());
    assert!(plan.warnings.iter().any(|warning| warning.contains("interface.utilization")), "{:?}", plan.warnings);
}

#[test]
fn a_users_tag_on_another_device_keeps_its_word_from_naming_a_metric() {
    let file = json!({"ietf-module-tags:module-tags": {"module": [{"name": "other", "tag": ["interface"]}]}});
    let (device, limits) = (device(MAPPINGS), Default::default());
    let file = TagFile::parse("tags", &file.to_string(), &limits).unwrap();
    let tags = device.model.tags_with(&device.tags().metric_sources().catalogue, [&file]).unwrap();
    let selects =
        |query| !Filter::tags(query, &limits).unwrap().compile(device.schema(), &tags).unwrap().selection.is_empty();
    assert_eq!(["interface", "interface.*"].map(selects), [false, true]);
}

#[test]
fn the_changes_and_the_ends_of_series_lead_from_one_version_to_the_next() {
    let device = device(&MAPPINGS.replace("rate(rx)", "rx"));
    let feed = feed_of(&device, "*.*");
    let mut random = fastrand::Rng::with_seed(19);
    let (mut ports, mut notes, mut replica) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
    let mut old = feed.view(device.store.snapshot());
    for step in 0..400 {
        let (id, mw) = (random.u8(..20), [0, 1, 100, 65_535][random.usize(..4)]);
        match random.u8(..8) {
            0 => drop(ports.remove(&id)),
            1 => drop(notes.remove(&id)),
            2 => drop(
                notes
                    .insert(id, json!({"id": id, "port": format!("p{}", random.u8(..20)), "text": format!("n{step}")})),
            ),
            _ => {
                let (status, rx) = (["up", "down"][random.usize(..2)], random.u8(..3).to_string());
                let lanes = json!([{"id": 0, "mw": 1}, {"id": random.u8(1..3), "mw": mw}]);
                ports.insert(
                    id,
                    json!({"name": format!("p{id}"), "status": status, "rx": rx, "tx": "1", "lane": lanes}),
                );
            }
        }
        device.publish(root(&device, ports.values().cloned().collect(), notes.values().cloned().collect()));
        let new = feed.view(device.store.snapshot());
        let series = CommonSeries { compared: new.metrics(), ..new.common_series(Timestamp::default()).unwrap() };
        for (name, number) in pass(&series, old.selected(), LeafFilter::Deleted { new: new.selected(), is_whole: true })
        {
            assert!(number == Number::Gone && replica.remove(&name).is_some(), "step {step}: {name}");
        }
        let changed = LeafFilter::Changed { old: old.selected(), churn: Churn::None, excluded: Operations::NONE };
        for (name, number) in pass(&series, new.selected(), changed) {
            assert_ne!(replica.insert(name, number), Some(number), "step {step}");
        }
        assert_eq!(replica, pass(&series, new.selected(), LeafFilter::All), "step {step}");
        old = new;
    }
    assert!(replica.len() > 50);
}

#[tokio::test]
async fn a_qualified_name_depends_on_no_other_module() {
    let own = module(
        "m",
        "container a { leaf b-c { type uint8; } container b { leaf c { type uint8; } } leaf d { type uint8; } }",
    );
    let other = module("n", "container a { leaf d { type uint8; } }");
    let mut pages = Vec::new();
    for modules in [&[&own][..], &[&own, &other]] {
        let device = Arc::new(Device::local("d", "test", Vec::new(), model(modules)));
        device.publish(data(device.schema(), json!({"m:a": {"b-c": 1, "b": {"c": 2}, "d": 3}})));
        pages.push(samples(&feed_of(&device, "path(\"/m:a\")")).await);
    }
    assert_eq!(pages[0], pages[1]);
    let names: std::collections::BTreeSet<_> = pages[0].iter().filter_map(|line| line.split('{').next()).collect();
    assert!(names.len() == 3 && names.contains("m_a_d"), "{names:?}");
}

#[tokio::test]
async fn the_shape_of_the_series_stays_only_while_none_can_have_ended() {
    let device = device(
        r#"labels.description = "tx"
        values."interface.io{direction=receive}" = "rx * 8"
        values."interface.errors{direction=receive}" = "light"
        values."interface.speed" = "first(heat div 10, 1)"
        values."interface.up" = "text"
        values."interface.flaps" = "except(max(lane/mw), 7)"
        "#,
    );
    let feed = feed_of(&device, "interface.*");
    let shape = Shape::Series(feed.selection().metrics().unwrap().deciding_leaves.clone());
    let series =
        async || Vec::from_iter(samples(&feed).await.iter().map(|line| line.rsplit_once(' ').unwrap().0.to_owned()));
    for (leaf, value, stays) in [
        ("rx", json!("9"), true),
        ("light", json!(9), true),
        ("heat", json!("9.5"), true),
        ("light", json!(-1), false),
        ("tx", json!("9"), false),
        ("text", json!("none"), false),
        ("lane", json!([{"id": 1, "mw": 7}]), false),
    ] {
        let mut port = json!({"name": "a", "rx": "1", "tx": "1", "light": 1, "heat": "1.0", "text": "1", "lane": [{"id": 1, "mw": 1}]});
        device.publish(root(&device, json!([port]), json!([])));
        let (before, held) = (series().await, device.store.shape_snapshot(&device.store.snapshot(), shape.clone()));
        port[leaf] = value;
        device.publish(root(&device, json!([port]), json!([])));
        let has_advanced = held.snapshot().version == device.store.snapshot().version;
        assert_eq!((has_advanced, series().await == before), (stays, stays), "{leaf}");
    }
}

#[test]
fn a_series_ends_when_a_number_takes_its_entry_out_of_the_selection() {
    let device = device(r#"values."interface.io{direction=receive}" = "rx""#);
    let feed = feed_of(&device, "interface.io and path('/m:ports/port[tx > 1]')");
    let [old, new] = ["2", "1"].map(|tx| {
        device.publish(root(&device, json!([{"name": "a", "rx": "1", "tx": tx}]), json!([])));
        feed.view(device.store.snapshot())
    });
    let series = CommonSeries { compared: new.metrics(), ..new.common_series(Timestamp::default()).unwrap() };
    let gone = pass(&series, old.selected(), LeafFilter::Deleted { new: new.selected(), is_whole: true });
    assert_eq!(Vec::from_iter(gone.into_values()), [Number::Gone]);
}
