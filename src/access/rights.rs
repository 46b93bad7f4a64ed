//! What one user may do at one moment. The first rule that matches decides, or else the user's role. A confinement
//! narrows either.

use std::sync::Arc;

use super::policy::{Operation, Policy, Rule, Subject};
use super::users::{Principal, Role};
use crate::base::labels::Labels;
use crate::document::xpath::for_user;
use crate::schema::{InstancePath, NodeId, Schema};
use crate::selection::{Filter, FilterError, NodeSet, Sets};
use crate::tags::TagIndex;

/// Operations that a reader needs a rule for (RFC 8341 section 3.4.4).
const DENIED_BY_DEFAULT: [&str; 3] = ["kill-session", "kill-subscription", "delete-config"];
/// The parts of the broker's own data that say nothing about other users.
const SHOWN_TO_THE_CONFINED: [&str; 7] =
    ["yang-library", "modules-state", "restconf-state", "streams", "system-capabilities", "capabilities", "schemas"];
/// The parts of the configuration that make the broker connect somewhere and send all data there.
const ONLY_FOR_ADMINS: [&str; 2] = ["receivers", "subscriptions"];

/// A body of data that access rules apply to.
pub(crate) struct Resource<'a> {
    /// The name of the device, or `None` for the broker's own data.
    pub device: Option<&'a str>,
    pub labels: Labels,
    pub schema: &'a Schema,
    pub tags: Arc<TagIndex>,
}

#[derive(Clone)]
pub(crate) struct Rights {
    pub who: Principal,
    policy: Arc<Policy>,
}

impl Rights {
    pub fn new(who: &Principal, policy: Arc<Policy>) -> Self {
        Self { who: who.clone(), policy }
    }

    /// Returns the rights of the broker itself.
    pub fn unlimited() -> Self {
        Self::new(&Principal::anonymous(None), Arc::default())
    }

    /// Returns the rules about `operation` on `device`, in order. No rule holds on a broker without users.
    fn rules(&self, operation: Operation, device: Option<&str>) -> impl DoubleEndedIterator<Item = &Rule> {
        let rules = self.who.name().into_iter().flat_map(|name| self.policy.rules_for(name, self.who.role().name()));
        rules.filter(move |rule| {
            rule.is_about(operation)
                && rule.devices.as_ref().is_none_or(|globs| device.is_some_and(|name| globs.is_match(name)))
        })
    }

    fn is_admin(&self) -> bool {
        self.who.role() == Role::Admin
    }

    /// Returns whether no role, confinement or rule keeps the user from reading anything.
    pub fn reads_everything(&self) -> bool {
        let mut rules =
            self.who.name().into_iter().flat_map(|name| self.policy.rules_for(name, self.who.role().name()));
        self.is_admin()
            && self.who.confinement().is_none()
            && rules.all(|rule| rule.permits || !rule.is_about(Operation::Read))
    }

    pub fn may_execute(&self, module: &str, name: &str) -> bool {
        let rule = self.rules(Operation::Exec, None).find(|rule| {
            names(rule, module, name, |subject| if let Subject::Rpc(name) = subject { Some(name) } else { None })
        });
        let is_reserved = DENIED_BY_DEFAULT.contains(&name);
        rule.map_or(self.is_admin() || (self.policy.permits_execution && !is_reserved), |rule| rule.permits)
            && !(is_reserved && self.who.confinement().is_some())
    }

    /// Returns whether the user may get the event `module:name`. `device` is the one that the event is about, if any.
    pub fn may_receive(&self, module: &str, name: &str, device: Option<&str>) -> bool {
        let rule = self.rules(Operation::Read, device).find(|rule| {
            names(
                rule,
                module,
                name,
                |subject| if let Subject::Notification(name) = subject { Some(name) } else { None },
            )
        });
        rule.map_or(self.is_admin() || self.policy.permits_reads, |rule| rule.permits)
            // An event has no labels, so a user who is confined by labels gets none.
            && self.confining_query().is_none_or(|query| query.label_query().is_none())
            && device.map_or(self.who.confinement().is_none(), |name| self.knows_device(name, Labels::default))
    }

    fn confining_query(&self) -> Option<&Filter> {
        self.who.confinement()?.tags.as_ref()
    }

    /// Returns whether the device exists for this user. For a confined user, other devices do not.
    pub fn knows_device(&self, name: &str, labels: impl FnOnce() -> Labels) -> bool {
        let globs = self.who.confinement().and_then(|confinement| confinement.devices.as_ref());
        globs.is_none_or(|globs| globs.is_match(name))
            && self.confining_query().is_none_or(|query| !query.excludes(&labels()))
    }

