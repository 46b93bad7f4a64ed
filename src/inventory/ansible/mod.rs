//! Reads an Ansible inventory, in YAML or in INI.

mod folders;

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;

pub(super) use self::folders::{VariableFolders, exist_beside};
use super::MAX_DEVICES;
use super::entry::{BadRow, Listing, Row, is_secret};
use crate::base::labels::label_name;
use crate::base::text::quoted;
use crate::document::yaml::{Node, Value};

const MAX_GROUPS: usize = 10_000;
/// The ports that Ansible itself connects to: SSH and NETCONF. They say nothing about the port for telemetry.
const OWN_PORTS: [&str; 2] = ["22", "830"];
/// The ways in which Ansible connects whose port, whichever it is, serves no telemetry.
const OWN_CONNECTIONS: [&str; 5] = ["ssh", "paramiko", "libssh", "network_cli", "httpapi"];
/// The groups that every inventory has.
const IMPLICIT_GROUPS: [&str; 2] = ["all", "ungrouped"];

type Variables = Vec<(String, String)>;

#[derive(Default)]
struct Group {
    variables: Variables,
    /// The variables in `group_vars`, which win over those of any group in the inventory itself.
    of_folder: Variables,
    parents: Vec<usize>,
}

#[derive(Default)]
struct Host {
    line: usize,
    variables: Variables,
    groups: Vec<usize>,
}

#[derive(Default)]
struct Hosts {
    groups: IndexMap<String, Group>,
    hosts: IndexMap<String, Host>,
    bad_rows: Vec<BadRow>,
}

/// Returns the name in a line such as `[core]` or `[core:vars]`.
fn section(line: &str) -> Option<&str> {
    let (name, rest) = line.strip_prefix('[')?.split_once(']')?;
    let is_name = !name.is_empty() && name.chars().all(|next| next.is_alphanumeric() || "_-.:".contains(next));
    (is_name && (rest.is_empty() || rest.trim_start().starts_with(['#', ';']))).then_some(name)
}

/// Returns whether `text`, whose first line that is no comment is `first`, is in the INI format.
pub(super) fn is_ini(first: &str, text: &str) -> bool {
    let is_host = !first.starts_with(['-', '[', '{']) && !first.ends_with(':') && !first.contains(": ");
    section(first).is_some()
        || (is_host && (text.contains("ansible_") || text.lines().any(|line| section(line.trim()).is_some())))
}

pub(super) fn is_yaml(root: &Node) -> bool {
    let is_group =
        |group: &Node| group.members().iter().any(|(key, _)| ["hosts", "children", "vars"].contains(&&**key));
    root.members().iter().any(|(name, group)| name == "all" || is_group(group))
}

pub(super) fn read_ini(
    text: &str,
    settings_groups: &[Arc<str>],
    folders: &VariableFolders<'_>,
) -> Result<Listing, String> {
    let mut all = Hosts::default();
    let (mut group, mut kind) = (all.group("ungrouped")?, "");
    for (text, line) in
        text.lines().map(str::trim).zip(1..).filter(|(text, _)| !text.is_empty() && !text.starts_with(['#', ';']))
    {
        if let Some(header) = section(text) {
            let name;
            (name, kind) = header.split_once(':').unwrap_or((header, ""));
            if !["", "vars", "children"].contains(&kind) {
                return Err(format!("line {line}: a section is [GROUP], [GROUP:vars] or [GROUP:children]"));
            }
            group = all.group(name)?;
            continue;
        }
        match (kind, text.split_once('=')) {
            // The hosts after a broken header would get the variables of another group.
            _ if text.starts_with('[') && !text.contains(']') => {
                return Err(format!("line {line}: a \"[\" is not closed"));
            }
            ("vars", Some((name, value))) => {
                let unquoted = shlex::split(value).filter(|words| words.len() == 1).and_then(|mut words| words.pop());
                all.groups[group].variables.push((name.trim().into(), unquoted.unwrap_or_else(|| value.trim().into())));
            }
            ("vars", None) => all.bad_rows.push(BadRow::new(line, "", "a variable is written NAME=VALUE")),
            ("children", _) => all.add_child(group, text.split_whitespace().next().unwrap_or_default()).map(drop)?,
            _ => {
                let words = shlex::split(text).unwrap_or_default();
                let pair = |word: &String| word.split_once('=').map(|(name, value)| (name.into(), value.into()));
                match words
                    .split_first()
                    .and_then(|(host, rest)| Some((host, rest.iter().map(pair).collect::<Option<_>>()?)))
                {
                    Some((host, variables)) => all.add_hosts(host, line, group, variables)?,
                    None => all.bad_rows.push(BadRow::new(
                        line,
                        "",
                        "a host is written HOST NAME=VALUE ..., with its quotes closed",
                    )),
                }
            }
        }
    }
    all.into_listing(settings_groups, folders)
}

