//! The `score` command: measures how well the inferred tags agree with a file of labelled leaves.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::tags::load_rules;
use super::{Failure, Outcome, print, table, warn_of};
use crate::base::limits::Limits;
use crate::base::text::{self, quoted};
use crate::model::ModelMaker;
use crate::schema::ModuleSet;

const COLUMNS: [&str; 5] = ["bundle", "path", "opm", "kind", "group"];
const CLASSES: [&str; 8] = ["metric", "property", "counter", "gauge", "summary", "loss", "delay", "jitter"];

#[derive(clap::Args)]
pub(super) struct Options {
    /// Tab-separated columns bundle, path, opm, kind and group; each bundle is a folder of modules beside the file
    labels: PathBuf,
    /// Further inference rules
    #[arg(long, value_name = "FILE")]
    rules: Vec<PathBuf>,
    /// List the leaves where the two disagree, in place of the scores
    #[arg(long)]
    misses: bool,
}

/// A labelled leaf, and the classes that inference gave it.
struct ScoredLeaf<'a, D> {
    label: Label<'a>,
    given: Vec<&'static str>,
    definition: D,
    description: String,
}

/// One row of the file of labels.
struct Label<'a> {
    line: usize,
    path: &'a str,
    classes: Vec<&'a str>,
}

pub(super) fn run(options: &Options) -> Outcome {
    let located = |message: String| Failure::Usage(format!("{}: {message}", options.labels.display()));
    let file = text::read_input(&options.labels, &Limits::default()).map_err(|error| located(error.to_string()))?;
    warn_of(&file.warning);
    let rules = load_rules(&options.rules)?;
    let mut scored = Vec::new();
    for (bundle, labels) in parse(&file.text).map_err(located)? {
        let folders = vec![options.labels.parent().unwrap_or(Path::new("")).join(bundle)];
        let model = ModelMaker::for_command()
            .load(&ModuleSet::from_folders(folders), Some(rules.clone()), &[])
            .map_err(|error| located(error.to_string()))?;
        warn_of(model.schema.skipped().iter().map(ToString::to_string));
        let tags = model.tags();
        for label in labels {
            let node = model.schema.find(label.path);
            let Ok(node) = node.map_err(|reason| warn_of([format!("line {} is left out: {reason}", label.line)]))
            else {
                continue;
            };
            let given: Vec<_> =
                CLASSES.into_iter().filter(|class| tags.has_tag(node, &format!("ietf:{class}"))).collect();
            let description = model.schema.description(node).split_whitespace().collect::<Vec<_>>().join(" ");
            scored.push(ScoredLeaf {
                label,
                given,
                definition: model.schema.node(node).definition.clone(),
                description,
            });
        }
    }
    if scored.is_empty() {
        return Err(located("no labelled leaf is in its bundle".into()));
    }
    if options.misses {
        let misses = scored.iter().filter(|leaf| leaf.label.classes != leaf.given).map(
            |ScoredLeaf { label, given, definition, description }| {
                let (path, given) = (label.path, given.join(" "));
                let label = label.classes.join(" ");
                format!(
                    "{path}\n  {} {} {}\n  labelled {label}; tagged {given}\n",
                    definition.types(),
                    definition.units(),
                    quoted(description)
                )
            },
        );
        return print(&misses.collect::<String>());
    }
    let rows = CLASSES.map(|class| {
        let count = |is_counted: fn(bool, bool) -> bool| {
            scored
                .iter()
                .filter(|leaf| is_counted(leaf.label.classes.contains(&class), leaf.given.contains(&class)))
                .count()
        };
        let (labelled, given, both) =
            (count(|labelled, _| labelled), count(|_, given| given), count(|labelled, given| labelled && given));
        let share = |part: usize, whole: usize| {
            if whole == 0 { "-".into() } else { format!("{:.3}", part as f64 / whole as f64) }
        };
        [
            class.into(),
            labelled.to_string(),
            share(both, given),
            share(both, labelled),
            share(2 * both, labelled + given),
        ]
    });
    print(&table::render(["CLASS", ">LABELLED", ">PRECISION", ">RECALL", ">F1"], rows))
}

/// Parses a file of labels, and groups them by bundle.
fn parse(text: &str) -> Result<BTreeMap<&str, Vec<Label<'_>>>, String> {
    let cells_of = |line| str::split(line, '\t').map(|cell| cell.trim().trim_matches('"')).collect::<Vec<_>>();
    let mut lines = text.lines().flat_map(|line| line.split('\r')).zip(1..).filter(|(line, _)| !line.trim().is_empty());
    let header = cells_of(lines.next().map_or("", |(line, _)| line));
    let position = |name| header.iter().position(|column| column.eq_ignore_ascii_case(name));
    let positions: Option<Vec<_>> = COLUMNS.into_iter().map(position).collect();
    let positions =
        positions.ok_or_else(|| format!("line 1: expected the columns {}, with tabs between", COLUMNS.join(", ")))?;
    let mut by_bundle = BTreeMap::<_, Vec<_>>::new();
    for (text, line) in lines {
        let cells = cells_of(text);
        let cells: Vec<_> = positions.iter().filter_map(|&position| cells.get(position).copied()).collect();
        let [bundle, path, opm, kind, group] = cells[..] else { return Err(format!("line {line}: too few columns")) };
        let classes: Vec<_> = [opm, kind, group].into_iter().filter(|&class| class != "-").collect();
        if let Some(unknown) = classes.iter().find(|class| !CLASSES.contains(class)) {
            return Err(format!("line {line}: {} is not \"-\" or one of {}", quoted(unknown), CLASSES.join(", ")));
        }
        by_bundle.entry(bundle).or_default().push(Label { line, path, classes });
    }
    if by_bundle.is_empty() { Err("there is no labelled leaf".into()) } else { Ok(by_bundle) }
}