    /// Returns whether the same rules hold for reading two devices, each given as its name and its labels.
    pub fn treats_alike(&self, a: (&str, &Labels), b: (&str, &Labels)) -> bool {
        let rules = |name| self.rules(Operation::Read, Some(name));
        let queries =
            rules(a.0).filter_map(|rule| if let Subject::Tags(query) = &rule.subject { Some(query) } else { None });
        rules(a.0).map(std::ptr::from_ref).eq(rules(b.0).map(std::ptr::from_ref))
            && queries.chain(self.confining_query()).all(|query| query.treats_alike(a.1, b.1))
    }

    /// Returns the part of `resource` on which `operation` is allowed.
    pub fn view(&self, resource: Resource<'_>, operation: Operation) -> Result<NodeSet, FilterError> {
        let Resource { device, labels, schema, tags } = resource;
        let sets = Sets::new(schema, tags.instance_entry_count());
        let mut view = self.default_view(&sets, schema, operation);
        for rule in self.rules(operation, device).rev() {
            let subject = match &rule.subject {
                Subject::Anything => NodeSet::Everything,
                Subject::Tags(_) if device.is_none() => continue,
                Subject::Tags(filter) => fixed(&filter.for_labels(&labels), schema, &tags)?,
                Subject::Path(path) => {
                    let path = for_user(path, self.who.name().unwrap_or_default());
                    match InstancePath::resolve(schema, &path, &Default::default()) {
                        // No entry can be shown without its key.
                        Ok(key) if !rule.permits && schema.node(key.node).is_key => sets.of_path(&key.parent(schema)),
                        _ => fixed(&Filter::xpath(&path, Default::default(), schema.limits())?, schema, &tags)?,
                    }
                }
                Subject::Rpc(_) | Subject::Notification(_) => continue,
            };
            let subject = rule.module.as_ref().map_or(subject.clone(), |module| {
                sets.intersection(&subject, &of_module(&sets, schema, module, rule.permits))
            });
            view = if rule.permits { sets.union(&[view, subject]) } else { sets.difference(&view, &subject) };
        }
        let name = |node| &*schema.node(node).name;
        let bound = match self.who.confinement() {
            None if operation == Operation::Read || self.is_admin() => NodeSet::Everything,
            None => sets.of_nodes(&|node| Some(!ONLY_FOR_ADMINS.contains(&name(node)))),
            // A tag would let its owner see more.
            Some(_) if operation != Operation::Read => NodeSet::Nothing,
            Some(_) if device.is_none() => sets
                .of_nodes(&|node| (name(node) != "netconf-state").then(|| SHOWN_TO_THE_CONFINED.contains(&name(node)))),
            Some(_) => match self.confining_query() {
                Some(query) => fixed(&query.for_labels(&labels), schema, &tags)?,
                None => NodeSet::Everything,
            },
        };
        sets.checked(sets.intersection(&view, &bound))
    }

    pub fn reads_all_of(&self, resource: Resource<'_>) -> bool {
        self.view(resource, Operation::Read).is_ok_and(|view| view.is_everything())
    }

    fn default_view(&self, sets: &Sets<'_>, schema: &Schema, operation: Operation) -> NodeSet {
        let is_secret = |node: NodeId| {
            schema.node(node).definition.extensions().iter().any(|each| &*each.name == "default-deny-all")
        };
        match operation {
            _ if self.is_admin() => NodeSet::Everything,
            Operation::Read if self.policy.permits_reads => {
                sets.difference(&NodeSet::Everything, &sets.of_nodes(&|node| is_secret(node).then_some(true)))
            }
            // A tag or a mask changes what others receive, so only a rule can allow it.
            Operation::Create | Operation::Update | Operation::Delete if self.policy.permits_writes => {
                sets.of_nodes(&|node| Some(&*schema.node(node).name == "filters"))
            }
            _ => NodeSet::Nothing,
        }
    }
}

/// Returns whether a rule is about the operation or the notification `name`. `own_kind` gets the name from a subject of
/// that kind.
fn names(rule: &Rule, module: &str, name: &str, own_kind: fn(&Subject) -> Option<&String>) -> bool {
    rule.module.as_ref().is_none_or(|own| own == module)
        && (matches!(rule.subject, Subject::Anything)
            || own_kind(&rule.subject).is_some_and(|own| own == "*" || own == name))
}

/// Returns the nodes that a rule about `module` covers. A denial covers everything below the module's nodes, also what
/// other modules add there.
fn of_module(sets: &Sets<'_>, schema: &Schema, module: &str, permits: bool) -> NodeSet {
    let module = schema.module_named(module);
    let is_own = |node| Some(schema.node(node).module) == module;
    sets.of_nodes(&|node| (is_own(node) && (!permits || schema.descendants(node).all(is_own))).then_some(true))
}

fn fixed(filter: &Filter, schema: &Schema, tags: &TagIndex) -> Result<NodeSet, FilterError> {
    let node_set = filter.compile(schema, tags)?.selection.fixed_node_set().cloned();
    node_set.ok_or_else(|| FilterError::Xpath("an access rule may test keys, but no other data".into()))
}
