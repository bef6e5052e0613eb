//! Sparse codes for many hops, after Jaggi and others' construction for multicast.
//!
//! Each packet that a sink lacks travels to it as a token along a route of the sink's flow. A row
//! mixes just what its tokens carry, and they carry the row from then on. Its coefficients are
//! drawn until the tokens of each of its sinks are still independent, so in the end all decode.

use std::collections::BTreeMap;

use potluck_codec::{Span, inv, mul, mul_add};
use rand::{Rng, RngExt};

use super::Mesh;
use crate::effort::Effort;
use crate::flow::Flows;
use crate::row::Row;
use crate::schedule::TransmissionSchedule;
use crate::{Error, limits};

/// A draw fails for one sink in 256, so this many serve a row with a couple of thousand sinks.
const MAX_DRAWS: usize = 20_000;

type Terms = Vec<(u32, u8)>;

/// What a token carries. Packets are numbered consecutively through the classes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Content {
    Packet(u32),
    Row(usize),
}

#[derive(Clone, Copy)]
struct Token {
    sink: usize,
    index: usize,
}

struct Sink {
    /// The packets that it lacks, ascending.
    unknowns: Vec<u32>,
    /// For each token. At the start, token `i` carries unknown `i`.
    content: Vec<Content>,
    /// A square matrix: each unknown as a combination of the content, up to packets that it holds.
    coordinates: Vec<u8>,
}

impl Sink {
    fn new(unknowns: Vec<u32>) -> Self {
        let mut coordinates = vec![0; unknowns.len() * unknowns.len()];
        coordinates.iter_mut().step_by(unknowns.len() + 1).for_each(|entry| *entry = 1);
        Self {
            content: unknowns.iter().copied().map(Content::Packet).collect(),
            unknowns,
            coordinates,
        }
    }

    fn project(&self, terms: &[(u32, u8)]) -> impl Iterator<Item = (usize, u8)> {
        terms
            .iter()
            .filter_map(|(packet, value)| Some((self.unknowns.binary_search(packet).ok()?, *value)))
    }

    /// How much of the token's content is in `terms`. They can replace it unless that is zero.
    fn share(&self, token: usize, terms: &[(u32, u8)]) -> u8 {
        let part =
            |(unknown, value)| mul(value, self.coordinates[unknown * self.unknowns.len() + token]);
        self.project(terms).map(part).fold(0, |sum, part| sum ^ part)
    }

    fn replace(&mut self, token: usize, terms: &[(u32, u8)]) {
        let width = self.unknowns.len();
        let mut change = vec![0; width];
        for (unknown, value) in self.project(terms) {
            mul_add(&mut change, value, &self.coordinates[unknown * width..]);
        }
        let inverse = inv(change[token]);
        change[token] ^= 1;
        for row in self.coordinates.chunks_mut(width).filter(|row| row[token] != 0) {
            mul_add(row, mul(row[token], inverse), &change);
        }
    }
}

/// One row for each transmission of a feasible schedule. A row that nobody needs has no receivers.
///
/// Rows grow denser along circular routes, so it gives up beyond `max_terms` in all.
pub(crate) fn code(
    mesh: Mesh,
    schedule: &TransmissionSchedule,
    max_terms: u64,
    rng: &mut impl Rng,
) -> Result<Vec<Row>, Error> {
    let (sinks, tokens_by_slot) = route_tokens(mesh, schedule);
    let mut coder =
        Coder { sinks, rows: Vec::new(), used: vec![Vec::new(); mesh.holdings.nodes()] };
    let mut terms = 0;
    for ((round, sender, count), tokens) in schedule.counts().zip(tokens_by_slot) {
        for tokens in coder.assign_to_rows(&tokens, count as usize) {
            let row = coder.row(round as u32, (sender, mesh.links.owner(sender)), &tokens, rng)?;
            terms += row.terms.len() as u64;
            limits::check("terms in the code", terms, max_terms)?;
            coder.rows.push(row);
        }
    }
    Ok(coder.finish())
}

/// The sinks, and for each slot the tokens that pass through it, by ascending sink.
fn route_tokens(mesh: Mesh, schedule: &TransmissionSchedule) -> (Vec<Sink>, Vec<Vec<Token>>) {
    let effort = Effort::default();
    let mut flows = Flows::timed(mesh.holdings, mesh.links, schedule, &effort);
    let mut tokens_by_slot = vec![Vec::new(); flows.slots().len()];
    let sizes = mesh.holdings.sizes();
    let starts: Vec<u32> = sizes
        .iter()
        .scan(0, |next, &size| Some(std::mem::replace(next, *next + size as u32)))
        .collect();
    let mut sinks = Vec::new();
    for sink in 0..mesh.holdings.nodes() {
        let mut routes = flows.routes(sink);
        // In the same order for every sink, so that tokens which meet often carry the same.
        routes.sort_by(|a, b| (a.class, &a.slots).cmp(&(b.class, &b.slots)));
        let mut unknowns = Vec::new();
        for routes in routes.chunk_by(|a, b| a.class == b.class) {
            let tokens =
                routes.iter().flat_map(|route| std::iter::repeat_n(route, route.amount as usize));
            for (route, packet) in tokens.zip(starts[routes[0].class]..) {
                let token = Token { sink, index: unknowns.len() };
                route.slots.iter().for_each(|&slot| tokens_by_slot[slot].push(token));
                unknowns.push(packet);
            }
        }
        sinks.push(Sink::new(unknowns));
    }
    (sinks, tokens_by_slot)
}

