//! The plan in words.

use std::fmt::{self, Display, Formatter};

use super::baseline;
use crate::noise::tidy;
use crate::text::{counted, printable};
use crate::{Instance, Plan, Transmission};

/// Longer schedules are for programs to read.
const MAX_ROUNDS_SHOWN: usize = 12;

pub(super) struct Summary<'a> {
    pub plan: &'a Plan,
    pub instance: &'a Instance,
}

impl Display for Summary<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.heading(out)?;
        self.senders(out)?;
        self.rounds(out)?;
        self.figures(out)?;
        self.code(out)
    }
}

impl Summary<'_> {
    fn heading(&self, out: &mut Formatter) -> fmt::Result {
        let Instance { ids, links, holdings, .. } = self.instance;
        let links = links
            .as_ref()
            .map_or("one hop".to_owned(), |l| counted(l.pairs().count() as u64, "link"));
        write!(
            out,
            "{}, {links}, {}",
            counted(ids.len() as u64, "node"),
            counted(holdings.packets(), "packet")
        )?;
        if self.plan.split > 1 {
            write!(out, " in {} pieces each; the figures count pieces", self.plan.split)?;
        }
        writeln!(out)
    }

    fn senders(&self, out: &mut Formatter) -> fmt::Result {
        let Instance { ids, costs, holdings, .. } = self.instance;
        let loads = self.plan.loads(self.instance);
        let senders: Vec<usize> = (0..ids.len()).filter(|&node| loads[node] > 0).collect();
        let Some(width) = senders.iter().map(|&node| ids[node].chars().count().clamp(4, 40)).max()
        else {
            return writeln!(out, "\nEvery node already holds every packet.");
        };
        writeln!(out, "\n{:width$} {:>9} {:>9} {:>9}", "Node", "lacks", "sends", "cost")?;
        for &node in &senders {
            let lacks = holdings.missing()[node] * u64::from(self.plan.split);
            let (id, sends, cost) =
                (printable(&ids[node]), loads[node], tidy(costs[node] * loads[node] as f64));
            writeln!(out, "{id:width$} {lacks:>9} {sends:>9} {cost:>9}")?;
        }
        match ids.len() - senders.len() {
            0 => Ok(()),
            silent => writeln!(out, "({} only listening)", counted(silent as u64, "node")),
        }
    }

    fn rounds(&self, out: &mut Formatter) -> fmt::Result {
        if !(2..=MAX_ROUNDS_SHOWN).contains(&self.plan.rounds.len()) {
            return Ok(());
        }
        writeln!(out)?;
        for (round, senders) in self.plan.rounds.iter().enumerate() {
            let senders: Vec<String> =
                senders.iter().map(|(id, n)| format!("{} x{n}", printable(id))).collect();
            writeln!(out, "Round {round}: {}", senders.join(", "))?;
        }
        Ok(())
    }

    fn figures(&self, out: &mut Formatter) -> fmt::Result {
        let Plan { transmissions, cost, lower_bound, .. } = *self.plan;
        let (sent, rounds) = (
            counted(transmissions, "transmission"),
            counted(self.plan.rounds.len() as u64, "round"),
        );
        writeln!(out, "\nPlan:             {sent} in {rounds}, cost {}", tidy(cost))?;
        write!(out, "Lower bound:      {}", rounded(lower_bound))?;
        match 100.0 * (cost / lower_bound - 1.0) {
            _ if self.plan.optimal => writeln!(out, ", so the plan is optimal"),
            gap if gap.is_finite() => writeln!(
                out,
                ", so the plan is at most {:.2}% above the optimum",
                (gap * 100.0).ceil() / 100.0
            ),
            _ => writeln!(out, "; the search ended before it proved more"),
        }?;
        if let Some(cut_set) = self.plan.bounds.cut_set {
            writeln!(out, "Cut-set bound:    {}", rounded(cut_set))?;
        }
        let baselines = [
            ("Unicast:", baseline::unicast(self.instance)),
            ("Plain broadcast:", baseline::broadcast(self.instance)),
        ];
        for (name, count) in baselines.into_iter().filter(|&(_, count)| count > 0) {
            let count = count * u64::from(self.plan.split);
            let saving = 100.0 * (1.0 - transmissions as f64 / count as f64);
            let verb = if saving < 0.0 { "adds" } else { "saves" };
            writeln!(
                out,
                "{name:17} {}; the plan {verb} {:.1}%",
                counted(count, "transmission"),
                saving.abs()
            )?;
        }
        let unit = if self.plan.split > 1 { "piece" } else { "packet" };
        self.plan
            .key_packets
            .map_or(Ok(()), |key| writeln!(out, "Secret key:       {}", counted(key, unit)))
    }

    fn code(&self, out: &mut Formatter) -> fmt::Result {
        let Some(rows @ [_, ..]) = self.plan.code.as_deref() else { return Ok(()) };
        writeln!(out, "\nCode")?;
        for row in rows {
            writeln!(out, "  round {}: {} sends {}", row.round, printable(&row.sender), sum(row))?;
        }
        Ok(())
    }
}

/// At most two decimals, where that loses little.
fn rounded(value: f64) -> f64 {
    if value < 1.0 { tidy(value) } else { tidy((value * 100.0).round() / 100.0) }
}

fn sum(row: &Transmission) -> String {
    let term = |&(packet, coefficient): &(u32, u8)| match coefficient {
        1 => format!("p{packet}"),
        _ => format!("{coefficient}*p{packet}"),
    };
    if row.terms.is_empty() {
        "0".to_owned()
    } else {
        row.terms.iter().map(term).collect::<Vec<_>>().join(" + ")
    }
}
