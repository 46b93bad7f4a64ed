//! Traces libyang's errors to their causes, and takes out as little as makes a batch compile.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::fmt::Write;
use std::ops::Range;

use super::batches::Batch;
use super::source::{Amendment, AmendmentKind, Condition, Source};
use crate::schema::header::Step;
use crate::schema::libyang::{Context, Imports, LibyangError, NodeChange};
use crate::schema::module_set::Role;
use crate::schema::syntax::tokens;

/// After this many repairs of single statements in one batch, a fault costs its module. Each repair costs a compile.
const MAX_STATEMENT_REPAIRS: usize = 200;

/// A top-level statement: its file, and its span there.
type Location = (usize, Range<usize>);

/// The attempts to compile one batch.
pub(super) struct Attempts<'s, 'a> {
    sources: &'s mut [Source<'a>],
    batch: &'s Batch,
    /// The name of the module whose deviations put `as_text` and `configs` in force.
    repair_name: &'s str,
    /// The leaves whose types libyang cannot resolve.
    as_text: Vec<Vec<Step>>,
    /// The deviations of `config` that libyang must see, since the modules are not valid without them.
    configs: BTreeMap<Vec<Step>, bool>,
    /// Whether libyang has refused the module of repairs, so that `configs` stays empty.
    has_refused_repairs: bool,
    statement_repairs: usize,
    /// For each error, the statement that was last taken out for it.
    blamed: BTreeMap<String, Location>,
    /// The statements whose error came back without them. Each is tried again once the batch compiles.
    maybe_good: Vec<Location>,
    /// The one of those that has just been put back.
    on_trial: Option<Location>,
}

