//! Writes the XML of the operations that ask a router for data.

use std::collections::BTreeMap;

use quick_xml::escape::escape;

use crate::base::time::Centiseconds;
use crate::document::Prefixes;
use crate::document::xpath::{Token, literal, tokenize};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::store::Mode;
use crate::subscription::TAGPUSH;
use crate::upstream::{Dialect, Path, Request, SourceError, WrittenRequest};

pub(super) const IETF: &str = "urn:ietf:params:xml:ns:yang";

/// How a router is asked for data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Method {
    Rfc8641,
    /// The drafts of 2016, as IOS XE has them.
    Draft,
    Polling,
}

impl std::fmt::Display for Method {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Rfc8641 => "RFC 8641",
            Self::Draft => "the drafts of RFC 8641",
            Self::Polling => "polling",
        })
    }
}

/// How requests to one router are written.
#[derive(Debug)]
pub(super) struct NetconfDialect {
    pub method: Method,
    pub has_nmda: bool,
    pub target: Option<String>,
}

impl NetconfDialect {
    pub fn with_method(&self, method: Method) -> Self {
        Self { method, has_nmda: self.has_nmda, target: self.target.clone() }
    }

    /// Returns whether `request` is made with a `get`, rather than with a subscription.
    pub fn polls(&self, request: &Request) -> bool {
        self.method == Method::Polling || request.mode.is_read()
    }

    /// Returns the operation that makes `request`.
    pub fn operation(&self, schema: &Schema, request: &Request) -> Result<String, SourceError> {
        match self.polls(request) {
            true => get(schema, &request.paths, self.has_nmda, self.target.as_deref()),
            false => Ok(self.subscription(schema, request)),
        }
    }

    /// Returns the operation that subscribes to `request`.
    pub fn subscription(&self, schema: &Schema, request: &Request) -> String {
        establish(schema, request, self.method, self.target.as_deref())
    }
}

impl Dialect for NetconfDialect {
    fn reports_changes(&self) -> bool {
        self.method != Method::Polling
    }

    fn paths_per_request(&self) -> usize {
        if self.method == Method::Draft { 1 } else { usize::MAX }
    }

    fn write(&self, schema: &Schema, request: &Request) -> WrittenRequest {
        let text = |path: &Path| match self.polls(request) {
            true => path.to_text(schema),
            false => xpath(schema, path, self.method, &mut BTreeMap::new()),
        };
        let message = self.operation(schema, request).unwrap_or_else(|error| error.to_string());
        WrittenRequest { message, paths: request.paths.iter().map(text).collect() }
    }

    fn identity(&self) -> String {
        format!("{self:?}")
    }
}

/// Returns the element that chooses a device on another tagpush, or nothing if there is no `target`.
fn device_element(target: Option<&str>) -> String {
    target.map(|name| format!("<device xmlns=\"{}\">{}</device>", TAGPUSH.namespace, escape(name))).unwrap_or_default()
}

/// Returns the `establish-subscription` operation for a request.
fn establish(schema: &Schema, Request { mode, paths }: &Request, method: Method, target: Option<&str>) -> String {
    let mut namespaces = BTreeMap::new();
    let xpaths: Vec<_> = paths.iter().map(|path| xpath(schema, path, method, &mut namespaces)).collect();
    let declared: String =
        namespaces.iter().map(|(prefix, namespace)| format!(" xmlns:{prefix}=\"{}\"", escape(*namespace))).collect();
    let filter = escape(xpaths.join(" | "));
    let xmlns = format!("xmlns=\"{IETF}:ietf-yang-push\"");
    let period = if let Mode::Every(period) = mode { Some(Centiseconds::at_least(*period).0) } else { None };
    if method == Method::Draft {
        let trigger = period.map_or("<yp:dampening-period>0</yp:dampening-period>".into(), |period| {
            format!("<yp:period>{period}</yp:period>")
        });
        return format!(
            "<establish-subscription xmlns=\"{IETF}:ietf-event-notifications\" xmlns:yp=\"{IETF}:ietf-yang-push\">\
             <stream>yp:yang-push</stream><yp:xpath-filter{declared}>{filter}</yp:xpath-filter>{trigger}</establish-subscription>"
        );
    }
    let trigger = period.map_or(format!("<on-change {xmlns}/>"), |period| {
        format!("<periodic {xmlns}><period>{period}</period></periodic>")
    });
    format!(
        "<establish-subscription xmlns=\"{IETF}:ietf-subscribed-notifications\">\
         <datastore {xmlns} xmlns:ds=\"{IETF}:ietf-datastores\">ds:operational</datastore>\
         <datastore-xpath-filter {xmlns}{declared}>{filter}</datastore-xpath-filter>{trigger}{}</establish-subscription>",
        device_element(target.map(globset::escape).as_deref())
    )
}

/// Returns the `delete-subscription` operation for subscription `id`.
pub(super) fn delete(id: u32, method: Method) -> String {
    let (module, leaf) = match method {
        Method::Draft => ("ietf-event-notifications", "subscription-id"),
        _ => ("ietf-subscribed-notifications", "id"),
    };
    format!("<delete-subscription xmlns=\"{IETF}:{module}\"><{leaf}>{id}</{leaf}></delete-subscription>")
}

