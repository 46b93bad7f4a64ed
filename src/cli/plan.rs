//! The `plan` command: prints what each router would be asked, and subscribes to nothing.

use std::cmp::Reverse;
use std::path::PathBuf;

use serde_json::{Value as Json, json};

use super::client::Connection;
use super::serve::load_settings;
use super::{Failure, Outcome, print, warn_of};
use crate::access::Rights;
use crate::base::limits::Limits;
use crate::base::text::{counted, printable};
use crate::base::time::Centiseconds;
use crate::broker::Broker;
use crate::daemon::SettingsFile;
use crate::document::Prefixes;
use crate::encode::Encoding;
use crate::fleet::{DevicePreview, previews};
use crate::selection::Filter;
use crate::subscription::{Target, Trigger};
use crate::wire::proto::plan_response::{DeviceGroup, EntrySeries, LeftOut, Request};
use crate::wire::proto::{self, filter::Kind, plan_request};

/// How many paths the table shows of each thing that is left out.
const SHOWN_PATHS: usize = 8;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("devices").args(["config", "server", "yang"]).required(true))]
pub(super) struct Options {
    #[command(flatten)]
    subject: Subject,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    /// In the table, name every path that is left out
    #[arg(long)]
    all_paths: bool,
    #[command(flatten)]
    connection: Connection,
}

/// What is to be planned.
#[derive(clap::Args)]
struct Subject {
    /// A tag query, such as "ietf:loss" [default: the subscriptions of the settings or of the broker]
    query: Option<String>,
    /// An XPath in place of the query
    #[arg(long, conflicts_with = "query")]
    xpath: Option<String>,
    /// The period of the query or the XPath
    #[arg(long, default_value = "10s", value_name = "DURATION")]
    period: Centiseconds,
    /// Plan an on-change subscription
    #[arg(long, conflicts_with = "period")]
    on_change: bool,
    /// Plan for the devices of this settings file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Plan for one gNMI router with the modules in this folder
    #[arg(long, value_name = "DIR")]
    yang: Vec<PathBuf>,
    /// The router's saved hello, YANG library or gNMI Capabilities reply
    #[arg(long, value_name = "FILE", conflicts_with = "server")]
    capabilities: Option<PathBuf>,
    /// The devices to plan for
    #[arg(long, value_name = "GLOB", default_value = "*")]
    device: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Json,
}

pub(super) async fn run(options: Options) -> Outcome {
    let groups = match options.connection.server {
        Some(_) => ask_broker(options.connection, options.subject).await?,
        None => {
            let previews = plan_here(&options.subject).await?;
            warn_of(previews.iter().filter_map(DevicePreview::caveat));
            previews.into_iter().map(Into::into).collect()
        }
    };
    print(&match options.format {
        Format::Json => format!("{:#}\n", Json::from_iter(groups.iter().map(to_json))),
        Format::Table => groups.iter().map(|group| to_text(group, options.all_paths)).collect::<Vec<_>>().join("\n"),
    })
}

async fn ask_broker(connection: Connection, options: Subject) -> Outcome<Vec<DeviceGroup>> {
    let kind = options.query.clone().map(Kind::TagQuery).or(options.xpath.clone().map(Kind::Xpath));
    let request = proto::PlanRequest {
        filter: kind.map(|kind| proto::Filter { kind: Some(kind), ..Default::default() }),
        devices: options.device.clone(),
        trigger: Some(match options.on_change {
            true => plan_request::Trigger::OnChange(true),
            false => plan_request::Trigger::Period(options.period.0),
        }),
    };
    let client = connection.open().await?;
    let plan = client.call(request, async |broker, request| broker.plan(request).await).await?;
    warn_of(&plan.warnings);
    Ok(plan.groups)
}

