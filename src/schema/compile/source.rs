//! The text of one module on its way to libyang: repaired, and trimmed to what a reader of data needs.
//!
//! tagpush validates no device's data, so it needs none of a vendor's constraints. Leaving them out spares libyang much
//! of its work, and most of its reasons to reject a module.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::ops::Range;

use super::prose::{Prose, is_prose};
use crate::base::text::{Place, quoted};
use crate::schema::builtin;
use crate::schema::header::{Header, Step};
use crate::schema::libyang::NodeChange;
use crate::schema::module_set::{ChosenFile, Role};
use crate::schema::repair::{self, Repair};
use crate::schema::syntax::{Edit, Outline, Statement, edited, tokens};

const CONSTRAINTS: [&str; 6] = ["must", "unique", "mandatory", "min-elements", "max-elements", "status"];

/// What the other chosen files mean for the preparation of one.
#[derive(Clone, Copy)]
pub(super) struct Surroundings {
    pub has_posix_patterns: bool,
    /// Whether the features are known of any module that the text can test.
    pub knows_features: bool,
    /// Whether another file imports or includes this one.
    pub is_depended_on: bool,
    pub has_events_as_data: bool,
}

#[derive(Clone, PartialEq)]
pub(super) enum AmendmentKind {
    Augment,
    /// A deviation that replaces the type of its target, which only libyang can do.
    NewType,
    /// Any other deviation. libyang never sees these. They are applied as the arena is read, where a reference to their
    /// target, or a second deviation of it, breaks nothing.
    Change(NodeChange),
}

/// A top-level `augment` or `deviation`.
pub(super) struct Amendment {
    pub kind: AmendmentKind,
    pub span: Range<usize>,
    /// The target as it is written.
    pub argument: String,
    pub target: Vec<Step>,
}

/// How far a module is still in use.
#[derive(Clone, PartialEq)]
pub(super) enum Condition {
    Sound,
    /// Its nodes are left out for this reason, but other modules may use its types and groupings.
    Skipped(String),
    /// It cannot even be imported, for this reason.
    Unusable(String),
    /// libyang uses its own revision of the module instead.
    Superseded,
}

impl Condition {
    pub fn can_be_imported(&self) -> bool {
        matches!(self, Self::Sound | Self::Skipped(_))
    }
}

pub(super) struct Source<'a> {
    pub chosen: &'a ChosenFile,
    /// The repaired text, which clients are given.
    pub text: String,
    /// The edits that turn `text` into what libyang gets, in order.
    pub edits: Vec<Edit>,
    prose: Prose,
    /// The augments and deviations that are still in force.
    pub amendments: Vec<Amendment>,
    /// Those that have been taken out.
    dropped: Vec<Amendment>,
    /// The imports and includes that have been taken out.
    pub dropped_dependencies: Vec<String>,
    pub condition: Condition,
    warnings: Vec<String>,
    /// The place and the reason of each statement that is ignored.
    ignored: BTreeMap<usize, String>,
}

impl<'a> Source<'a> {
    pub fn prepare(chosen: &'a ChosenFile, surroundings: Surroundings) -> Result<Self, String> {
        let decoded = chosen.file.read()?;
        let mut source = Self {
            chosen,
            text: String::new(),
            edits: Vec::new(),
            prose: Prose::default(),
            amendments: Vec::new(),
            dropped: Vec::new(),
            dropped_dependencies: Vec::new(),
            condition: Condition::Sound,
            warnings: decoded.warning.into_iter().collect(),
            ignored: BTreeMap::new(),
        };
        let mut text = decoded.text;
        let is_event_module = surroundings.has_events_as_data && builtin::EVENT_MODULES.contains(&source.name());
        if chosen.file.path.is_none() {
            if is_event_module {
                source.edits = repair::notifications_as_data(&Outline::new(&text, |_| false)?);
            }
            return Ok(Self { text, ..source });
        }
        let mut repairs = [
            (true, repair::UNDEFINED_ESCAPES),
            (true, repair::STATEMENT_ORDER),
            (surroundings.has_posix_patterns, repair::POSIX_ANCHORS),
            (!surroundings.knows_features, repair::NEGATED_FEATURES),
        ]
        .into_iter()
        .filter_map(|(is_due, repair)| is_due.then_some(repair));
        loop {
            let outline =
                Outline::new(&text, |each| is_prose(each) || is_trimmed(each) || repair::looks_at(&text, each))?;
            match repairs.find_map(|repair| source.edits_of(&repair, &outline)) {
                Some(edits) => text = edited(&text, &edits),
                None => {
                    source.trim(&outline, surroundings.is_depended_on);
                    if let Some(edits) = source.edits_of(&repair::UNUSABLE_LONG_PATTERNS, &outline) {
                        source.add_edits(edits);
                    }
                    return Ok(Self { prose: Prose::of(&outline), text, ..source });
                }
            }
        }
    }

