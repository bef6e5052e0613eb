//! Checking a plan from anywhere against an instance.

mod code;
mod recovery;

use std::fmt;

pub use recovery::Starvation;
use serde::Deserialize;

use crate::holdings::Holdings;
use crate::json::{self, Count, Entries, Number};
use crate::noise::{exceeds, tidy};
use crate::schedule::TransmissionSchedule;
use crate::{Certificate, Error, Instance, Transmission, limits};

/// What [`verify()`] found.
#[derive(Clone, Debug, PartialEq)]
pub enum Verification {
    /// Every node can recover every packet, and whatever else could be checked holds.
    Sound(Findings),
    /// The schedule breaks one of Theorem 1's inequalities.
    Starved(Starvation),
    /// The schedule works, but a total, the certificate or the code is wrong, as described.
    Wrong(String),
}

/// Facts about a sound plan.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Findings {
    /// Counted from its rounds.
    pub transmissions: u64,
    /// Counted from its rounds.
    pub cost: f64,
    /// The bound on the cost that its certificate proves, if it has one.
    pub proven_bound: Option<f64>,
    /// Whether it has a code, which was then replayed.
    pub has_code: bool,
}

/// The fields of a plan that can be checked. Only `rounds` is required.
#[derive(Deserialize)]
struct Claims {
    rounds: Vec<Entries<Count>>,
    split: Option<Count>,
    transmissions: Option<Count>,
    cost: Option<Number>,
    lower_bound: Option<Number>,
    optimal: Option<bool>,
    certificate: Option<Certificate>,
    code: Option<Vec<Transmission>>,
}

/// Decides whether the plan in `json` achieves recovery (Theorem 1), and checks its totals,
/// certificate and code where present. An error means that the text is no plan for `instance`.
pub fn verify(instance: &Instance, json: &str) -> Result<Verification, Error> {
    let claims: Claims = json::parse(json, "the plan")?;
    let split = claims.split.map_or(1, |split| split.0);
    limits::check("pieces in a packet", split, limits::PACKETS)?;
    let holdings = instance.pieces(split as u32)?;
    let schedule = read_schedule(instance, &claims.rounds)?;
    if let Some(starvation) = recovery::find_starved(instance, &holdings, &schedule)? {
        return Ok(Verification::Starved(starvation));
    }
    if claims.code.is_some() {
        limits::check_code(&holdings)?;
    }
    let replayed = claims
        .code
        .as_ref()
        .map_or(Ok(()), |rows| code::replay(instance, split as u32, &schedule, rows));
    let findings = replayed.and_then(|()| check_figures(instance, &holdings, &schedule, &claims));
    Ok(findings.map_or_else(Verification::Wrong, Verification::Sound))
}

fn read_schedule(
    instance: &Instance,
    rounds: &[Entries<Count>],
) -> Result<TransmissionSchedule, Error> {
    let mut schedule = TransmissionSchedule::default();
    let (mut total, mut receptions) = (0, 0);
    for (round, Entries(counts)) in rounds.iter().enumerate() {
        let mut senders = Vec::new();
        for &(ref id, Count(count)) in counts {
            let sender = instance.sender(id, || format!("rounds[{round}]"))?;
            total = count.saturating_add(total);
            receptions +=
                instance.links.as_ref().map_or(1, |links| links.hearers(sender).len() as u64);
            senders.push((sender, count));
        }
        senders.sort_unstable();
        if let Some(twice) = senders.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            let id = &instance.senders.names[twice[0].0];
            let cause = format!("{id:?} is listed twice; give it one count in each round");
            return Err(Error::invalid(format!("rounds[{round}]"), cause));
        }
        senders.retain(|&(_, count)| count > 0);
        schedule.rounds.push(senders);
    }
    limits::check("transmissions", total, limits::PACKETS * limits::NODES)?;
    limits::check(
        "pairs of a sender in a round and a hearer",
        receptions,
        limits::PLAN_RECEPTIONS,
    )?;
    Ok(schedule)
}

fn check_figures(
    instance: &Instance,
    holdings: &Holdings,
    schedule: &TransmissionSchedule,
    claims: &Claims,
) -> Result<Findings, String> {
    let (transmissions, cost) = (schedule.transmissions(), schedule.cost(&instance.senders.costs));
    if let Some(Count(claimed)) = claims.transmissions.filter(|claimed| claimed.0 != transmissions)
    {
        return Err(format!("\"transmissions\" is {claimed}, but the rounds make {transmissions}"));
    }
    if let Some(Number(claimed)) = claims.cost.filter(|c| exceeds(c.0, cost) || exceeds(cost, c.0))
    {
        return Err(format!("\"cost\" is {claimed}, but the rounds cost {}", tidy(cost)));
    }
    let mut claimed_bound = claims.lower_bound.map_or(0.0, |bound| bound.0);
    if exceeds(claimed_bound, cost) {
        return Err(format!("\"lower_bound\" is {claimed_bound}, above the plan's own cost"));
    }
    if claims.optimal == Some(true) {
        claimed_bound = cost;
    }
    let proof =
        claims.certificate.as_ref().map(|certificate| certificate.check(instance, holdings));
    let proven_bound = proof.transpose().map_err(|error| error.to_string())?;
    if let Some(proven) = proven_bound.filter(|&proven| exceeds(claimed_bound, proven)) {
        let (claimed, proven) = (tidy(claimed_bound), tidy(proven));
        return Err(format!(
            "the plan says that none costs under {claimed}, but its certificate proves only {proven}"
        ));
    }
    Ok(Findings { transmissions, cost, proven_bound, has_code: claims.code.is_some() })
}

impl fmt::Display for Verification {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Sound(findings) => findings.fmt(out),
            Self::Starved(starvation) => starvation.fmt(out),
            Self::Wrong(cause) => write!(out, "the schedule achieves recovery, but {cause}"),
        }
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (transmissions, cost) = (self.transmissions, tidy(self.cost));
        writeln!(
            out,
            "Recovery:    every node learns every packet (transmissions: {transmissions}, cost: {cost})"
        )?;
        match self.proven_bound {
            Some(bound) if exceeds(cost, bound) => {
                writeln!(out, "Certificate: no plan costs under {}", tidy(bound))
            }
            Some(_) => writeln!(out, "Certificate: the plan is optimal"),
            None => {
                writeln!(out, "Certificate: none, so any bound that the plan states is unchecked")
            }
        }?;
        let code = if self.has_code {
            "every sender can form its rows, and every node decodes"
        } else {
            "none"
        };
        write!(out, "Code:        {code}")
    }
}