pub(super) fn read_yaml(
    root: &Node,
    settings_groups: &[Arc<str>],
    folders: &VariableFolders<'_>,
) -> Result<Listing, String> {
    let mut all = Hosts::default();
    for (name, body) in root.members() {
        let group = all.group(name)?;
        all.add_yaml_group(group, body)?;
    }
    all.into_listing(settings_groups, folders)
}

/// A variable that is no plain text is empty here, so that it still overrides that of a group.
fn variables_of(map: &Node) -> Variables {
    map.members().iter().map(|(name, value)| (name.clone(), value.text().unwrap_or_default().into())).collect()
}

impl Hosts {
    fn group(&mut self, name: &str) -> Result<usize, String> {
        let entry = self.groups.entry(name.into());
        let position = entry.index();
        entry.or_default();
        (position < MAX_GROUPS).then_some(position).ok_or_else(|| format!("it has more than {MAX_GROUPS} groups"))
    }

    fn add_child(&mut self, parent: usize, name: &str) -> Result<usize, String> {
        let child = self.group(name)?;
        let parents = &mut self.groups[child].parents;
        parents.extend((!parents.contains(&parent)).then_some(parent));
        Ok(child)
    }

    fn add_yaml_group(&mut self, group: usize, body: &Node) -> Result<(), String> {
        if !matches!(body.value, Value::Map(_) | Value::Null) {
            return Err(format!("line {}: a group has hosts, vars and children", body.line));
        }
        for (key, node) in body.members() {
            match (&**key, &node.value) {
                (_, Value::Null) if ["hosts", "vars", "children"].contains(&&**key) => {}
                ("vars", Value::Map(_)) => self.groups[group].variables.extend(variables_of(node)),
                ("hosts", Value::Text(host)) => self.add_hosts(host, node.line, group, Vec::new())?,
                ("hosts", Value::Map(hosts)) => {
                    for (host, variables) in hosts {
                        match variables.value {
                            Value::Map(_) | Value::Null => {
                                self.add_hosts(host, variables.line, group, variables_of(variables))?
                            }
                            _ => self.bad_rows.push(BadRow::new(
                                variables.line,
                                host,
                                "a host has variables, or nothing",
                            )),
                        }
                    }
                }
                ("children", Value::Map(children)) => {
                    for (name, body) in children {
                        let child = self.add_child(group, name)?;
                        self.add_yaml_group(child, body)?;
                    }
                }
                _ => return Err(format!("line {}: {} is no map of hosts, vars or children", node.line, quoted(key))),
            }
        }
        Ok(())
    }

    /// Adds the hosts of a pattern such as `r1`, `r1:57400` or `leaf[01:16]`.
    fn add_hosts(&mut self, pattern: &str, line: usize, group: usize, mut variables: Variables) -> Result<(), String> {
        let is_port =
            |(host, port): &(&str, &str)| port.parse::<u16>().is_ok() && (!host.contains(':') || host.contains(']'));
        let (pattern, port) = pattern.rsplit_once(':').filter(is_port).unwrap_or((pattern, ""));
        variables.splice(..0, (!port.is_empty()).then(|| ("ansible_port".into(), port.into())));
        let Some(names) = expand(pattern) else {
            self.bad_rows.push(BadRow::new(line, pattern, "a range is written [01:16] or [a:f], and must not be huge"));
            return Ok(());
        };
        for name in names {
            let host = self.hosts.entry(name).or_insert_with(|| Host { line, ..Host::default() });
            host.variables.extend_from_slice(&variables);
            host.groups.extend((!host.groups.contains(&group)).then_some(group));
        }
        (self.hosts.len() <= MAX_DEVICES)
            .then_some(())
            .ok_or_else(|| format!("it lists more than the limit of {MAX_DEVICES} devices"))
    }

    /// Returns the groups of a host with those above them, in the order in which Ansible applies their variables: a
    /// child after its parents, and otherwise by name.
    fn ancestry(&self, own: &[usize], depths: &[usize]) -> Vec<usize> {
        let mut all = indexmap::IndexSet::<_>::from_iter(own.iter().copied().chain(self.groups.get_index_of("all")));
        let mut done = 0;
        while let Some(&group) = all.get_index(done) {
            all.extend(&self.groups[group].parents);
            done += 1;
        }
        let mut all = Vec::from_iter(all);
        all.sort_by_key(|&group| (depths[group], self.groups.get_index(group).map(|(name, _)| name)));
        all
    }

    fn depths(&self) -> Vec<usize> {
        const DEEPEST: usize = 32;
        let mut depths = Vec::from_iter(self.groups.keys().map(|name| usize::from(name != "all")));
        for _ in 0..DEEPEST {
            for (position, group) in self.groups.values().enumerate() {
                depths[position] =
                    group.parents.iter().map(|&parent| depths[parent] + 1).fold(depths[position], usize::max);
            }
        }
        depths
    }