impl<'s, 'a> Attempts<'s, 'a> {
    pub fn new(sources: &'s mut [Source<'a>], batch: &'s Batch, repair_name: &'s str) -> Self {
        Self {
            sources,
            batch,
            repair_name,
            as_text: Vec::new(),
            configs: BTreeMap::new(),
            has_refused_repairs: false,
            statement_repairs: 0,
            blamed: BTreeMap::new(),
            maybe_good: Vec::new(),
            on_trial: None,
        }
    }

    /// Returns the compiled context, and the text of the module of repairs if one was needed.
    pub fn until_compiled(mut self) -> Result<(Context, Option<String>), String> {
        self.accept_other_revisions();
        loop {
            let Some(mut context) = self.parse(usize::MAX)? else { continue };
            let Err(errors) = context.compile() else {
                self.on_trial = self.maybe_good.pop();
                let Some((file, span)) = &self.on_trial else { return Ok((context, self.repair_text())) };
                self.sources[*file].restore_amendment(span);
                continue;
            };
            drop(context);
            let first = errors.first().ok_or("it gives no reason")?;
            let causes = errors.iter().filter(|error| *error == first || !error.is_consequence());
            if !self.end_trial(first) && causes.filter(|error| self.repair_statement(error)).count() == 0 {
                self.skip_culprit(first)?;
            }
        }
    }

    /// Takes out again the statement that was put back, if there is one. Returns whether there was.
    fn end_trial(&mut self, error: &LibyangError) -> bool {
        let on_trial = self.on_trial.take();
        on_trial
            .is_some_and(|(file, span)| self.sources[file].drop_amendments(error.message(), |each| each.span == span))
    }

    /// Takes out a statement that may be the cause of `error`. libyang names a statement only by its target or its line,
    /// which several may share.
    fn blame(&mut self, (file, span): Location, error: &LibyangError) -> bool {
        let earlier = self.blamed.insert(error.reason(), (file, span.clone()));
        self.maybe_good.extend(earlier.filter(|_| !error.is_about_target()));
        self.sources[file].drop_amendments(error.message(), |amendment| amendment.span == span)
    }

    /// Hands libyang the deviations of `config` at or above `path`. Returns whether it lacked any.
    fn add_configs(&mut self, path: &[Step]) -> bool {
        let count = self.configs.len();
        let sound = self.sources.iter().filter(|source| source.condition == Condition::Sound);
        for Amendment { kind, target, .. } in sound.flat_map(|source| &source.amendments) {
            if let AmendmentKind::Change(NodeChange { is_config: Some(is_config), .. }) = kind
                && path.starts_with(target)
            {
                self.configs.insert(target.clone(), *is_config);
            }
        }
        self.configs.len() > count
    }

    fn accept_other_revisions(&mut self) {
        for &file in &self.batch.files {
            for dependency in &self.sources[file].header().dependencies {
                let copies = || self.files().filter(|copy| copy.name() == dependency.name);
                if let Some(date) = &dependency.revision
                    && copies().next().is_some()
                    && copies().all(|copy| copy.header().revision != *date)
                {
                    self.sources[file].accept_any_revision_of(&dependency.name);
                }
            }
        }
    }

    fn files(&self) -> impl Iterator<Item = &Source<'a>> {
        self.batch.files.iter().map(|&file| &self.sources[file])
    }

    fn file_named(&self, name: &str) -> Option<usize> {
        let is_named = |source: &Source<'_>| source.name() == name && source.chosen.role != Role::OtherRevision;
        self.batch.files.iter().copied().find(|&file| is_named(&self.sources[file]))
    }

    fn sound_modules(&self) -> Vec<usize> {
        self.batch
            .modules
            .iter()
            .copied()
            .filter(|&module| self.sources[module].condition == Condition::Sound)
            .collect()
    }

    fn imports(&self) -> Imports {
        let mut imports = Imports::default();
        for (source, &file) in self.files().zip(&self.batch.files).filter(|(own, _)| own.condition.can_be_imported()) {
            let is_other_revision = source.chosen.role == Role::OtherRevision;
            imports.insert(source.name(), &source.header().revision, is_other_revision, source.text_for_libyang(file));
        }
        imports
    }

    /// Has libyang parse the first `count` sound modules. Returns `None` if something had to be taken out, since libyang
    /// forgets all modules at an error. One call finds the faults of all modules.
    fn parse(&mut self, count: usize) -> Result<Option<Context>, String> {
        let (mut context, mut is_whole) = (Context::new()?, true);
        self.drop_unavailable_dependencies(&context);
        let mut imports = self.imports();
        for module in self.sound_modules().into_iter().take(count) {
            while self.sources[module].condition == Condition::Sound {
                let source = &self.sources[module];
                let Err(error) = context.add_module(&imports, source.name(), source.chosen.features.as_deref()) else {
                    break;
                };
                self.repair_text_of(module, &error);
                (context, is_whole) = (Context::new()?, false);
                self.drop_unavailable_dependencies(&context);
                imports = self.imports();
            }
        }
        if let Some(text) = self.repair_text().filter(|_| is_whole && count == usize::MAX) {
            imports.insert(self.repair_name, "", false, CString::new(text).map_err(|error| error.to_string())?);
            context.add_module(&imports, self.repair_name, None).map_err(|error| error.reason())?;
        }
        Ok(is_whole.then_some(context))
    }

    /// Has each file do without what it needs and cannot have, or else marks it as unusable.
    fn drop_unavailable_dependencies(&mut self, context: &Context) {
        const BROKEN: &str = "is broken: ";
        let is_usable = |source: &&Source<'_>| source.condition.can_be_imported();
        let mut usable: BTreeSet<_> = self.files().filter(is_usable).map(Source::name).collect();
        for &file in &self.batch.files {
            let source = &mut self.sources[file];
            if context.insists_on_other_revision(source.name(), &source.header().revision) {
                source.condition = Condition::Superseded;
            }
            for dependency in &self.sources[file].header().dependencies {
                let name = &*dependency.name;
                if usable.contains(name) || context.has_module(name) || !is_usable(&&self.sources[file]) {
                    continue;
                }
                let fault = match self.file_named(name).map(|needed| &self.sources[needed].condition) {
                    // Of a chain of files that need each other, the last one has the cause.
                    Some(Condition::Unusable(why)) => match why.split_once(BROKEN) {
                        Some((_, cause)) => format!("{BROKEN}{cause}"),
                        None => format!("{BROKEN}in {name}, {why}"),
                    },
                    Some(_) => "is broken".into(),
                    None => "is in no folder".into(),
                };
                let (source, reason) = (&mut self.sources[file], format!("it needs {name}, which {fault}"));
                if !source.dropped_dependencies.contains(&dependency.name) && !source.drop_dependency(name, &reason) {
                    usable.remove(source.name());
                    self.give_up(file, Condition::Unusable(reason));
                }
            }
        }
    }

    /// Acts on an error in parsing `module`, or a file that it needs.
    fn repair_text_of(&mut self, module: usize, error: &LibyangError) {
        let file = error.file.as_deref().and_then(|name| self.file_named(name)).unwrap_or(module);
        let on_line = self.sources[file].amendment_on_line(error.line);
        let is_repaired = self.end_trial(error)
            || (self.has_repairs_left()
                && (on_line.is_some_and(|span| self.blame((file, span), error)) || self.repair_statement(error)));
        if !is_repaired {
            let is_import = self.sources[file].header().belongs_to.is_none();
            let is_new = !matches!(self.sources[file].condition, Condition::Unusable(_));
            self.give_up(if is_import && is_new { file } else { module }, Condition::Unusable(error.reason()));
        }
    }

    fn has_repairs_left(&mut self) -> bool {
        self.statement_repairs += 1;
        self.statement_repairs <= MAX_STATEMENT_REPAIRS
    }

    /// Takes out or changes the statement that causes `error`. Returns false if there is none to blame.
    fn repair_statement(&mut self, error: &LibyangError) -> bool {
        let reason = error.message();
        if error.is_about_pattern() {
            return self.batch.files.iter().filter(|&&file| self.sources[file].drop_unusable_patterns()).count() > 0;
        }
        if let Some(name) = error.module_in_two_revisions() {
            return self.batch.files.iter().filter(|&&file| self.sources[file].accept_any_revision_of(name)).count()
                > 0;
        }
        if let Some(top) = error.missing_step()
            && self.batch.files.iter().filter(|&&file| self.sources[file].qualify_paths_from(top)).count() > 0
        {
            return true;
        }
        if let Some((grouping, target)) = error.inner_augment() {
            let named: Vec<_> = error.modules().into_iter().rev().filter_map(|name| self.file_named(name)).collect();
            let mut files = named.iter().chain(&self.batch.files);
            if self.has_repairs_left()
                && files.any(|&file| self.sources[file].drop_inner_augment(grouping, target, reason))
            {
                return true;
            }
        }
        let has_new_type = |amendment: &Amendment| amendment.kind == AmendmentKind::NewType;
        let statement = self.statement_of(error);
        let above = statement.iter().flat_map(|(file, at)| &self.sources[*file].amendments[*at].target);
        let path: Vec<_> = above.cloned().chain(error.path()).collect();
        if error.is_about_config() && !self.has_refused_repairs && self.add_configs(&path) {
            return true;
        }
        if !error.path().is_empty() {
            if !self.has_repairs_left() {
                return false;
            }
            if self.blame_last(error, |_, amendment| has_new_type(amendment) && amendment.target == path) {
                return true;
            }
        }
        if let Some((file, position)) = statement {
            let span = self.sources[file].amendments[position].span.clone();
            return self.blame((file, span), error);
        }
        if error.amendment().is_some() {
            // The statement is one of the repairs, whose target has gone since.
            let is_repair = error.modules().contains(&self.repair_name);
            self.has_refused_repairs |= is_repair;
            return is_repair && self.as_text.drain(..).count() + std::mem::take(&mut self.configs).len() > 0;
        }
        if let Some(owner) = path.last().and_then(|leaf| self.file_named(&leaf.module))
            && error.is_about_value()
            && !self.as_text.contains(&path)
        {
            self.sources[owner].warn(format!("{} is read as a string: {reason}", error.path_text()));
            self.as_text.push(path);
            return true;
        }
        // The fault may lie in the nodes that an augment adds.
        (1..path.len()).rev().any(|depth| {
            self.blame_last(error, |source, amendment| {
                amendment.kind == AmendmentKind::Augment
                    && amendment.target == path[..depth]
                    && path[depth].module == source.header().module()
            })
        })
    }

    /// Returns the file and the position of the top-level statement that `error` is in.
    fn statement_of(&self, error: &LibyangError) -> Option<(usize, usize)> {
        let (is_augment, argument) = error.amendment()?;
        let kind = if is_augment { AmendmentKind::Augment } else { AmendmentKind::NewType };
        let (modules, inner_name) = (error.modules(), error.first_name_in_amendment());
        let candidates = self.batch.files.iter().flat_map(|&file| {
            let all = self.sources[file].amendments.iter().enumerate();
            all.filter(|(_, each)| each.kind == kind && each.argument == argument)
                .map(move |(position, _)| (file, position))
        });
        // Several statements may have this target, of which only one is bad.
        candidates.max_by_key(|&(file, position)| {
            let source = &self.sources[file];
            let mut words = tokens(&source.text, source.amendments[position].span.clone());
            let has_name = inner_name.is_some_and(|name| words.any(|(_, word)| word.trim_matches(['"', '\'']) == name));
            (modules.contains(&source.header().module()) || modules.contains(&source.name()), has_name)
        })
    }

    /// Takes out the last amendment for which `is_bad` holds. Returns whether there was one.
    fn blame_last(&mut self, error: &LibyangError, is_bad: impl Fn(&Source<'_>, &Amendment) -> bool) -> bool {
        let found = self.batch.files.iter().rev().find_map(|&file| {
            let source = &self.sources[file];
            Some((file, source.amendments.iter().rfind(|amendment| is_bad(source, amendment))?.span.clone()))
        });
        found.is_some_and(|location| self.blame(location, error))
    }

    /// Leaves out the module that causes `error`.
    fn skip_culprit(&mut self, error: &LibyangError) -> Result<(), String> {
        let is_sound = |&file: &usize| self.sources[file].condition == Condition::Sound;
        let named = error.modules().into_iter().rev().filter_map(|name| self.file_named(name)).find(is_sound);
        match named.and_then(|file| self.file_named(self.sources[file].header().module())) {
            Some(module) => self.give_up(module, Condition::Skipped(error.reason())),
            None => self.skip_by_bisection(error.reason())?,
        }
        Ok(())
    }

    /// Leaves out the module whose addition breaks the batch. It is the last resort, for an error that names no place.
    fn skip_by_bisection(&mut self, mut reason: String) -> Result<(), String> {
        let modules = self.sound_modules();
        let (mut good, mut broken) = (0, modules.len());
        while good + 1 < broken {
            let middle = good.midpoint(broken);
            let Some(mut context) = self.parse(middle)? else { return Ok(()) };
            match context.compile() {
                Ok(()) => good = middle,
                Err(errors) => (broken, reason) = (middle, errors.first().map(LibyangError::reason).unwrap_or(reason)),
            }
        }
        let culprit = broken.checked_sub(1).ok_or_else(|| reason.clone())?;
        self.give_up(modules[culprit], Condition::Unusable(reason));
        Ok(())
    }

    /// Puts a file into a worse condition. If that costs a module its nodes, what others say about those goes too.
    fn give_up(&mut self, file: usize, condition: Condition) {
        let header = self.sources[file].header();
        self.sources[file].condition = condition;
        if header.belongs_to.is_some() || self.sources[file].chosen.role == Role::OtherRevision {
            return;
        }
        let is_in_it = |path: &[Step]| path.iter().any(|step| step.module == header.name);
        self.as_text.retain(|path| !is_in_it(path));
        self.configs.retain(|path, _| !is_in_it(path));
        for source in &mut *self.sources {
            if source.header().module() == header.name {
                source.drop_tree();
            } else {
                source.drop_amendments(&format!("{} is skipped", header.name), |amendment| is_in_it(&amendment.target));
            }
        }
    }

    /// Returns a module that deviates the leaves `as_text` and the nodes `configs`, if there are any. Unlike an edit of
    /// their grouping, that changes no other node.
    fn repair_text(&self) -> Option<String> {
        let as_text = self.as_text.iter().map(|path| (path, "type string".to_owned()));
        let changes: Vec<_> =
            as_text.chain(self.configs.iter().map(|(path, value)| (path, format!("config {value}")))).collect();
        let modules = changes.iter().flat_map(|(path, _)| *path).map(|step| &step.module);
        let modules = Vec::from_iter(modules.collect::<BTreeSet<_>>());
        let prefix = |module| modules.binary_search(&module).unwrap_or_default();
        let mut text =
            format!("module {0} {{ yang-version 1.1; namespace urn:{0}; prefix repairs;\n", self.repair_name);
        for &module in &modules {
            writeln!(text, "import {module} {{ prefix m{}; }}", prefix(module)).ok()?;
        }
        for (path, change) in &changes {
            let target: String = path.iter().map(|step| format!("/m{}:{}", prefix(&step.module), step.name)).collect();
            writeln!(text, "deviation {target} {{ deviate replace {{ {change}; }} }}").ok()?;
        }
        (!changes.is_empty()).then(|| text + "}")
    }
}
