//! Guesses which leaves could answer a metric, in modules that no mapping fits. The guesses are only printed for a
//! person to review; nothing here is ever served.

mod block;
mod details;
mod examples;
mod index;
mod labels;
mod parts;
mod paths;
mod print;
mod question;
mod twins;
mod units;
mod words;

use serde::Serialize;

use self::block::Block;
use self::index::Index;
use self::paths::Scorer;
pub(crate) use self::print::metric_file;
use self::question::{Question, questions};
use self::words::Vocabulary;
use super::bind::lists_down_to;
use super::file::Family;
use super::{MetricId, Source, Sources};
use crate::schema::{NodeId, Schema};

/// How many candidates are given for each series.
const CANDIDATES: usize = 3;
/// A leaf with a lower score has too little in common with the metric to be shown.
const MIN_SCORE: f32 = 0.01;
/// What is left of a score for each better candidate with the same name, so that one wrong idea does not fill the list.
const REPEAT_DISCOUNT: f32 = 0.85;

/// The candidates for one metric.
#[derive(Debug, Serialize)]
pub(crate) struct Suggestion {
    pub name: String,
    pub unit: String,
    pub meaning: String,
    /// The source that the metric already has in these modules.
    pub answered_by: Option<String>,
    /// The best of each series first, then the second best of each, and so on.
    pub candidates: Vec<Candidate>,
}

/// A leaf that may answer one series of a metric.
#[derive(Debug, Serialize)]
pub(crate) struct Candidate {
    pub path: String,
    /// From 0 to 1. It orders the candidates, and is no probability.
    pub score: f64,
    /// The metric with its constant labels, such as `interface.io{direction=receive}`.
    pub series: String,
    /// The place among the candidates of the series, from 1.
    pub rank: usize,
    pub r#type: String,
    pub units: String,
    pub keys: Vec<String>,
    /// The first sentence of the leaf's description.
    pub description: String,
    pub is_bulk: bool,
    pub source: Block,
}

/// Ranks the leaves of one schema.
pub(crate) struct Suggester<'a> {
    schema: &'a Schema,
    sources: &'a Sources,
    /// The families that the ranking learns from.
    families: Vec<&'a Family>,
    vocabulary: Vocabulary,
    index: Index,
}

impl<'a> Suggester<'a> {
    /// `sources` are those of `schema`. `is_bulk` tells whether a list has the tag `bulk`.
    pub fn new(schema: &'a Schema, sources: &'a Sources, is_bulk: impl Fn(NodeId) -> bool) -> Self {
        let mut vocabulary = Vocabulary::new();
        let index = Index::new(schema, &mut vocabulary, is_bulk);
        Self { schema, sources, families: sources.catalogue.families(None), vocabulary, index }
    }

    pub fn suggest(&mut self, id: MetricId) -> Suggestion {
        self.suggest_among(id, &|_| true)
    }

    fn suggest_among(&mut self, id: MetricId, is_wanted: &dyn Fn(NodeId) -> bool) -> Suggestion {
        let metric = self.sources.catalogue.metric(id);
        let questions = questions((id, metric), &self.families, &mut self.vocabulary);
        let mut candidates: Vec<_> = questions.iter().flat_map(|question| self.answer(question, is_wanted)).collect();
        candidates.sort_by_key(|candidate| candidate.rank);
        Suggestion {
            name: metric.name.clone(),
            unit: metric.unit.clone(),
            meaning: metric.meaning.clone(),
            answered_by: self.sources.of(id).first().map(Source::title),
            candidates,
        }
    }

    fn answer(&mut self, question: &Question, is_wanted: &dyn Fn(NodeId) -> bool) -> Vec<Candidate> {
        let schema = self.schema;
        // A leaf at the top has no list or container that could be its `each`.
        let is_wanted = |leaf| schema.parent(leaf) != NodeId::ROOT && is_wanted(leaf);
        let twins = twins::find(schema, question).into_iter().filter(|(leaf, _)| is_wanted(*leaf));
        let mut ranked: Vec<_> = twins.map(|(leaf, block)| (1.0, leaf, block)).collect();
        let scorer = Scorer::new(question, &self.vocabulary);
        for shortlisted in scorer.shortlist(&self.index, &is_wanted) {
            ranked.push((details::score(schema, shortlisted, &scorer, &mut self.vocabulary), shortlisted.0, None));
        }
        let mut candidates = Vec::new();
        for rank in 1..=CANDIDATES {
            let best = ranked.iter().enumerate().min_by(|(_, a), (_, b)| b.0.total_cmp(&a.0));
            let Some((position, _)) = best.filter(|(_, best)| best.0 >= MIN_SCORE) else { break };
            let (score, leaf, block) = ranked.remove(position);
            ranked.retain(|(_, other, _)| *other != leaf);
            for other in ranked.iter_mut().filter(|other| schema.node(other.1).name == schema.node(leaf).name) {
                other.0 *= REPEAT_DISCOUNT;
            }
            let source = block.unwrap_or_else(|| Block::guess(schema, leaf, question, &mut self.vocabulary));
            let definition = &schema.node(leaf).definition;
            let keys = lists_down_to(schema, leaf).into_iter().flat_map(|list| schema.keys(list));
            candidates.push(Candidate {
                path: schema.path(leaf),
                score: (f64::from(score) * 1000.0).round() / 1000.0,
                series: question.series(),
                rank,
                r#type: definition.types().split(' ').next().unwrap_or_default().into(),
                units: definition.units().to_string(),
                keys: keys.map(|key| schema.node(key).name.to_string()).collect(),
                description: details::first_sentence(schema.description(leaf)),
                is_bulk: self.index.entries[leaf.index() - 1].is_bulk,
                source,
            });
        }
        candidates
    }
}

#[cfg(test)]
mod tests;