    fn into_listing(mut self, settings_groups: &[Arc<str>], folders: &VariableFolders<'_>) -> Result<Listing, String> {
        self.group("all")?;
        for (name, group) in &mut self.groups {
            group.of_folder = folders.of_group(name)?;
        }
        let mut listing = Listing { entries: Vec::new(), bad_rows: std::mem::take(&mut self.bad_rows) };
        let depths = self.depths();
        for (name, host) in &self.hosts {
            let groups: Vec<_> = self
                .ancestry(&host.groups, &depths)
                .into_iter()
                .filter_map(|group| self.groups.get_index(group))
                .collect();
            let own = match folders.of_host(name) {
                Ok(variables) => variables,
                Err(reason) => {
                    listing.bad_rows.push(BadRow::new(host.line, name, &reason));
                    continue;
                }
            };
            let of_folders = groups.iter().flat_map(|(_, group)| &group.of_folder);
            let all = groups.iter().flat_map(|(_, group)| &group.variables);
            let all = all.chain(of_folders).chain(&host.variables).chain(&own);
            let variables: BTreeMap<_, _> = all.map(|(name, value)| (&**name, value.trim())).collect();
            let variable = |name| variables.get(name).copied();
            let mut group_names: Vec<_> =
                groups.iter().map(|(name, _)| name.as_str()).filter(|name| !IMPLICIT_GROUPS.contains(name)).collect();
            let namesake = group_names.iter().copied().rfind(|name| settings_groups.iter().any(|own| **own == **name));
            group_names.sort_unstable();
            let is_label = |(name, value): &(&&str, &&str)| {
                !name.starts_with("ansible_")
                    && !name.starts_with("tagpush_")
                    && !is_secret(name)
                    && !value.contains("{{")
                    && !value.contains('\n')
            };
            let labels: Vec<_> =
                variables.iter().filter(is_label).map(|(name, value)| (label_name(name), *value)).collect();
            let connection = variable("ansible_connection").and_then(|name| name.rsplit('.').next());
            let is_port_own = connection.is_some_and(|name| OWN_CONNECTIONS.contains(&name));
            let joined = group_names.join(",");
            let labels = labels.iter().filter(|(name, _)| !name.is_empty()).map(|(name, value)| (&**name, *value));
            listing.add(&Row {
                line: host.line,
                name,
                address: variable("ansible_host").or(variable("ansible_ssh_host")).unwrap_or(name),
                port: variable("tagpush_port")
                    .or(variable("ansible_port").filter(|port| !OWN_PORTS.contains(port) && !is_port_own))
                    .unwrap_or_default(),
                group: variable("tagpush_group").or(namesake).unwrap_or_default(),
                platform: variable("tagpush_platform").unwrap_or_default(),
                labels: [("groups", &*joined)].into_iter().chain(labels).collect(),
            });
        }
        Ok(listing)
    }
}

/// Returns the names that a pattern with ranges stands for, or `None` if a range is malformed or they are too many.
fn expand(pattern: &str) -> Option<Vec<String>> {
    const LONGEST_PATTERN: usize = 512;
    let (mut names, mut rest) = (vec![String::new()], Some(pattern).filter(|own| own.len() <= LONGEST_PATTERN)?);
    if let Some(ip) = pattern
        .strip_prefix('[')
        .and_then(|own| own.strip_suffix(']'))
        .filter(|own| own.parse::<std::net::Ipv6Addr>().is_ok())
    {
        return Some(vec![ip.into()]);
    }
    while let Some((before, after)) = rest.split_once('[') {
        let range;
        (range, rest) = after.split_once(']')?;
        let (first, last, step) = match range.split(':').collect::<Vec<_>>()[..] {
            [first, last] => (first, last, 1),
            [first, last, step] => (first, last, step.parse().ok().filter(|&step| step > 0)?),
            _ => return None,
        };
        let width = if first.starts_with('0') { first.len() } else { 0 };
        let values: Vec<_> = match (first.parse::<u32>(), last.parse::<u32>(), first.as_bytes(), last.as_bytes()) {
            (Ok(first), Ok(last), ..) => {
                (first..=last).step_by(step).take(MAX_DEVICES + 1).map(|n| format!("{n:0width$}")).collect()
            }
            (.., &[first], &[last]) if first.is_ascii_alphabetic() && last.is_ascii_alphabetic() => {
                (first..=last).step_by(step).map(|letter| char::from(letter).into()).collect()
            }
            _ => return None,
        };
        if values.is_empty() || names.len() * values.len() > MAX_DEVICES {
            return None;
        }
        names =
            names.iter().flat_map(|name| values.iter().map(move |value| format!("{name}{before}{value}"))).collect();
    }
    Some(names.into_iter().map(|name| name + rest).collect())
}
