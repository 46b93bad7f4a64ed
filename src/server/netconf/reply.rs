//! Writes `<rpc-reply>` messages.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::document::xpath::is_identifier;
use crate::document::{Element, NETCONF_NAMESPACE};
use crate::encode::{Encoding, Fields, Module};
use crate::rpc::RpcError;
use crate::schema::{Schema, Value};
use crate::server::operations::write_error;

pub(super) const BASE: Module = Module { name: "ietf-netconf", namespace: NETCONF_NAMESPACE };

/// Returns an `<rpc-reply>` in pieces. It repeats the attributes of `rpc` (RFC 6241 section 4.2).
pub(super) fn reply(rpc: Option<&Element>, body: impl FnOnce(&mut Fields)) -> Vec<Bytes> {
    let mut attributes = BTreeMap::new();
    for attribute in
        rpc.iter().flat_map(|rpc| &rpc.attributes).filter(|attribute| attribute.name.splitn(2, ':').all(is_identifier))
    {
        if let Some((prefix, _)) = attribute.name.split_once(':').filter(|(prefix, _)| *prefix != "xml") {
            let Some(namespace) = attribute.prefixes.namespace(prefix) else { continue };
            attributes.insert(format!("xmlns:{prefix}"), &**namespace);
        }
        attributes.insert(attribute.name.to_string(), &attribute.value);
    }
    let escaped = |value| quick_xml::escape::escape(Value::repaired_text(value).to_string());
    let attributes: String =
        attributes.into_iter().map(|(name, value)| format!(" {name}=\"{}\"", escaped(value))).collect();
    let start = Bytes::from(format!("<rpc-reply xmlns=\"{NETCONF_NAMESPACE}\"{attributes}>"));
    [&[start], Fields::document(Encoding::Xml, body).pieces(), &["</rpc-reply>".into()]].concat()
}

pub(super) fn error(
    rpc: Option<&Element>,
    rpc_error: &RpcError,
    operation: Option<&Element>,
    schema: &Schema,
) -> Vec<Bytes> {
    let operation = operation.map(|element| (&*element.name, element));
    reply(rpc, |fields| fields.container("rpc-error", |fields| write_error(fields, rpc_error, operation, true, schema)))
}
