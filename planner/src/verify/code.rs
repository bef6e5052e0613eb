//! Replays a plan's code over GF(2^8).

use std::collections::BTreeMap;

use potluck_codec::Span;

use crate::schedule::TransmissionSchedule;
use crate::{Instance, Transmission};

/// A transmission with its names resolved.
struct Sent {
    index: usize,
    round: usize,
    sender: usize,
    /// Each term's piece, class and coefficient.
    terms: Vec<(u32, usize, u8)>,
}

/// Checks that the code matches the schedule, can be formed, and lets every node decode.
pub(super) fn replay(
    instance: &Instance,
    split: u32,
    schedule: &TransmissionSchedule,
    code: &[Transmission],
) -> Result<(), String> {
    let resolve = |(index, row): (usize, &Transmission)| {
        let sender =
            instance.sender(&row.sender, || format!("code[{index}]")).map_err(|e| e.to_string())?;
        let term = |&(piece, value): &(u32, u8)| match instance.class_of(u64::from(piece / split)) {
            Some(class) => Ok((piece, class, value)),
            None => Err(format!("code[{index}] mixes packet {piece}, which is out of range")),
        };
        let terms = row.terms.iter().map(term).collect::<Result<_, _>>()?;
        Ok(Sent { index, round: row.round as usize, sender, terms })
    };
    let mut sent = code.iter().enumerate().map(resolve).collect::<Result<Vec<Sent>, String>>()?;
    sent.sort_by_key(|row| row.round);
    check_counts(instance, schedule, &sent)?;
    (0..instance.ids.len()).try_for_each(|node| replay_at(instance, split, node, &sent))
}

fn check_counts(
    instance: &Instance,
    schedule: &TransmissionSchedule,
    sent: &[Sent],
) -> Result<(), String> {
    let mut counts: BTreeMap<(usize, usize), (u64, u64)> = BTreeMap::new();
    schedule.counts().for_each(|(round, node, n)| counts.entry((round, node)).or_default().0 = n);
    sent.iter().for_each(|row| counts.entry((row.round, row.sender)).or_default().1 += 1);
    match counts.into_iter().find(|(_, (planned, coded))| planned != coded) {
        Some(((round, sender), (planned, coded))) => Err(format!(
            "in round {round} {:?} is to send {planned}, and the code has {coded} row(s) for it",
            instance.senders.names[sender]
        )),
        None => Ok(()),
    }
}

fn replay_at(instance: &Instance, split: u32, node: usize, sent: &[Sent]) -> Result<(), String> {
    let (id, held) = (&instance.ids[node], instance.holdings.held(node));
    let missing = (instance.holdings.missing()[node] * u64::from(split)) as usize;
    let hears = |sender| {
        instance.links.as_ref().is_none_or(|l| l.speakers(node).binary_search(&sender).is_ok())
    };
    let mut columns = BTreeMap::new();
    let mut project = |row: &Sent| -> Vec<(usize, u8)> {
        let unknown = row.terms.iter().filter(|&&(_, class, _)| !held[class]);
        let column = |&(piece, _, value): &(u32, usize, u8)| {
            let next = columns.len();
            (*columns.entry(piece).or_insert(next), value)
        };
        unknown.map(column).collect()
    };
    let mut known = Span::new(missing);
    for round in sent.chunk_by(|a, b| a.round == b.round) {
        if let Some(row) = round
            .iter()
            .find(|row| instance.owner(row.sender) == node && known.insert_sparse(project(row)))
        {
            return Err(format!("{id:?} cannot form code[{}] by round {}", row.index, row.round));
        }
        for row in round.iter().filter(|row| hears(row.sender)) {
            if known.is_full() {
                return Ok(());
            }
            known.insert_sparse(project(row));
        }
    }
    if known.is_full() {
        Ok(())
    } else {
        Err(format!("{id:?} cannot decode all that it lacks from the code"))
    }
}
