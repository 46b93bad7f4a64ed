//! Tests of what a router is asked, through the preview that runs the planner.

use std::sync::Arc;

use serde_json::json;

use super::connection::PlainPaths;
use super::*;
use crate::dev::testing::{module, tag_file, tagged_model};
use crate::device::{Device, Preview};
use crate::document::Prefixes;
use crate::encode::Encoding;
use crate::fleet::{Fleet, previews};
use crate::metric::required_label_leaves;
use crate::model::Model;
use crate::schema::InstancePath;
use crate::selection::{Filter, Sets};
use crate::store::{Demand, Mode};
use crate::subscription::Target;

const DROPS: &str = "leaf drops { type uint32; t:opm-tag ietf:metric; t:metric-type ietf:loss; }";
const EVERY_SECOND: Mode = Mode::Every(Duration::from_secs(1));

fn limits(max_paths: usize, max_streams: usize) -> SubscribeOptions {
    SubscribeOptions { max_paths, max_streams, ..SubscribeOptions::default() }
}

fn device(model: &Arc<Model>, options: &SubscribeOptions) -> Arc<Device> {
    let device = Device::router("r1", "test", model.clone(), Default::default());
    device.set_previewer(Some(previewer(options, &device, Arc::new(PlainPaths))));
    device.into()
}

/// Plans one subscription. A text that starts with a slash is an XPath, and any other a tag query.
fn preview(model: &Arc<Model>, text: &str, options: &SubscribeOptions) -> Preview {
    let filter = match text.starts_with('/') {
        true => Filter::xpath(text, Prefixes::default(), &Default::default()).unwrap(),
        false => Filter::tags(text, &Default::default()).unwrap(),
    };
    let fleet = Fleet::new(vec![device(model, options)]);
    let plan = fleet.plan(Target::operational(filter, vec!["*".into()]), None, Encoding::Json).unwrap();
    previews(plan.wants(EVERY_SECOND)).remove(0).preview.unwrap()
}

fn asked(preview: &Preview) -> Vec<&str> {
    preview.requests.iter().flat_map(|request| &request.paths).map(String::as_str).collect()
}

fn left_out(preview: &Preview) -> Vec<&str> {
    preview.left_out.iter().flat_map(|part| &part.paths).map(String::as_str).collect()
}

fn leaves(prefix: &str, count: usize, body: &str) -> String {
    (0..count).map(|number| format!("leaf {prefix}{number} {{ type uint32; {body} }}")).collect()
}

fn with_routes() -> Arc<Model> {
    let body = format!(
        "container bgp {{ {DROPS} list peer {{ key name; leaf name {{ type string; }} {DROPS}
           list route {{ key prefix; leaf prefix {{ type string; }} leaf origin {{ type string; }} {DROPS} }} }} }}"
    );
    tagged_model(
        &[module("m", &body)],
        &[tag_file(json!([{"ni-id": "/m:bgp/peer/route", "tag": ["vendor:tagpush:bulk"]}]))],
    )
}

#[test]
fn a_tag_query_asks_for_no_bulk_list_nor_for_a_node_above_one_even_if_nothing_else_fits() {
    let model = with_routes();
    let plan = preview(&model, "loss", &limits(64, 4));
    assert_eq!((asked(&plan), left_out(&plan)), (vec!["/m:bgp/drops", "/m:bgp/peer/drops"], vec!["/m:bgp/peer/route"]));
    let plan = preview(&model, "loss", &limits(1, 1));
    assert_eq!((asked(&plan), left_out(&plan)), (vec!["/m:bgp/peer/drops"], vec!["/m:bgp/drops", "/m:bgp/peer/route"]));
    for query in ["loss and path('/m:bgp')", "loss and not bulk", "loss or not loss"] {
        let plan = preview(&model, query, &limits(64, 4));
        assert!(plan.bulk_lists.is_empty() && !plan.requests.is_empty(), "{query}: {plan:?}");
    }
}

#[test]
fn a_query_that_names_the_tag_or_the_list_and_any_xpath_get_a_bulk_list() {
    for text in ["loss and bulk", "loss and path('/m:bgp/peer/route')", "/m:bgp"] {
        let plan = preview(&with_routes(), text, &limits(64, 4));
        assert_eq!((&plan.bulk_lists, left_out(&plan)), (&vec!["/m:bgp/peer/route".to_owned()], vec![]), "{text}");
    }
}

#[test]
fn a_path_stands_for_others_only_if_it_brings_at_most_eight_times_their_leaves() {
    for (unwanted, expected, missing) in [(14, "/m:c", vec![]), (15, "/m:c/w0", vec!["/m:c/w1"])] {
        let body = leaves("w", 2, "t:opm-tag ietf:metric;") + &leaves("u", unwanted, "");
        let plan =
            preview(&tagged_model(&[module("m", &format!("container c {{ {body} }}"))], &[]), "metric", &limits(1, 1));
        assert_eq!((asked(&plan), left_out(&plan)), (vec![expected], missing));
    }
}

