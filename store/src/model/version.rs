//! Version vectors of bounded size.

use std::time::Duration;

use super::encoding::{Decoded, Input, put_number, require};

/// Every run of a store is a new actor, so a vector would otherwise grow for ever.
pub const MAX_ACTORS: usize = 1024;
/// Release 1 reads no higher counter, so one is passed only where nothing else would supersede.
const USUAL_LIMIT: u64 = 1 << 62;
const MAX_COUNTER: u64 = 1 << 63;

pub type Actor = [u8; 8];

/// A counter for every actor. Those that are not listed stand at `floor`.
///
/// The derived order only breaks ties; causality is [`Version::covers`].
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    floor: u64,
    /// Sorted by actor, and all above the floor.
    counters: Vec<(Actor, u64)>,
}

impl Version {
    pub fn first(actor: Actor) -> Self {
        Self { floor: 0, counters: vec![(actor, 1)] }
    }

    pub fn counter(&self, actor: Actor) -> u64 {
        let found = self.counters.binary_search_by_key(&actor, |&(actor, _)| actor);
        found.map_or(self.floor, |index| self.counters[index].1)
    }

    pub fn lists(&self, actor: Actor) -> bool {
        self.counter(actor) > self.floor
    }

    pub fn actors_latest_first(&self) -> Vec<Actor> {
        let mut counters = self.counters.clone();
        counters.sort_by_key(|&(_, counter)| std::cmp::Reverse(counter));
        counters.into_iter().map(|(actor, _)| actor).collect()
    }

    pub fn highest(&self) -> u64 {
        self.counters.iter().map(|&(_, counter)| counter).fold(self.floor, u64::max)
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// Whether `actor` made this version, and not just one before it.
    pub fn is_made_by(&self, actor: Actor) -> bool {
        self.highest() > self.floor && self.counter(actor) == self.highest()
    }

    /// The actors that have made versions which `earlier` has not seen, first-seen ones aside.
    pub fn editors_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a Actor> {
        let is_later = |(actor, counter): &&(Actor, u64)| *counter > earlier.counter(*actor).max(1);
        self.counters.iter().filter(is_later).map(|(actor, _)| actor)
    }

    /// Whether a peer's version may be accepted, at this time since 1970.
    ///
    /// Nothing could supersede a version that stands at a fixed limit. This limit rises by one each
    /// microsecond, which is faster than anyone edits.
    pub fn leaves_room(&self, now: Duration) -> bool {
        u128::from(self.highest()) <= u128::from(USUAL_LIMIT) + now.as_micros()
    }

    /// A new version by `actor` that covers all of `seen`, and that none of `known` covers.
    pub fn next(seen: &[&Self], known: &[&Self], actor: Actor) -> Self {
        let most =
            |of: &dyn Fn(&Self) -> u64| known.iter().map(|known| of(known)).max().unwrap_or(0);
        // Counting on from the highest keeps the oldest actors lowest, for the floor to drop first.
        let counter = match most(&Self::highest) {
            highest @ ..USUAL_LIMIT => highest,
            _ => most(&|known| known.counter(actor)),
        };
        Self::after(seen.iter().copied(), actor, counter + 1)
    }

    /// The actors that stand at 1, as those do that saw the path first.
    pub fn origins(&self) -> impl Iterator<Item = &(Actor, u64)> {
        self.counters.iter().filter(|(_, counter)| *counter == 1)
    }

    pub fn without_origins(mut self) -> Self {
        self.counters.retain(|(_, counter)| *counter != 1);
        self
    }

    /// Undoes [`without_origins`](Self::without_origins), given a version with the same origins.
    pub fn with_origins_of(mut self, other: &Self) -> Self {
        self.counters.extend(other.origins());
        self.counters.sort_unstable();
        self
    }

    /// Whether this version has seen all that `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        self.floor >= other.floor
            && other.counters.iter().all(|&(actor, counter)| self.counter(actor) >= counter)
    }

    /// The least version that covers all of `seen` and has `actor` at `counter`.
    pub fn after<'a>(seen: impl Iterator<Item = &'a Self>, actor: Actor, counter: u64) -> Self {
        let mut next = Self { floor: 0, counters: vec![(actor, counter.min(MAX_COUNTER))] };
        for version in seen {
            next.floor = next.floor.max(version.floor);
            next.counters.extend(&version.counters);
        }
        next.counters.sort_unstable_by_key(|&(actor, counter)| (actor, std::cmp::Reverse(counter)));
        next.counters.dedup_by_key(|&mut (actor, _)| actor);
        if next.counters.len() > MAX_ACTORS {
            let mut counters: Vec<u64> =
                next.counters.iter().map(|&(_, counter)| counter).collect();
            counters.sort_unstable();
            next.floor = next.floor.max(counters[counters.len() - MAX_ACTORS - 1]);
        }
        next.counters.retain(|&(_, counter)| counter > next.floor);
        next
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.floor);
        put_number(out, self.counters.len() as u64);
        for (actor, counter) in &self.counters {
            out.extend_from_slice(actor);
            put_number(out, *counter);
        }
    }

    pub fn decode(input: &mut Input) -> Decoded<Self> {
        let floor = input.at_most(MAX_COUNTER)?;
        let counters: Vec<(Actor, u64)> =
            input.list(MAX_ACTORS, |input| Ok((input.array()?, input.at_most(MAX_COUNTER)?)))?;
        let tidy = counters.is_sorted_by(|a, b| a.0 < b.0)
            && counters.iter().all(|&(_, counter)| counter > floor);
        require(tidy, "its version is out of order")?;
        Ok(Self { floor, counters })
    }
}
