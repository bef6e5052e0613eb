//! A plan, in the shape of its JSON.

use serde::{Deserialize, Serialize, Serializer};

use crate::{Certificate, json};

/// A schedule that brings every packet to every node, with what is proven about its cost.
///
/// With a `split` above 1, every figure counts pieces.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// How many transmissions there are in all.
    pub transmissions: u64,
    /// Their sum, weighted by the senders' costs.
    #[serde(serialize_with = "json::plain")]
    pub cost: f64,
    /// No plan within the allowed rounds costs less.
    #[serde(serialize_with = "json::plain")]
    pub lower_bound: f64,
    /// Whether the cost is proven to be the least.
    pub optimal: bool,
    /// The pieces in each packet.
    pub split: u32,
    /// For each round, the senders' ids and how many transmissions each makes. A node with several
    /// interfaces sends as `ID%INTERFACE`.
    #[serde(serialize_with = "rounds_as_maps")]
    pub rounds: Vec<Vec<(String, u64)>>,
    /// The optima of the paper's two linear programs.
    pub bounds: Bounds,
    /// On one hop, the size of the largest secret key (Theorems 6 and 7).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_packets: Option<u64>,
    /// On one hop, the proof of optimality.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certificate: Option<Certificate>,
    /// What each transmission carries, if that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<Vec<Transmission>>,
}

/// Least costs of fractional rates. One is `None` if the search ended before finding it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Bounds {
    /// When each node must hear as much as it lacks.
    pub neighbourhood: Option<f64>,
    /// When each set of nodes must.
    pub cut_set: Option<f64>,
}

/// One coded packet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transmission {
    /// Counted from 0.
    #[serde(deserialize_with = "json::narrow")]
    pub round: u32,
    /// The sender's id.
    #[serde(deserialize_with = "json::id")]
    pub sender: String,
    /// Original packets and their coefficients in GF(2^8), with polynomial 0x11D.
    #[serde(deserialize_with = "json::terms")]
    pub terms: Vec<(u32, u8)>,
}

impl Plan {
    /// The plan as one line of JSON, which [`verify`](crate::verify()) reads.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a plan has only string keys")
    }
}

fn rounds_as_maps<S: Serializer>(rounds: &[Vec<(String, u64)>], out: S) -> Result<S::Ok, S::Error> {
    /// Keeps the instance's order of nodes, which a map type would not.
    struct Round<'a>(&'a [(String, u64)]);

    impl Serialize for Round<'_> {
        fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
            out.collect_map(self.0.iter().map(|(id, count)| (id, count)))
        }
    }

    out.collect_seq(rounds.iter().map(|round| Round(round)))
}
