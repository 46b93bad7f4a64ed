//! Works out from the schema alone which nodes any XPath 1.0 may select, and which it reads on the way.
//!
//! It follows the expression as an evaluator would, but over schema nodes, and takes every predicate to be possibly true.

use foldhash::HashMap;

use crate::document::xpath::{Name, Token, tokenize};
use crate::schema::{Kind, ModuleId, NodeId};
use crate::selection::node_set::Algebra;

/// The most leafrefs whose paths are followed within each other.
const MAX_DEREF_DEPTH: usize = 4;

/// What an XPath touches. Each node stands for its whole subtree, and the lists are sorted.
pub(super) struct Reach {
    pub selected: Vec<NodeId>,
    /// The nodes whose values or whose presence decide the result.
    pub read: Vec<NodeId>,
    /// Whether the XPath is one path that only ever goes down, in its predicates too.
    pub only_descends: bool,
}

/// The value of an expression, as far as the schema tells.
enum Outcome {
    Nodes(Vec<NodeId>),
    Number,
    Other,
}

/// Returns what `tokens` touch, or `None` if they are no XPath or take too much work. `modules` has the module of each
/// prefix; without it, prefixes are ignored.
pub(super) fn analyse(
    algebra: &Algebra<'_>,
    tokens: &[Token<'_>],
    modules: Option<&HashMap<&str, ModuleId>>,
) -> Option<Reach> {
    let mut walker = Walker::new(algebra, tokens, modules, 0);
    let selected = match walker.expression(&[NodeId::ROOT])? {
        Outcome::Nodes(nodes) => nodes,
        _ => Vec::new(),
    };
    let reach = Reach { selected, read: sorted(walker.read), only_descends: walker.only_descends };
    (walker.tokens.is_empty() && !algebra.is_exhausted()).then_some(reach)
}

fn sorted(mut nodes: Vec<NodeId>) -> Vec<NodeId> {
    nodes.sort_unstable();
    nodes.dedup();
    nodes
}

struct Walker<'w, 'a> {
    algebra: &'w Algebra<'w>,
    modules: Option<&'w HashMap<&'w str, ModuleId>>,
    tokens: &'w [Token<'a>],
    read: Vec<NodeId>,
    only_descends: bool,
    /// Whether the predicate that is being walked calls `position()` or `last()`.
    uses_position: bool,
    predicate_depth: usize,
    deref_depth: usize,
    /// What `current()` returns.
    current: Vec<NodeId>,
}