async fn plan_here(options: &Subject) -> Outcome<Vec<DevicePreview>> {
    let limits = Limits::default();
    let filter = match (&options.query, &options.xpath) {
        (Some(query), _) => Some(Filter::tags(query, &limits)?),
        (_, Some(xpath)) => Some(Filter::xpath(xpath, Prefixes::default(), &limits)?),
        _ if options.config.is_none() => return Err(Failure::Usage("with --yang, give a query or --xpath".into())),
        _ => None,
    };
    let settings = match &options.config {
        Some(path) => SettingsFile::read(Some(path.clone()))?,
        None => SettingsFile::of_one_router(&options.yang),
    };
    let setup = load_settings(&settings.with_capabilities(options.capabilities.clone()))?;
    let Some(filter) = filter else {
        let (broker, warnings) = Broker::new(setup.parts).map_err(Failure::Usage)?;
        warn_of(warnings);
        let fleet = broker.fleet();
        return Ok(broker.preview_configured(&fleet.choose(&options.device, &Rights::unlimited())?).await);
    };
    let periodic = Trigger::Periodic { period: options.period, anchor: None };
    let trigger = if options.on_change { Trigger::ANY_CHANGE } else { periodic };
    trigger.check()?;
    let plan =
        setup.parts.fleet.plan(Target::operational(filter, options.device.clone()), Some(trigger), Encoding::Json)?;
    warn_of(&plan.warnings);
    Ok(previews(plan.wants(trigger.mode())))
}

fn to_json(group: &DeviceGroup) -> Json {
    let request = |Request { mode, period, message, paths }: &Request| {
        let period = (*period > 0).then(|| Centiseconds(*period).to_string());
        json!({"mode": mode, "period": period, "message": message, "paths": paths})
    };
    let left_out =
        |LeftOut { reason, leaves, paths }: &LeftOut| json!({"reason": reason, "leaves": leaves, "paths": paths});
    let series = |EntrySeries { list, series, with_current_enums }: &EntrySeries| json!({"list": list, "series": series, "with-current-enums": with_current_enums});
    json!({
        "devices": group.devices,
        "source": group.source,
        "note": Some(&group.note).filter(|note| !note.is_empty()),
        "requests": Json::from_iter(group.requests.iter().map(request)),
        "leaves-wanted": group.leaves_wanted,
        "leaves-brought": group.leaves_brought,
        "bulk-lists": group.bulk_lists,
        "left-out": Json::from_iter(group.left_out.iter().map(left_out)),
        "series-per-entry": Json::from_iter(group.series.iter().map(series)),
    })
}

fn to_text(group: &DeviceGroup, has_all_paths: bool) -> String {
    let summary = match &*group.note {
        "" => format!(
            "{}; leaves wanted {}, brought {}",
            counted(group.requests.len(), "request"),
            group.leaves_wanted,
            group.leaves_brought
        ),
        note => note.into(),
    };
    let mut lines = vec![format!("{} ({}): {summary}", group.devices.join(", "), group.source)];
    let indented = |path: &String| format!("    {path}");
    for (number, Request { mode, period, message, paths }) in (1..).zip(&group.requests) {
        let pace = if *period > 0 { format!("every {}", Centiseconds(*period)) } else { mode.replace('-', " ") };
        lines.extend([
            String::new(),
            format!("  Request {number}, {pace}, {}: {message}", counted(paths.len(), "path")),
        ]);
        lines.extend(paths.iter().map(indented));
    }
    let mut add_paths = |heading: String, paths: &[String]| {
        let shown = if has_all_paths { paths.len() } else { paths.len().min(SHOWN_PATHS) };
        lines.extend([String::new(), heading]);
        lines.extend(paths[..shown].iter().map(indented));
        lines.extend(
            (shown < paths.len()).then(|| format!("    and {} more; --all-paths names them", paths.len() - shown)),
        );
    };
    if !group.bulk_lists.is_empty() {
        add_paths("  These requests bring bulk lists, which may be very large:".into(), &group.bulk_lists);
    }
    for LeftOut { reason, leaves, paths } in &group.left_out {
        add_paths(format!("  Left out (leaves {leaves}): {reason}"), paths);
    }
    if !group.series.is_empty() {
        let mut lists = Vec::from_iter(&group.series);
        lists.sort_by_key(|list| Reverse(list.series));
        let row = |own: &EntrySeries| format!("{:>5} {:>5}  {}", own.series, own.with_current_enums, own.list);
        let heading = "  Series for each list entry, at most: by default, and with enums = \"current\"";
        add_paths(heading.into(), &Vec::from_iter(lists.into_iter().map(row)));
    }
    lines.iter().map(|line| format!("{}\n", printable(line))).collect()
}
