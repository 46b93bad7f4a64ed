//! Carries a plan over to a fleet in which a few devices differ. Compiling a filter again costs a pass over each release.

use std::sync::Arc;

use foldhash::HashSet;

use super::compile::DeviceFacts;
use super::{Fleet, Plan, globs_for};
use crate::access::Rights;
use crate::base::globs::glob_set;
use crate::device::Device;
use crate::feed::{Feed, key_of};
use crate::subscription::Source;

impl Fleet {
    /// Returns the broker's own plan `old` as it is for this fleet. `touched` has the addresses of the devices that have come,
    /// gone or got other labels. Returns `None` if the plan would have other kinds of devices.
    pub fn carry_plan_over(&self, old: &Plan, touched: &HashSet<usize>) -> Option<Plan> {
        let is_touched = |device: &Arc<Device>| touched.contains(&key_of(device));
        let (filter, globs) = (&old.target.filter, globs_for(&old.target.filter, &old.target.devices));
        if !self.has_inventory
            || globs.is_empty()
            || old.target.source != Source::Operational
            || !old.wholes.is_empty()
            || old.kinds.iter().any(|kind| is_touched(kind.device()))
        {
            return None;
        }
        let (globs, rights) = (glob_set(globs).ok()?, Rights::unlimited());
        let mut untouched = old.feeds.iter().filter(|feed| !is_touched(feed.device())).peekable();
        let mut feeds = Vec::<Arc<Feed>>::with_capacity(old.feeds.len() + touched.len());
        for device in &self.devices {
            if !is_touched(device) {
                feeds.extend(untouched.next_if(|feed| Arc::ptr_eq(feed.device(), device)).cloned());
                continue;
            }
            let facts = DeviceFacts::of(device);
            if globs.is_match(&*device.name) && !filter.excludes(&facts.labels) {
                let kind = old.kinds.iter().find(|kind| kind.facts.is_alike(&facts, filter, &rights))?;
                feeds.push(self.feeds.join(device, &kind.selection));
            }
        }
        untouched.next().is_none().then(|| Plan {
            feeds,
            target: old.target.clone(),
            kinds: old.kinds.clone(),
            wholes: Vec::new(),
            elsewhere: old.elsewhere.clone(),
            description: old.description.clone(),
            // Warnings are for the one who asks for a plan, and may not hold for other labels.
            warnings: Vec::new(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::labels::Labels;
    use crate::dev::testing::{model, module};
    use crate::device::Profile;
    use crate::encode::Encoding;
    use crate::fleet::Strictness;
    use crate::selection::Filter;
    use crate::subscription::Target;

    #[test]
    fn a_plan_that_is_carried_over_is_the_one_that_would_be_compiled() {
        let models =
            ["m", "n"].map(|name| model(&[module(name, "container c { config false; leaf drops { type uint64; } }")]));
        let (mut random, mut carried) = (fastrand::Rng::with_seed(1), 0);
        let filter = Filter::tags("metric and label(role=core)", &Default::default()).unwrap();
        let compile = |fleet: &Fleet| {
            let target = Target::operational(filter.clone(), vec!["r[1-8]".into()]);
            fleet.plan_for(target, None, Encoding::Json, &Rights::unlimited(), Strictness::Tolerate).unwrap()
        };
        let mut fleet = Fleet { has_inventory: true, ..Fleet::default() };
        let mut plan = compile(&fleet);
        for _ in 0..300 {
            let name = Arc::<str>::from(format!("r{}", random.u8(..10)));
            let former = fleet.devices.iter().find(|device| device.name == name).cloned();
            let new = Device::local(&name, "test", Vec::new(), models[random.usize(..2)].clone()).into();
            let device = former.clone().filter(|_| random.bool()).unwrap_or(new);
            let labels = Labels::new([("role", ["core", "core", "edge"][random.usize(..3)])]).unwrap();
            device.set_profile(Profile { labels, ..Profile::default() });
            let touched = former.iter().chain([&device]).map(key_of).collect();
            fleet = match random.u8(..4) {
                0 => fleet.with_devices(&[], &[name], 0),
                _ => fleet.with_devices(&[device], &[], 0),
            };
            let compiled = compile(&fleet);
            if let Some(own) = fleet.carry_plan_over(&plan, &touched) {
                assert!(own.is_same_as(&compiled) && own.description.modules == compiled.description.modules);
                carried += 1;
            }
            plan = compiled;
        }
        assert!(carried > 100, "{carried}");
    }
}