#[test]
fn a_tag_query_asks_for_a_list_without_keys_only_within_that_bound_or_if_somebody_chose_it() {
    let with = |unwanted, files: &[_]| {
        let list = format!("list row {{ config false; {DROPS} {} }}", leaves("u", unwanted, ""));
        tagged_model(&[module("m", &format!("container c {{ {DROPS} {list} }}"))], files)
    };
    let options = limits(64, 4);
    let plan = preview(&with(8, &[]), "loss", &options);
    assert_eq!((asked(&plan), left_out(&plan)), (vec!["/m:c/drops"], vec!["/m:c/row"]));
    assert!(plan.left_out[0].reason.contains("no keys") && plan.left_out[0].leaves == 1, "{plan:?}");
    let by_user = [tag_file(json!([{"ni-id": "/m:c/row/drops", "tag": ["user:mine"]}]))];
    for (model, text) in [
        (with(7, &[]), "loss"),
        (with(8, &[]), "loss and path('/m:c/row')"),
        (with(8, &[]), "/m:c/row/drops"),
        (with(8, &by_user), "user:mine"),
    ] {
        let plan = preview(&model, text, &options);
        assert!(plan.left_out.is_empty() && plan.leaves_brought >= 8, "{text}: {plan:?}");
    }
}

#[test]
fn what_fits_is_interfaces_hardware_system_and_routing_sessions_in_this_order() {
    let names = ["aardvark", "bgp-peers", "components", "interfaces", "system"];
    let modules = names.map(|name| module(name, &format!("container {name} {{ {DROPS} }}")));
    let model = tagged_model(&modules, &[]);
    let order = ["interfaces", "components", "system", "bgp-peers", "aardvark"];
    for count in 1..=order.len() {
        let plan = preview(&model, "loss", &limits(1, count));
        let mut modules: Vec<_> = asked(&plan).iter().map(|path| path[1..].split(':').next().unwrap()).collect();
        modules.sort_by_key(|name| order.iter().position(|own| own == name));
        assert_eq!((&modules[..], left_out(&plan).len()), (&order[..count], order.len() - count));
    }
}

#[test]
fn no_mix_of_demands_passes_the_limits_and_all_that_is_not_asked_for_is_named() {
    let modules: Vec<_> = (0..12).map(|n| module(&format!("m{n}"), &leaves("l", 3, ""))).collect();
    let model = tagged_model(&modules, &[]);
    let (schema, mut cut) = (&model.schema, 0);
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let options =
            SubscribeOptions { reports_changes: random.bool(), ..limits(random.usize(1..8), random.usize(1..5)) };
        let demand = |_| {
            let nodes: Vec<_> = schema.node_ids().filter(|_| random.u8(..5) == 0).collect();
            let mode = match random.u64(..6) {
                0 => Mode::OnChange,
                seconds => Mode::Every(Duration::from_secs(seconds)),
            };
            Demand { nodes: Sets::new(schema, 0).of_subtrees(&nodes), mode }
        };
        let demands: Vec<_> = (0..seed % 7 + 1).map(demand).collect();
        let device = device(&model, &options);
        let plan = device.previewer().unwrap().preview(&device, &demands, &[]);
        assert!(plan.requests.len() <= options.max_streams, "seed {seed}: {plan:?}");
        assert!(plan.requests.iter().all(|request| request.paths.len() <= options.max_paths), "seed {seed}: {plan:?}");
        let named: std::collections::BTreeSet<_> = asked(&plan).into_iter().chain(left_out(&plan)).collect();
        assert_eq!(named.len(), plan.leaves_wanted, "seed {seed}: {plan:?}");
        cut += usize::from(!plan.left_out.is_empty());
    }
    assert!((50..290).contains(&cut), "{cut}");
}

#[test]
fn a_predicate_or_a_wildcard_reaches_no_bulk_list_that_it_does_not_name() {
    for query in [
        r#"loss and path("/m:bgp/peer[contains(., 'x')]")"#,
        r#"loss and not path("/m:bgp/peer/route[starts-with(prefix, '10.')]")"#,
        r#"loss and path("//*[name='a']")"#,
        r#"loss and path("/m:bgp//*")"#,
    ] {
        let plan = preview(&with_routes(), query, &limits(64, 4));
        assert!(plan.bulk_lists.is_empty() && !plan.requests.is_empty(), "{query}: {plan:?}");
    }
    let counting = preview(&with_routes(), r#"loss and path("/m:bgp/peer[count(route) > 5]")"#, &limits(64, 4));
    assert!(asked(&counting).contains(&"/m:bgp/peer/route/prefix"), "{counting:?}");
}

#[test]
fn a_path_to_one_entry_of_a_bulk_list_and_its_labels_bring_no_other() {
    let (model, entry) = (with_routes(), "/m:bgp/peer[name='a']/route[prefix='p']");
    let plan = preview(&model, &format!("loss or path(\"{entry}\")"), &limits(64, 4));
    let in_routes: Vec<_> = asked(&plan).into_iter().filter(|path| path.contains("route")).collect();
    assert_eq!(in_routes, [entry]);
    let schema = &model.schema;
    let of = |leaf| {
        let path = InstancePath::resolve(schema, &format!("{entry}/{leaf}"), &Prefixes::default()).unwrap();
        Sets::new(schema, 0).of_path(&path)
    };
    assert_eq!(required_label_leaves(schema, &of("drops"), &["origin".into()]), of("origin"));
}

#[test]
fn no_path_is_asked_whose_bare_form_lies_above_a_bulk_list_of_another_module() {
    let top = |inner: &str| format!("container junos {{ container bgp {{ {inner} }} }}");
    let modules = [module("a", &top(DROPS)), module("m", &top("list route { key k; leaf k { type string; } }"))];
    let tags = tag_file(json!([{"ni-id": "/m:junos/bgp/route", "tag": ["vendor:tagpush:bulk"]}]));
    assert_eq!(asked(&preview(&tagged_model(&modules, &[tags]), "loss", &limits(1, 1))), ["/a:junos/bgp/drops"]);
}