impl<'w, 'a> Walker<'w, 'a> {
    fn new(
        algebra: &'w Algebra<'w>,
        tokens: &'w [Token<'a>],
        modules: Option<&'w HashMap<&'w str, ModuleId>>,
        deref_depth: usize,
    ) -> Self {
        Self {
            algebra,
            modules,
            tokens,
            read: Vec::new(),
            only_descends: true,
            uses_position: false,
            predicate_depth: 0,
            deref_depth,
            current: vec![NodeId::ROOT],
        }
    }

    fn take(&mut self, symbol: &str) -> bool {
        let is_next = matches!(self.tokens.first(), Some(Token::Symbol(next)) if *next == symbol);
        self.tokens = &self.tokens[usize::from(is_next)..];
        is_next
    }

    /// Notes that the values of `outcome` are used.
    fn read_values(&mut self, outcome: Outcome) {
        if let Outcome::Nodes(nodes) = outcome {
            self.read.extend(nodes);
        }
    }

    /// Notes that it matters which instances of `nodes` exist. For a list, its keys show that.
    fn read_presence(&mut self, nodes: &[NodeId]) {
        let schema = self.algebra.schema;
        for &node in nodes.iter().filter(|&&node| node != NodeId::ROOT) {
            match schema.keys(node).len() {
                0 => self.read.push(node),
                _ => self.read.extend(schema.keys(node)),
            }
        }
    }

    fn read_truth(&mut self, outcome: Outcome) {
        if let Outcome::Nodes(nodes) = outcome {
            self.read_presence(&nodes);
        }
    }

    /// Walks operands and the operators between them. An operand of `and` or `or` alone counts only as true or false.
    fn expression(&mut self, context: &[NodeId]) -> Option<Outcome> {
        let (mut operators, mut is_compared) = (Vec::new(), false);
        loop {
            let mut is_negated = false;
            while self.take("-") {
                is_negated = true;
            }
            let operand = self.union(context)?;
            let operator = match self.tokens.first() {
                Some(Token::Symbol(symbol @ ("=" | "!=" | "<" | "<=" | ">" | ">=" | "+" | "-"))) => Some(*symbol),
                Some(Token::Name(Name { prefix: None, local })) => Some(*local),
                _ => None,
            };
            if operator.is_none() && operators.is_empty() && !is_negated {
                return Some(operand);
            }
            let is_compared_next = operator.is_some_and(|operator| !matches!(operator, "and" | "or"));
            if is_compared || is_compared_next || is_negated {
                self.read_values(operand);
            } else {
                self.read_truth(operand);
            }
            let Some(operator) = operator else {
                let is_arithmetic = |operator: &&str| matches!(*operator, "+" | "-" | "*" | "div" | "mod");
                return Some(if operators.iter().all(is_arithmetic) { Outcome::Number } else { Outcome::Other });
            };
            self.tokens = &self.tokens[1..];
            operators.push(operator);
            is_compared = is_compared_next;
        }
    }

    fn union(&mut self, context: &[NodeId]) -> Option<Outcome> {
        let mut outcome = self.path(context)?;
        while self.take("|") {
            self.only_descends &= self.predicate_depth > 0;
            let (Outcome::Nodes(left), Outcome::Nodes(right)) = (outcome, self.path(context)?) else { return None };
            outcome = Outcome::Nodes(sorted([left, right].concat()));
        }
        Some(outcome)
    }

    fn path(&mut self, context: &[NodeId]) -> Option<Outcome> {
        let is_node_type =
            |name: &Name<'_>| matches!(name.local, "node" | "text" | "comment" | "processing-instruction");
        let mut nodes = match self.tokens {
            [Token::Symbol("/" | "//"), rest @ ..] => {
                self.only_descends &= self.predicate_depth == 0;
                if !matches!(rest, [Token::Name(_) | Token::Symbol("." | ".." | "@"), ..]) {
                    return self.take("/").then(|| Outcome::Nodes(vec![NodeId::ROOT]));
                }
                vec![NodeId::ROOT]
            }
            [Token::Name(name), Token::Symbol("("), ..] if is_node_type(name) => self.step(context, false)?,
            [Token::Name(_), Token::Symbol("("), ..]
            | [Token::Symbol("(" | "$USER") | Token::Literal(_) | Token::Number(_), ..] => {
                match self.primary(context)? {
                    Outcome::Nodes(nodes) => {
                        self.predicates(&nodes)?;
                        nodes
                    }
                    other => return Some(other),
                }
            }
            _ => self.step(context, false)?,
        };
        loop {
            if self.take("//") {
                nodes = self.along("descendant-or-self", &nodes)?;
            } else if !self.take("/") {
                return Some(Outcome::Nodes(nodes));
            }
            // A path that has only gone up from where it began has met nothing that might be absent.
            let is_below = !nodes.iter().all(|&node| self.has_any_within(node, context));
            nodes = self.step(&nodes, is_below)?;
        }
    }

    /// Returns whether any of the sorted `others` is `node` or lies below it.
    fn has_any_within(&self, node: NodeId, others: &[NodeId]) -> bool {
        let next = others.get(others.partition_point(|&other| other < node));
        next.is_some_and(|&other| other < self.algebra.schema.end(node))
    }

    fn primary(&mut self, context: &[NodeId]) -> Option<Outcome> {
        let function = match *self.tokens.split_off_first()? {
            Token::Number(_) => return Some(Outcome::Number),
            Token::Symbol("(") => {
                self.only_descends &= self.predicate_depth > 0;
                return self.expression(context).filter(|_| self.take(")"));
            }
            Token::Name(name) if self.take("(") => name.local,
            _ => return Some(Outcome::Other),
        };
        let mut arguments = Vec::new();
        while !self.take(")") {
            arguments.push(self.expression(context)?);
            self.take(",");
        }
        if arguments.is_empty() && matches!(function, "string" | "string-length" | "normalize-space" | "number") {
            self.read.extend(context);
        }
        self.uses_position |= matches!(function, "position" | "last");
        self.only_descends &= self.predicate_depth > 0 && !matches!(function, "current" | "deref");
        let mut referred = Vec::new();
        for argument in arguments {
            if let (Outcome::Nodes(leaves), "deref") = (&argument, function) {
                referred = self.deref(leaves)?;
            }
            match function {
                "count" | "boolean" | "not" | "name" | "local-name" | "namespace-uri" => self.read_truth(argument),
                _ => self.read_values(argument),
            }
        }
        Some(match function {
            "current" => Outcome::Nodes(self.current.clone()),
            "deref" => Outcome::Nodes(referred),
            "position" | "last" | "count" | "sum" | "number" | "string-length" | "floor" | "ceiling" | "round"
            | "enum-value" => Outcome::Number,
            _ => Outcome::Other,
        })
    }

    /// Returns the nodes that the leafrefs `leaves` refer to. An instance-identifier may refer to anything.
    fn deref(&mut self, leaves: &[NodeId]) -> Option<Vec<NodeId>> {
        let mut targets = Vec::new();
        for &leaf in leaves {
            let definition = &self.algebra.schema.node(leaf).definition;
            let Some(path) = definition.leafref_path().filter(|_| self.deref_depth < MAX_DEREF_DEPTH) else {
                let may_refer = ["leafref", "instance-identifier"].iter().any(|name| definition.types().contains(name));
                (!may_refer).then_some(())?;
                continue;
            };
            let tokens: Vec<_> = tokenize(path).ok()?.into_iter().map(|(token, _)| token).collect();
            let mut walker = Walker::new(self.algebra, &tokens, None, self.deref_depth + 1);
            walker.current = vec![leaf];
            let Outcome::Nodes(found) = walker.expression(&[leaf])? else { return None };
            self.read.extend(walker.read.iter().chain(&found));
            targets.extend(found);
        }
        Some(sorted(targets))
    }

    /// Walks one step from `context`. `is_below` says that the path went down to the context, so that a step which turns
    /// back depends on that being there.
    fn step(&mut self, context: &[NodeId], is_below: bool) -> Option<Vec<NodeId>> {
        let (axis, has_test) = match self.tokens {
            [Token::Symbol("."), ..] => ("self", false),
            [Token::Symbol(".."), ..] => ("parent", false),
            [Token::Symbol("@"), ..] => ("attribute", true),
            [Token::Name(axis), Token::Symbol("::"), ..] => (axis.local, true),
            _ => ("", true),
        };
        let length = match self.tokens {
            [_, Token::Symbol("::"), ..] => 2,
            _ => usize::from(!axis.is_empty()),
        };
        self.tokens = &self.tokens[length..];
        if !matches!(axis, "" | "child" | "self" | "descendant" | "descendant-or-self" | "attribute") {
            self.only_descends = false;
            if is_below {
                self.read_presence(context);
            }
        }
        let mut nodes = self.along(if axis.is_empty() { "child" } else { axis }, context)?;
        let schema = self.algebra.schema;
        let test = if has_test { Some(*self.tokens.split_off_first()?) } else { None };
        match test {
            None => {}
            Some(Token::Name(kind)) if self.take("(") => {
                while !self.take(")") {
                    self.tokens.split_off_first()?;
                }
                let is_leaf = |node: &NodeId| matches!(schema.node(*node).kind, Kind::Leaf | Kind::LeafList { .. });
                // A leaf stands for its text.
                let texts = context.iter().filter(|_| matches!(axis, "" | "child")).copied().filter(is_leaf);
                nodes = match kind.local {
                    "node" => sorted(nodes.into_iter().chain(texts).collect()),
                    "text" if matches!(axis, "" | "child") => texts.collect(),
                    "text" => nodes.into_iter().filter(is_leaf).collect(),
                    _ => Vec::new(),
                };
            }
            Some(Token::Name(Name { prefix, local })) => {
                let module = self.modules.zip(prefix).map(|(modules, prefix)| modules.get(prefix));
                nodes.retain(|&id| {
                    let node = schema.node(id);
                    id != NodeId::ROOT
                        && (local == "*" || *node.name == *local)
                        && module.is_none_or(|own| own == Some(&node.module))
                });
            }
            Some(_) => return None,
        }
        self.predicates(&nodes)?;
        Some(nodes)
    }

    /// Returns the nodes on `axis` from any of `context`, sorted.
    fn along(&self, axis: &str, context: &[NodeId]) -> Option<Vec<NodeId>> {
        let schema = self.algebra.schema;
        let parents =
            || sorted(context.iter().filter(|&&node| node != NodeId::ROOT).map(|&node| schema.parent(node)).collect());
        let mut nodes = Vec::new();
        match axis {
            "self" => {}
            "child" => nodes.extend(context.iter().flat_map(|&node| schema.children(node))),
            "parent" => nodes = parents(),
            "following-sibling" | "preceding-sibling" => {
                nodes.extend(parents().into_iter().flat_map(|node| schema.children(node)))
            }
            "following" | "preceding" => nodes.extend(schema.node_ids()),
            "ancestor" | "ancestor-or-self" => {
                nodes.extend(parents().into_iter().flat_map(|node| schema.lineage(node)).chain([NodeId::ROOT]))
            }
            "descendant" | "descendant-or-self" => {
                for &node in context {
                    if nodes.last().is_none_or(|&last| last < node) {
                        nodes.extend(schema.descendants(node));
                    }
                }
            }
            "attribute" | "namespace" => {}
            _ => return None,
        }
        if axis.ends_with("self") {
            nodes.extend(context);
        }
        self.algebra.spend(nodes.len() + context.len()).then(|| sorted(nodes))
    }

    fn predicates(&mut self, nodes: &[NodeId]) -> Option<()> {
        while self.take("[") {
            let outer = std::mem::take(&mut self.uses_position);
            self.predicate_depth += 1;
            let outcome = self.expression(nodes).filter(|_| self.take("]"))?;
            self.predicate_depth -= 1;
            // A position counts the instances that have nothing else of what is asked for too.
            if std::mem::replace(&mut self.uses_position, outer) || matches!(outcome, Outcome::Number) {
                self.read_presence(nodes);
            }
            self.read_truth(outcome);
        }
        Some(())
    }
}