    pub fn header(&self) -> &'a Header {
        &self.chosen.file.header
    }

    pub fn name(&self) -> &'a str {
        &self.header().name
    }

    /// Returns the text that libyang gets. `position` is that of this source among all.
    pub fn text_for_libyang(&self, position: usize) -> CString {
        // The decoder has refused any text with a zero byte.
        CString::new(self.prose.left_out_of(&self.text, &self.edits, position)).unwrap_or_default()
    }

    /// Returns the edits of `repair` if there are any, and notes its warning.
    fn edits_of(&mut self, repair: &Repair, outline: &Outline<'_>) -> Option<Vec<Edit>> {
        let edits = (repair.edits)(outline);
        let first = edits.first()?.span.start;
        self.warnings.extend(repair.warning.map(|problem| located(outline.text, first, problem, edits.len())));
        Some(edits)
    }

    fn trim(&mut self, outline: &Outline<'_>, is_depended_on: bool) {
        let header = self.header();
        let has_amendments = !header.augmented.is_empty() || !header.deviated.is_empty();
        let stands_alone =
            !is_depended_on && !has_amendments && header.dependencies.iter().all(|each| each.prefix.is_some());
        for statement in &outline.statements {
            let is_needless = match (statement.keyword, statement.depth) {
                ("augment" | "deviation", 1) => !self.add_amendment(outline, statement),
                ("rpc" | "notification", 1) => stands_alone,
                ("grouping", 1) => stands_alone && !header.has_data,
                // A device's list may name a feature without one that it depends on.
                ("if-feature", _) => statement.parent == "feature",
                // The default stays, since the old one may not fit the new type.
                ("config" | "units", _) => statement.parent == "deviate",
                // The arena records only that there is a condition.
                ("when", _) => {
                    self.edits.push(Edit { span: statement.span.clone(), text: "when 1;".into() });
                    false
                }
                (keyword, 1) if keyword.contains(':') => header.resolve(&format!("/{keyword}")).is_err(),
                (keyword, _) => CONSTRAINTS.contains(&keyword) || is_stray_extension(statement),
            };
            if is_needless {
                self.edits.push(Edit::remove(statement));
            }
        }
    }

    /// Notes an augment or a deviation, and returns whether libyang is to see it.
    fn add_amendment(&mut self, outline: &Outline<'_>, statement: &Statement<'_>) -> bool {
        let is_augment = statement.keyword == "augment";
        if !is_augment && self.chosen.role != Role::Implemented {
            return false;
        }
        let argument = outline.value(statement);
        let change = if is_augment { Ok(NodeChange::default()) } else { change_of(outline, statement) };
        let (target, change) = match self.header().resolve(&argument).and_then(|target| Ok((target, change?))) {
            Ok(both) => both,
            Err(reason) => {
                self.ignore(statement.span.start, statement.keyword, &reason);
                return false;
            }
        };
        let has_type = !is_augment && !change.is_not_supported && outline.value_within(statement, "type").is_some();
        let kinds = [
            is_augment.then_some(AmendmentKind::Augment),
            has_type.then_some(AmendmentKind::NewType),
            (change != NodeChange::default()).then_some(AmendmentKind::Change(change)),
        ];
        for kind in kinds.into_iter().flatten() {
            let (span, argument, target) = (statement.span.clone(), argument.clone(), target.clone());
            self.amendments.push(Amendment { kind, span, argument, target });
        }
        is_augment || has_type
    }

    fn add_edits(&mut self, edits: impl IntoIterator<Item = Edit>) {
        self.edits.extend(edits);
        // An edit comes before those within it, which are then skipped.
        self.edits.sort_by_key(|edit| (edit.span.start, std::cmp::Reverse(edit.span.end)));
    }

    /// Takes out the amendments for which `is_bad` holds. Returns whether there were any.
    pub fn drop_amendments(&mut self, reason: &str, mut is_bad: impl FnMut(&Amendment) -> bool) -> bool {
        let dropped: Vec<_> = self.amendments.extract_if(.., |amendment| is_bad(amendment)).collect();
        for Amendment { kind, span, .. } in &dropped {
            let keyword = if *kind == AmendmentKind::Augment { "augment" } else { "deviation" };
            self.ignore(span.start, keyword, reason);
        }
        let has_any = !dropped.is_empty();
        if has_any {
            self.add_edits(dropped.iter().map(|amendment| Edit { span: amendment.span.clone(), text: String::new() }));
            self.dropped.extend(dropped);
        }
        has_any
    }

    /// Puts back the amendment at `span`, which was taken out.
    pub fn restore_amendment(&mut self, span: &Range<usize>) {
        if self.dropped.iter().any(|amendment| amendment.span == *span) {
            self.amendments.extend(self.dropped.extract_if(.., |amendment| amendment.span == *span));
            self.amendments.sort_by_key(|amendment| amendment.span.start);
            self.edits.retain(|edit| edit.span != *span);
            self.ignored.remove(&span.start);
        }
    }

    /// Returns the span of the first amendment that libyang sees on this line.
    pub fn amendment_on_line(&self, line: usize) -> Option<Range<usize>> {
        let breaks: Vec<_> = memchr::memchr_iter(b'\n', self.text.as_bytes()).collect();
        let line_of = |offset| breaks.partition_point(|&at| at < offset) + 1;
        let is_on_line = |amendment: &&Amendment| {
            !matches!(amendment.kind, AmendmentKind::Change(_))
                && (line_of(amendment.span.start)..=line_of(amendment.span.end - 1)).contains(&line)
        };
        self.amendments.iter().find(is_on_line).map(|amendment| amendment.span.clone())
    }

    /// Takes out the first `augment` of `target` within a `uses` of `grouping`. Returns whether there was one.
    pub fn drop_inner_augment(&mut self, grouping: &str, target: &str, reason: &str) -> bool {
        let Ok(outline) = Outline::new(&self.text, |each| matches!(each.keyword, "uses" | "augment")) else {
            return false;
        };
        let is_named = |uses: &&Statement<'_>| outline.value(uses).rsplit(':').next() == grouping.rsplit(':').next();
        let is_it = |each: &&Statement<'_>| {
            each.keyword == "augment"
                && outline.value(each) == target
                && self.edits.iter().all(|edit| edit.span != each.span)
        };
        let found = outline.named("uses").filter(is_named).flat_map(|uses| outline.within(uses)).find(is_it);
        let Some(edit) = found.map(Edit::remove) else { return false };
        self.ignore(edit.span.start, "augment", reason);
        self.add_edits([edit]);
        true
    }

    /// Adds the module's prefix to each step of the paths in its typedefs that begin at its own node `top`. Without
    /// one, a step names a node of the module that uses the typedef (RFC 7950 section 6.4.1), which no author means.
    /// Returns whether there were any.
    pub fn qualify_paths_from(&mut self, top: &str) -> bool {
        let Header { has_data, prefix, .. } = self.header();
        let is_wanted = |each: &Statement<'_>| matches!(each.keyword, "path" | "container" | "list");
        let Some(Ok(outline)) = has_data.then(|| Outline::new(&self.text, is_wanted)) else { return false };
        if !outline.named("container").chain(outline.named("list")).any(|node| outline.value(node) == top) {
            return false;
        }
        let qualified = |statement: &Statement<'_>| {
            let path = outline.value(statement);
            let is_from_top = path.split('/').take(2).eq(["", top]) && !path.contains([':', '[']);
            let text = format!("'{}'", path.replace('/', &format!("/{prefix}:")));
            is_from_top.then(|| Edit { span: statement.argument.clone(), text })
        };
        let typedefs = outline.top_level().filter(|statement| statement.keyword == "typedef");
        let paths = typedefs.flat_map(|typedef| outline.within(typedef)).filter(|each| each.keyword == "path");
        let is_new = |edit: &Edit| self.edits.iter().all(|known| known.span != edit.span);
        let edits: Vec<_> = paths.filter_map(qualified).filter(is_new).collect();
        let has_any = !edits.is_empty();
        self.add_edits(edits);
        has_any
    }

    /// Takes out the patterns that libyang cannot compile. Returns whether there were any.
    pub fn drop_unusable_patterns(&mut self) -> bool {
        let text = std::mem::take(&mut self.text);
        let outline = Outline::new(&text, |statement| statement.keyword == "pattern");
        let is_new =
            |edits: &Vec<Edit>, old: &[Edit]| edits.iter().any(|edit| old.iter().all(|known| known.span != edit.span));
        let warnings = self.warnings.len();
        let edits = outline.ok().and_then(|outline| self.edits_of(&repair::UNUSABLE_PATTERNS, &outline));
        let edits = edits.filter(|edits| is_new(edits, &self.edits));
        self.warnings.truncate(warnings + usize::from(edits.is_some()));
        self.text = text;
        edits.map(|edits| self.add_edits(edits)).is_some()
    }

    /// Takes out the `revision-date` of a dependency, so that the revision in use serves. Returns whether there was one.
    pub fn accept_any_revision_of(&mut self, name: &str) -> bool {
        let Ok(outline) = Outline::new(&self.text, |each| each.keyword == "revision-date") else { return false };
        let is_dependency =
            |each: &&Statement<'_>| matches!(each.keyword, "import" | "include") && outline.value(each) == name;
        let dates = outline.top_level().filter(is_dependency).flat_map(|statement| outline.within(statement));
        let is_there = |date: &&Statement<'_>| self.edits.iter().all(|edit| edit.span != date.span);
        let edits: Vec<_> = dates.filter(is_there).map(Edit::remove).collect();
        let Some(first) = edits.first() else { return false };
        let problem = format!("this revision of {name} is missing or not in use; another is used");
        self.warnings.push(located(&self.text, first.span.start, &problem, 1));
        self.add_edits(edits);
        true
    }

    /// Tries to do without a module that cannot be had. Its import can go if only augments and deviations use it, which
    /// then go too. Returns whether it was taken out.
    pub fn drop_dependency(&mut self, name: &str, reason: &str) -> bool {
        let Ok(outline) = Outline::new(&self.text, |_| false) else { return false };
        let is_dependency =
            |each: &&Statement<'_>| matches!(each.keyword, "import" | "include") && outline.value(each) == name;
        let edits: Vec<_> = outline.top_level().filter(is_dependency).map(Edit::remove).collect();
        let imports = self.header().dependencies.iter().filter(|dependency| dependency.name == name);
        let prefixes: Vec<_> = imports.filter_map(|import| Some(format!("{}:", import.prefix.as_ref()?))).collect();
        let uses_it = |span: &Range<usize>| {
            let words =
                tokens(&self.text, span.clone()).flat_map(|(_, token)| token.split(['"', '\'', '/', ' ', '[', '(']));
            words.into_iter().any(|word| prefixes.iter().any(|prefix| word.starts_with(prefix)))
        };
        let aims_at_it = |span: &Range<usize>| {
            self.amendments.iter().any(|each| each.span == *span && each.target.iter().any(|step| step.module == name))
        };
        let users: Vec<_> = outline.top_level().filter(|each| uses_it(&each.span) || aims_at_it(&each.span)).collect();
        let is_amendment = |statement: &&Statement<'_>| matches!(statement.keyword, "augment" | "deviation");
        if users.is_empty() || !users.iter().all(is_amendment) {
            return false;
        }
        let spans: Vec<_> = users.iter().map(|statement| statement.span.clone()).collect();
        self.drop_amendments(reason, |amendment| spans.contains(&amendment.span));
        self.add_edits(edits);
        self.dropped_dependencies.push(name.into());
        true
    }

    /// Takes out all that would put nodes into a tree, so that libyang finds no fault in them if a reference makes it
    /// implement the module.
    pub fn drop_tree(&mut self) {
        let Ok(outline) = Outline::new(&self.text, |_| false) else { return };
        let makes_nodes = |statement: &&Statement<'_>| {
            Header::is_data_keyword(statement.keyword)
                || matches!(statement.keyword, "augment" | "deviation" | "rpc" | "notification")
        };
        let edits: Vec<_> = outline.top_level().filter(makes_nodes).map(Edit::remove).collect();
        self.add_edits(edits);
        self.amendments.clear();
        self.dropped.clear();
        self.ignored.clear();
    }

    /// Notes that the statement at `offset` is ignored.
    pub fn ignore(&mut self, offset: usize, keyword: &str, reason: &str) {
        self.ignored.entry(offset).or_insert_with(|| format!("this {keyword} is ignored: {reason}"));
    }

    /// Notes a change that is made for this module's sake, but not in its text.
    pub fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    /// Returns the warnings, with all ignored statements in one.
    pub fn take_warnings(&mut self) -> Vec<String> {
        let first = self.ignored.first_key_value();
        self.warnings.extend(first.map(|(offset, problem)| located(&self.text, *offset, problem, self.ignored.len())));
        std::mem::take(&mut self.warnings)
    }
}

