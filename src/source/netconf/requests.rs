//! The XML of the operations that ask for data.

use std::collections::BTreeMap;

use quick_xml::escape::escape;

use super::Dialect;
use crate::base::time::Centiseconds;
use crate::document::Prefixes;
use crate::document::xpath::{Token, literal, tokenize};
use crate::schema::{InstancePath, NodeId, Schema, Value};
use crate::store::Mode;
use crate::subscription::TAGPUSH;
use crate::upstream::{Path, Request, SourceError};

pub(super) const IETF: &str = "urn:ietf:params:xml:ns:yang";

fn device(target: Option<&str>) -> String {
    target.map(|name| format!("<device xmlns=\"{}\">{}</device>", TAGPUSH.namespace, escape(name))).unwrap_or_default()
}

pub(super) fn establish(
    schema: &Schema,
    Request { mode, paths }: &Request,
    dialect: Dialect,
    target: Option<&str>,
) -> String {
    let mut namespaces = BTreeMap::new();
    let xpaths: Vec<_> = paths.iter().map(|path| xpath(schema, path, dialect, &mut namespaces)).collect();
    let declared: String =
        namespaces.iter().map(|(prefix, namespace)| format!(" xmlns:{prefix}=\"{}\"", escape(*namespace))).collect();
    let (filter, own) = (escape(xpaths.join(" | ")), format!("xmlns=\"{IETF}:ietf-yang-push\""));
    let period = if let Mode::Every(period) = mode { Some(Centiseconds::at_least(*period).0) } else { None };
    if dialect == Dialect::Draft {
        let trigger = period.map_or("<yp:dampening-period>0</yp:dampening-period>".into(), |period| {
            format!("<yp:period>{period}</yp:period>")
        });
        return format!(
            "<establish-subscription xmlns=\"{IETF}:ietf-event-notifications\" xmlns:yp=\"{IETF}:ietf-yang-push\">\
             <stream>yp:yang-push</stream><yp:xpath-filter{declared}>{filter}</yp:xpath-filter>{trigger}</establish-subscription>"
        );
    }
    let trigger = period.map_or(format!("<on-change {own}/>"), |period| {
        format!("<periodic {own}><period>{period}</period></periodic>")
    });
    format!(
        "<establish-subscription xmlns=\"{IETF}:ietf-subscribed-notifications\">\
         <datastore {own} xmlns:ds=\"{IETF}:ietf-datastores\">ds:operational</datastore>\
         <datastore-xpath-filter {own}{declared}>{filter}</datastore-xpath-filter>{trigger}{}</establish-subscription>",
        device(target.map(globset::escape).as_deref())
    )
}

pub(super) fn delete(id: u32, dialect: Dialect) -> String {
    let (module, leaf) = match dialect {
        Dialect::Draft => ("ietf-event-notifications", "subscription-id"),
        _ => ("ietf-subscribed-notifications", "id"),
    };
    format!("<delete-subscription xmlns=\"{IETF}:{module}\"><{leaf}>{id}</{leaf}></delete-subscription>")
}

/// Adds the prefixes that it uses to `namespaces`.
fn xpath<'a>(schema: &'a Schema, path: &Path, dialect: Dialect, namespaces: &mut BTreeMap<String, &'a str>) -> String {
    let mut declare = |prefix: &str| {
        let module = schema.resolve_prefix(prefix, &Prefixes::default()).ok();
        namespaces.extend(module.map(|module| (prefix.to_owned(), &*schema.module(module).namespace)));
    };
    let path = match path {
        Path::Node(path) => path,
        Path::Fixed(text) => {
            let prefix = |(token, _)| if let Token::Name(name) = token { name.prefix } else { None };
            tokenize(text).unwrap_or_default().into_iter().filter_map(prefix).for_each(declare);
            return text.clone();
        }
    };
    path.keys.iter().filter_map(|(_, value)| module_of(value)).for_each(&mut declare);
    let mut name = |node| {
        // IOS XE knows modules by their own prefixes.
        let module = schema.module_of(node);
        let is_unique =
            schema.resolve_prefix(&module.prefix, &Prefixes::default()).ok() == Some(schema.node(node).module);
        let prefix = if dialect == Dialect::Draft && is_unique { &module.prefix } else { &module.name };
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

fn module_of(value: &Value) -> Option<&str> {
    if let Value::Identity(identity) = value { identity.split(':').next() } else { None }
}

/// The nodes of a subtree filter, each with the keys that choose it. One with nothing below is wanted whole.
#[derive(Default)]
struct Subtree(BTreeMap<(NodeId, Vec<(NodeId, Value)>), Subtree>);

pub(super) fn get(
    schema: &Schema,
    paths: &[Path],
    has_nmda: bool,
    target: Option<&str>,
) -> Result<String, SourceError> {
    let resolve = |path: &Path| match path {
        Path::Node(path) => Ok(path.clone()),
        Path::Fixed(text) => InstancePath::resolve(schema, text, &Prefixes::default()).map_err(SourceError::Refused),
    };
    let (mut paths, mut tree) = (paths.iter().map(resolve).collect::<Result<Vec<_>, _>>()?, Subtree::default());
    // Inner ones first, so that an outer one takes their place.
    paths.sort_by_key(|path| std::cmp::Reverse(path.node));
    for path in &paths {
        let step = |node| (node, path.keys_of(schema, node).cloned().collect());
        schema
            .lineage(path.node)
            .into_iter()
            .fold(&mut tree, |tree, node| tree.0.entry(step(node)).or_default())
            .0
            .clear();
    }
    let mut filter = String::new();
    tree.write(schema, &mut filter);
    Ok(get_subtree(&filter, has_nmda, target))
}

pub(super) fn get_subtree(filter: &str, has_nmda: bool, target: Option<&str>) -> String {
    match has_nmda {
        true => format!(
            "<get-data xmlns=\"{IETF}:ietf-netconf-nmda\"><datastore xmlns:ds=\"{IETF}:ietf-datastores\">ds:operational</datastore>\
             <subtree-filter>{filter}</subtree-filter>{}</get-data>",
            device(target)
        ),
        false => format!("<get><filter type=\"subtree\">{filter}</filter>{}</get>", device(target)),
    }
}

impl Subtree {
    fn write(&self, schema: &Schema, out: &mut String) {
        for ((node, keys), below) in self.0.iter().filter(|((node, _), _)| !schema.node(*node).is_key) {
            let name = &schema.node(*node).name;
            let namespace = schema
                .starts_module(*node)
                .then(|| format!(" xmlns=\"{}\"", escape(&*schema.module_of(*node).namespace)));
            *out += &format!("<{name}{}>", namespace.unwrap_or_default());
            for key in schema.keys(*node) {
                let (name, value) =
                    (&schema.node(key).name, keys.iter().find(|(own, _)| *own == key).map(|(_, value)| value));
                let module =
                    value.and_then(module_of).and_then(|name| schema.module_named(name)).map(|id| schema.module(id));
                let declared =
                    module.map(|module| format!(" xmlns:{}=\"{}\"", module.name, escape(&*module.namespace)));
                match value {
                    Some(value) => {
                        *out +=
                            &format!("<{name}{}>{}</{name}>", declared.unwrap_or_default(), escape(value.to_string()))
                    }
                    // A server may leave out a key that is not named.
                    None if !below.0.is_empty() => *out += &format!("<{name}/>"),
                    None => {}
                }
            }
            below.write(schema, out);
            *out += &format!("</{name}>");
        }
    }
}
