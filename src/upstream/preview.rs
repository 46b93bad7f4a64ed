//! Shows what the planner would ask, without asking.

use std::sync::Arc;

use super::connection::{Dialect, WrittenRequest};
use super::planner::{Path, PlannedRequest, Planner, SubscribeOptions};
use crate::device::{Device, LeftOut, Preview, PreviewedRequest, Previewer};
use crate::document::Prefixes;
use crate::schema::InstancePath;
use crate::selection::{NodeSet, Sets};
use crate::store::Demand;

/// Returns the previewer of a router that has not been reached, and so has refused nothing.
pub(crate) fn previewer(options: &SubscribeOptions, device: &Device, dialect: Arc<dyn Dialect>) -> Arc<dyn Previewer> {
    Arc::new(Planner::new(&options.for_platform(device.platform()), dialect))
}

impl Previewer for Planner {
    fn preview(&self, device: &Device, demands: &[Demand], withheld: &[Demand]) -> Preview {
        let schema = device.schema();
        let planned = self.plan(device, demands, withheld);
        let sets = Sets::new(schema, planned.iter().map(|planned| planned.request.paths.len()).sum());
        let union = |node_sets: &mut dyn Iterator<Item = NodeSet>| sets.union(&Vec::from_iter(node_sets));
        let nodes_of = |path: &Path| match path {
            Path::Node(path) => Some(sets.of_path(path)),
            Path::Fixed(text) => {
                InstancePath::resolve(schema, text, &Prefixes::default()).ok().map(|path| sets.of_path(&path))
            }
        };
        let nodes_of_request = |planned: &PlannedRequest| union(&mut planned.request.paths.iter().filter_map(nodes_of));
        let wanted = union(&mut demands.iter().chain(withheld).map(|demand| demand.nodes.clone()));
        let brought = union(&mut planned.iter().filter(|planned| planned.obstacle.is_none()).map(nodes_of_request));
        let missing = sets.difference(&wanted, &brought);
        let mut preview = Preview {
            leaves_wanted: wanted.leaf_count(schema),
            leaves_brought: brought.leaf_count(schema),
            bulk_lists: device
                .model
                .bulk()
                .lists_in(schema, &brought)
                .into_iter()
                .map(|list| schema.path(list))
                .collect(),
            ..Preview::default()
        };
        for each in &planned {
            let Some(obstacle) = &each.obstacle else {
                let WrittenRequest { message, paths } = self.dialect.write(schema, &each.request);
                preview.requests.push(PreviewedRequest { mode: each.request.mode, message, paths });
                continue;
            };
            let nodes = each.demand.as_ref().map(|demand| demand.nodes.clone()).filter(|nodes| !nodes.is_nothing());
            preview.left_out.push(LeftOut {
                reason: obstacle.reason.clone(),
                leaves: sets
                    .intersection(&missing, &nodes.unwrap_or_else(|| nodes_of_request(each)))
                    .leaf_count(schema),
                paths: each.request.paths.iter().map(|path| path.to_text(schema)).collect(),
            });
        }
        preview
    }

    fn identity(&self) -> String {
        let Self { options, dialect, unlisted, without_changes, obstacles } = self;
        format!("{:?}", (options, dialect.identity(), unlisted, without_changes, &obstacles.streams))
    }
}