/// Reads what `deviation` changes, apart from the type.
fn change_of(outline: &Outline<'_>, deviation: &Statement<'_>) -> Result<NodeChange, String> {
    let (mut change, mut deletes) = (NodeChange::default(), false);
    for statement in outline.within(deviation).iter().filter(|each| matches!(each.parent, "deviation" | "deviate")) {
        let value = || outline.value(statement);
        let invalid = || format!("{} is no argument of {}", quoted(&value()), statement.keyword);
        match statement.keyword {
            "deviate" if !["not-supported", "add", "replace", "delete"].contains(&&*value()) => return Err(invalid()),
            "deviate" => {
                change.is_not_supported |= value() == "not-supported";
                deletes = value() == "delete";
            }
            "config" => change.is_config = Some(value().parse().map_err(|_| invalid())?),
            "default" => change.default = Some((!deletes).then(|| value().into())),
            "units" => change.units = Some(if deletes { "".into() } else { value().into() }),
            _ => {}
        }
    }
    Ok(change)
}

fn is_trimmed(statement: &Statement<'_>) -> bool {
    matches!(statement.parent, "deviation" | "deviate")
        || statement.keyword == "when"
        || CONSTRAINTS.contains(&statement.keyword)
        || is_stray_extension(statement)
}

/// Returns whether `statement` uses an extension on something other than a node or a module, such as a type or an
/// identity. After an error, libyang 5.4 frees those uses later than their definition, and then reads that.
fn is_stray_extension(statement: &Statement<'_>) -> bool {
    const HOLDERS: [&str; 15] = [
        "module",
        "submodule",
        "container",
        "list",
        "leaf",
        "leaf-list",
        "anydata",
        "anyxml",
        "choice",
        "case",
        "uses",
        "refine",
        "augment",
        "grouping",
        "deviate",
    ];
    statement.keyword.contains(':') && !statement.parent.contains(':') && !HOLDERS.contains(&statement.parent)
}

/// Describes a problem that the text has `count` times, the first time at `offset`.
fn located(text: &str, offset: usize, problem: &str, count: usize) -> String {
    let others = if count > 1 { format!(" (and {} more)", count - 1) } else { String::new() };
    format!("{}: {problem}{others}", Place::new(text, offset))
}
