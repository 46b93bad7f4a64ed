//! `tags`: on local modules, or on those of a running broker.

use std::path::PathBuf;
use std::sync::Arc;

use super::client::{Client, Connection};
use super::{Failure, Outcome, print, table, warn_of};
use crate::broker::{Catalog, Device, Model, TaggedNode, Target};
use crate::encode::Encoding;
use crate::schema::ModuleSet;
use crate::selection::Filter;
use crate::tags::TagFile;
use crate::wire::proto;

/// The query for all nodes that have any tag.
const ANY_TAG: &str = "*";

#[derive(clap::Args)]
pub(super) struct Options {
    /// A tag query, such as "loss and not agg" [default: all tagged nodes]
    query: Option<String>,
    /// A folder of YANG modules [default: the built-in ietf-interfaces and ietf-ip]
    #[arg(long, value_name = "DIR", conflicts_with = "server")]
    yang: Vec<PathBuf>,
    /// Further tags, as /module-tags instance data
    #[arg(long, value_name = "FILE", conflicts_with = "server")]
    tag_file: Vec<PathBuf>,
    /// With --server: the devices to ask about [default: the default device]
    #[arg(long, value_name = "GLOB", requires = "server")]
    device: Vec<String>,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Xpath,
}

enum Answer {
    Nodes(Vec<TaggedNode>),
    Xpath(String),
}

pub(super) async fn run(mut options: Options) -> Outcome {
    let format = options.format;
    if format == Format::Xpath {
        options.query.get_or_insert_with(|| ANY_TAG.into());
    }
    let filter = options.query.as_deref().map(Filter::tags).transpose()?;
    let (answer, warnings) = match options.connection.server {
        Some(_) => ask(&options.connection.open().await?, options.query, options.device, format).await?,
        None => look_up(options, filter)?,
    };
    warn_of(warnings);
    print(&match answer {
        Answer::Xpath(xpath) => xpath + "\n",
        Answer::Nodes(nodes) if format == Format::Json => {
            serde_json::to_string_pretty(&nodes).map_err(|error| Failure::Runtime(error.to_string()))? + "\n"
        }
        Answer::Nodes(nodes) => {
            table::render(["PATH", "TAGS"], nodes.into_iter().map(|node| [node.path, node.tags.join(" ")]))
        }
    })
}

fn look_up(options: Options, filter: Option<Filter>) -> Outcome<(Answer, Vec<String>)> {
    let usage = |error: &dyn std::error::Error| Failure::Usage(error.to_string());
    let files = options
        .tag_file
        .iter()
        .map(|path| TagFile::read(path))
        .collect::<Result<Vec<_>, _>>()
        .map_err(|e| usage(&e))?;
    let modules = ModuleSet { with_interfaces: options.yang.is_empty(), folders: options.yang, ..ModuleSet::default() };
    let model = Model::load(&modules, &files).map_err(|error| usage(&error))?;
    warn_of(model.warnings());
    let catalog =
        Catalog { devices: vec![Arc::new(Device::new("local", "none", Vec::new(), model.into()))], default_device: 0 };
    match filter {
        Some(filter) if options.format == Format::Xpath => {
            let plan = catalog.plan(Target { filter, devices: Vec::new() }, false, Encoding::Json)?;
            Ok((Answer::Xpath(plan.description.xpath.text()), plan.warnings))
        }
        filter => {
            Ok(catalog.look_up(filter.as_ref(), &[]).map(|(nodes, warnings)| (Answer::Nodes(nodes), warnings))?)
        }
    }
}

async fn ask(
    client: &Client,
    query: Option<String>,
    devices: Vec<String>,
    format: Format,
) -> Outcome<(Answer, Vec<String>)> {
    let filter = Some(proto::Filter { kind: query.map(proto::filter::Kind::TagQuery), ..Default::default() });
    if format == Format::Xpath {
        let request = proto::CompileFilterRequest { filter, devices, ..Default::default() };
        let compiled = client.call(request, async |broker, request| broker.compile_filter(request).await).await?;
        return Ok((Answer::Xpath(compiled.xpath), compiled.warnings));
    }
    let request = proto::LookUpTagsRequest { filter, devices };
    let mut batches = client.call(request, async |broker, request| broker.look_up_tags(request).await).await?;
    let (mut nodes, mut warnings) = (Vec::new(), Vec::new());
    while let Some(batch) = batches.message().await.map_err(|status| client.failure(&status))? {
        nodes.extend(batch.nodes.into_iter().map(|node| TaggedNode { path: node.path, tags: node.tags }));
        warnings.extend(batch.warnings);
    }
    Ok((Answer::Nodes(nodes), warnings))
}