/// Returns `path` as an XPath, and adds the prefixes that it uses to `namespaces`.
fn xpath<'a>(schema: &'a Schema, path: &Path, method: Method, namespaces: &mut BTreeMap<String, &'a str>) -> String {
    let mut declare = |prefix: &str| {
        let module = schema.resolve_prefix(prefix, &Prefixes::default()).ok();
        namespaces.extend(module.map(|module| (prefix.to_owned(), &*schema.module(module).namespace)));
    };
    let path = match path {
        Path::Node(path) => path,
        Path::Fixed(text) => {
            let prefix = |(token, _)| if let Token::Name(name) = token { name.prefix } else { None };
            for prefix in tokenize(text).unwrap_or_default().into_iter().filter_map(prefix) {
                declare(prefix);
            }
            return text.clone();
        }
    };
    for module in path.keys.iter().filter_map(|(_, value)| module_of(value)) {
        declare(module);
    }
    let mut name = |node| {
        // IOS XE knows modules by their own prefixes.
        let module = schema.module_of(node);
        let is_unique =
            schema.resolve_prefix(&module.prefix, &Prefixes::default()).ok() == Some(schema.node(node).module);
        let prefix = if method == Method::Draft && is_unique { &module.prefix } else { &module.name };
        declare(prefix);
        format!("{prefix}:{}", schema.node(node).name)
    };
    let mut text = String::new();
    for node in schema.lineage(path.node) {
        text += &format!("/{}", name(node));
        text.extend(
            path.keys_of(schema, node).map(|(key, value)| format!("[{}={}]", name(*key), literal(&value.to_string()))),
        );
    }
    text
}

/// Returns the name of the module that defines `value`, if that is an identity.
fn module_of(value: &Value) -> Option<&str> {
    if let Value::Identity(identity) = value { identity.split(':').next() } else { None }
}

/// The nodes of a subtree filter. A node with nothing below it is selected whole.
#[derive(Default)]
struct Subtree(BTreeMap<Step, Subtree>);

/// A node of a subtree filter, with the values of the keys that choose its entries.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Step {
    node: NodeId,
    keys: Vec<(NodeId, Value)>,
}

/// Returns the operation that reads `paths`, with a subtree filter.
fn get(schema: &Schema, paths: &[Path], has_nmda: bool, target: Option<&str>) -> Result<String, SourceError> {
    let resolve = |path: &Path| match path {
        Path::Node(path) => Ok(path.clone()),
        Path::Fixed(text) => InstancePath::resolve(schema, text, &Prefixes::default()).map_err(SourceError::Refused),
    };
    let mut paths = paths.iter().map(resolve).collect::<Result<Vec<_>, _>>()?;
    let mut tree = Subtree::default();
    // Add inner paths first, so that an outer path replaces them.
    paths.sort_by_key(|path| std::cmp::Reverse(path.node));
    for path in &paths {
        let mut subtree = &mut tree;
        for node in schema.lineage(path.node) {
            let step = Step { node, keys: path.keys_of(schema, node).cloned().collect() };
            subtree = subtree.0.entry(step).or_default();
        }
        subtree.0.clear();
    }
    let mut filter = String::new();
    tree.write(schema, &mut filter);
    Ok(get_subtree(&filter, has_nmda, target))
}

/// Wraps a subtree filter in `get-data` if the router has NMDA, and else in `get`.
pub(super) fn get_subtree(filter: &str, has_nmda: bool, target: Option<&str>) -> String {
    match has_nmda {
        true => format!(
            "<get-data xmlns=\"{IETF}:ietf-netconf-nmda\"><datastore xmlns:ds=\"{IETF}:ietf-datastores\">ds:operational</datastore>\
             <subtree-filter>{filter}</subtree-filter>{}</get-data>",
            device_element(target)
        ),
        false => format!("<get><filter type=\"subtree\">{filter}</filter>{}</get>", device_element(target)),
    }
}

impl Subtree {
    fn write(&self, schema: &Schema, out: &mut String) {
        for (Step { node, keys }, below) in self.0.iter().filter(|(step, _)| !schema.node(step.node).is_key) {
            let name = &schema.node(*node).name;
            let namespace = schema
                .starts_module(*node)
                .then(|| format!(" xmlns=\"{}\"", escape(&*schema.module_of(*node).namespace)));
            *out += &format!("<{name}{}>", namespace.unwrap_or_default());
            for key in schema.keys(*node) {
                let name = &schema.node(key).name;
                let value = keys.iter().find(|(own, _)| *own == key).map(|(_, value)| value);
                let module =
                    value.and_then(module_of).and_then(|name| schema.module_named(name)).map(|id| schema.module(id));
                let declared =
                    module.map(|module| format!(" xmlns:{}=\"{}\"", module.name, escape(&*module.namespace)));
                match value {
                    Some(value) => {
                        *out +=
                            &format!("<{name}{}>{}</{name}>", declared.unwrap_or_default(), escape(value.to_string()))
                    }
                    // Select the key too, since a server may leave out a key that the filter does not name.
                    None if !below.0.is_empty() => *out += &format!("<{name}/>"),
                    None => {}
                }
            }
            // An entry with nothing but matches on its keys would come whole (RFC 6241 section 6.2.5).
            let has_only_keys = !below.0.is_empty() && below.0.iter().all(|(step, _)| schema.node(step.node).is_key);
            if has_only_keys && keys.len() == schema.keys(*node).len() {
                let is_plain_leaf =
                    |&child: &NodeId| schema.node(child).kind == Kind::Leaf && !schema.starts_module(child);
                let leaf = schema.children(*node).filter(is_plain_leaf).min_by_key(|&leaf| schema.node(leaf).is_key);
                out.extend(leaf.map(|leaf| format!("<{}/>", schema.node(leaf).name)));
            }
            below.write(schema, out);
            *out += &format!("</{name}>");
        }
    }
}