struct Coder {
    sinks: Vec<Sink>,
    rows: Vec<Row>,
    /// For each node, the rows that it has mixed into its own.
    used: Vec<Vec<usize>>,
}

impl Coder {
    fn content(&self, token: Token) -> Content {
        self.sinks[token.sink].content[token.index]
    }

    /// Deals a slot's tokens to its rows, one for each sink at most, with equal content together.
    fn assign_to_rows(&self, tokens: &[Token], count: usize) -> Vec<Vec<Token>> {
        let mut rows: Vec<Vec<Token>> = vec![Vec::new(); count];
        let mut rows_by_content: BTreeMap<Content, Vec<usize>> = BTreeMap::new();
        // New content goes to the rows in turn, which keeps them equally sparse.
        let mut turns = (0..count).cycle();
        for tokens in tokens.chunk_by(|a, b| a.sink == b.sink) {
            let is_free = |row: &[Token]| row.last().is_none_or(|last| last.sink != tokens[0].sink);
            let mut unassigned = Vec::new();
            for &token in tokens {
                let mut carrying = rows_by_content.get(&self.content(token)).into_iter().flatten();
                match carrying.find(|&&row| is_free(&rows[row])) {
                    Some(&row) => rows[row].push(token),
                    None => unassigned.push(token),
                }
            }
            for token in unassigned {
                let row = turns.find(|&row| is_free(&rows[row])).expect("a flow fits its slots");
                rows_by_content.entry(self.content(token)).or_default().push(row);
                rows[row].push(token);
            }
        }
        rows
    }

    fn row(
        &mut self,
        round: u32,
        (sender, node): (usize, usize),
        tokens: &[Token],
        rng: &mut impl Rng,
    ) -> Result<Row, Error> {
        let mut inputs: Vec<Content> = tokens.iter().map(|&token| self.content(token)).collect();
        inputs.sort_unstable();
        inputs.dedup();
        let mut terms = self.mix(&inputs, rng);
        // Passing one input on unchanged leaves every sink as it was.
        if inputs.len() > 1 {
            let mut draws = 0..MAX_DRAWS;
            while tokens.iter().any(|token| self.sinks[token.sink].share(token.index, &terms) == 0)
            {
                draws.next().ok_or(Error::NoCode)?;
                terms = self.mix(&inputs, rng);
            }
            tokens.iter().for_each(|token| self.sinks[token.sink].replace(token.index, &terms));
        }
        for token in tokens {
            self.sinks[token.sink].content[token.index] = Content::Row(self.rows.len());
        }
        self.used[node].extend(rows_among(&inputs));
        Ok(Row { round, sender, receivers: Vec::new(), terms })
    }

    /// The first input plus random multiples of the others.
    fn mix(&self, inputs: &[Content], rng: &mut impl Rng) -> Terms {
        let mut terms = Terms::new();
        for (index, &input) in inputs.iter().enumerate() {
            let weight = if index == 0 { 1 } else { rng.random_range(1..=255) };
            match input {
                Content::Packet(packet) => terms.push((packet, weight)),
                Content::Row(row) => {
                    terms.extend(self.rows[row].terms.iter().map(|&(p, v)| (p, mul(v, weight))))
                }
            }
        }
        terms.sort_by_key(|term| term.0);
        let sum = |same: &[(u32, u8)]| (same[0].0, same.iter().fold(0, |sum, term| sum ^ term.1));
        terms.chunk_by(|a, b| a.0 == b.0).map(sum).filter(|term| term.1 != 0).collect()
    }

    /// Lists each node on the rows that it relays or decodes from, unless earlier ones imply them.
    fn finish(mut self) -> Vec<Row> {
        for (node, (sink, mut heard)) in self.sinks.iter().zip(self.used).enumerate() {
            heard.extend(rows_among(&sink.content));
            heard.sort_unstable();
            heard.dedup();
            let mut basis = Span::new(sink.unknowns.len());
            for row in heard {
                if !basis.is_full() && basis.insert_sparse(sink.project(&self.rows[row].terms)) {
                    self.rows[row].receivers.push(node);
                }
            }
            assert!(basis.is_full(), "every row kept the tokens independent");
        }
        self.rows
    }
}

fn rows_among(content: &[Content]) -> impl Iterator<Item = usize> {
    content.iter().filter_map(|content| match content {
        Content::Row(row) => Some(*row),
        Content::Packet(_) => None,
    })
}
