//! Parses paths that come as text: gNMI's `/a/b[key=value]`, and RFC 8040's `/a/b=value`.

use percent_encoding::percent_decode_str;

use crate::base::text::quoted;
use crate::schema::{InstancePath, Kind, NodeId};
use crate::store::BatchBuilder;
use crate::wire::gnmi::proto::{Path, PathElem};

/// Parses a gNMI path, which may begin with an origin, as in `openconfig:/a/b`.
pub(crate) fn parse(text: &str) -> Result<Path, String> {
    let fault = |what: &str| format!("{} {what}; a path reads /a/b[key=value]/c", quoted(text));
    let (origin, rest) = match text.split_once(":/") {
        Some((origin, _)) if !origin.contains(['/', '[']) => (origin, &text[origin.len() + 1..]),
        _ => ("", text),
    };
    let mut path = Path { origin: origin.into(), ..Path::default() };
    let mut rest = rest.strip_prefix('/').unwrap_or(rest);
    while !rest.is_empty() {
        let name;
        (name, rest) = rest.split_at(rest.find(['/', '[']).unwrap_or(rest.len()));
        let element = path.elem.push_mut(PathElem { name: name.into(), ..PathElem::default() });
        while let Some(predicate) = rest.strip_prefix('[') {
            let (key, after) = predicate.split_once('=').ok_or_else(|| fault("has a key without a value"))?;
            let mut value = String::new();
            let mut characters = after.chars();
            loop {
                match characters.next().ok_or_else(|| fault("lacks a \"]\""))? {
                    ']' => break,
                    '\\' => value.extend(characters.next()),
                    character => value.push(character),
                }
            }
            element.key.insert(key.trim().into(), value);
            rest = characters.as_str();
        }
        if name.is_empty() || !(rest.is_empty() || rest.starts_with('/')) {
            return Err(fault("has an empty name, or text after a key"));
        }
        rest = rest.get(1..).unwrap_or_default();
    }
    Ok(path)
}

/// Writes a gNMI path as [`parse`] reads it.
pub(crate) fn to_text(path: &Path) -> String {
    let mut text = if path.origin.is_empty() { String::new() } else { format!("{}:", path.origin) };
    for PathElem { name, key } in &path.elem {
        text += &format!("/{name}");
        text.extend(
            key.iter().map(|(key, value)| format!("[{key}={}]", value.replace('\\', "\\\\").replace(']', "\\]"))),
        );
    }
    if path.elem.is_empty() { text + "/" } else { text }
}

/// Resolves the target of a YANG Patch edit, which is an RFC 8040 path or, from IOS XE, an XPath. If it leads nowhere,
/// `batch` counts that and the result is `None`.
pub(super) fn resolve_edit_target(batch: &mut BatchBuilder<'_>, text: &str) -> Option<InstancePath> {
    let schema = batch.schema;
    let mut path = InstancePath::from(NodeId::ROOT);
    if text.find('[').is_some_and(|bracket| text.find('=').is_none_or(|equals| bracket < equals)) {
        for PathElem { name, key } in parse(text).map_err(|reason| batch.reject(NodeId::ROOT, &reason)).ok()?.elem {
            batch.descend(&mut path, &name)?;
            for (name, value) in &key {
                batch.named_key(&mut path, name, value.trim_matches(['\'', '"']))?;
            }
        }
        return Some(path);
    }
    for step in text.split('/').filter(|step| !step.is_empty()) {
        let (name, values) = step.split_once('=').map_or((step, None), |(name, values)| (name, Some(values)));
        batch.descend(&mut path, name)?;
        let own_value = matches!(schema.node(path.node).kind, Kind::LeafList { .. }).then_some(path.node);
        for (key, value) in
            schema.keys(path.node).chain(own_value).zip(values.iter().flat_map(|values| values.split(',')))
        {
            batch.key(&mut path, key, &percent_decode_str(value).decode_utf8_lossy())?;
        }
    }
    Some(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn punctuation_in_a_key_is_data() {
        let path = parse(r"oc:/m:a/port[name=eth 2/7:3]/rule[ref=/x/y[id=4\]][b=\\]/c").unwrap();
        let elements: Vec<_> = path.elem.iter().map(|element| format!("{}{:?}", element.name, element.key)).collect();
        assert_eq!((&*path.origin, parse(&to_text(&path))), ("oc", Ok(path.clone())));
        assert_eq!(
            elements,
            ["m:a{}", r#"port{"name": "eth 2/7:3"}"#, r#"rule{"b": "\\", "ref": "/x/y[id=4]"}"#, "c{}"]
        );
        for bad in ["/a[k", "/a[k=1", "/a[k=1]b", "/a//b", r"/a[k=\"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
