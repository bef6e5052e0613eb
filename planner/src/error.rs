//! Why no plan was made.

/// A cause, in words that also give the remedy.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input is malformed or describes an impossible exchange.
    #[error("{place}: {cause}")]
    Invalid {
        /// Where in the input, such as `nodes[3].cost`.
        place: String,
        /// What is wrong there.
        cause: String,
    },
    /// The input is beyond one of the [`limits`](crate::limits).
    #[error("too many {what}: {found}, and the limit is {limit}; plan a smaller part at a time")]
    TooLarge {
        /// What was counted.
        what: &'static str,
        /// How many there are.
        found: u64,
        /// How many are allowed.
        limit: u64,
    },
    /// Some packet is more hops from some node than there are rounds.
    #[error(
        "no plan fits in {allowed} round(s): {node:?} is {needed} hops from the nearest holder of packet {packet}; allow {needed} or more"
    )]
    TooFewRounds {
        /// The rounds asked for.
        allowed: usize,
        /// The fewest rounds of any plan.
        needed: usize,
        /// A node that needs that many.
        node: String,
        /// The packet that it waits for.
        packet: u32,
    },
    /// No draw of coefficients suited every node at once.
    #[error(
        "found no code over GF(2^8) that every node can decode; the field guarantees one only \
         up to 255 nodes, so plan for fewer or leave out the code"
    )]
    NoCode,
}

impl Error {
    pub(crate) fn invalid(place: impl Into<String>, cause: impl Into<String>) -> Self {
        Self::Invalid { place: place.into(), cause: cause.into() }
    }
}
