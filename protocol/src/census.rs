//! Counts the items of a frame's lists before it is decoded. An empty item is two bytes on the wire
//! and up to 300 in memory, so a limit on the frame's length is not enough.

use crate::catalogue::{MAX_FETCH, MAX_RANGES};
use crate::limits::{MAX_HOSTS, MAX_ROUND_CHUNKS, MAX_ROUND_ROWS};
use crate::wire::{Malformed, require};

/// Every list of messages or strings, by the field numbers that lead to it from a `Frame`.
const LISTS: [(&[u64], usize); 11] = [
    (&[2, 2], 2 * MAX_HOSTS),        // branch.changed
    (&[3, 2], MAX_HOSTS),            // roster.changed
    (&[4, 4, 4], MAX_HOSTS),         // bulletin.verdict.incomplete
    (&[4, 6], MAX_HOSTS),            // bulletin.final_roster
    (&[5, 6, 1], MAX_ROUND_ROWS),    // order.assignment.generations
    (&[5, 6, 2], MAX_ROUND_ROWS),    // order.assignment.sends
    (&[5, 8, 1], MAX_HOSTS),         // order.overview.members
    (&[5, 11, 3], MAX_ROUND_CHUNKS), // order.outline.runs
    (&[6, 2, 1], MAX_RANGES),        // reconcile.ask.ranges
    (&[6, 3, 1], MAX_RANGES),        // reconcile.tell.summaries
    (&[6, 5, 1], MAX_FETCH),         // reconcile.records.records
];

pub(crate) fn check_lists(frame: &[u8]) -> Result<(), Malformed> {
    let fits = |&(path, mut room): &(&[u64], usize)| count(frame, path, &mut room).is_some();
    require(LISTS.iter().all(fits), "it is cut short, or one of its lists is too long")
}

/// Takes the items at `path` out of `room`. `None` if they do not fit, or this is not protobuf.
fn count(mut message: &[u8], path: &[u64], room: &mut usize) -> Option<()> {
    let Some((&field, inner)) = path.split_first() else {
        *room = room.checked_sub(1)?;
        return Some(());
    };
    while !message.is_empty() {
        let key = varint(&mut message)?;
        let len = match key & 7 {
            0 => varint(&mut message).and(Some(0))?,
            1 => 8,
            2 => usize::try_from(varint(&mut message)?).ok()?,
            5 => 4,
            _ => return None,
        };
        let value = message.split_off(..len)?;
        if key == field << 3 | 2 {
            count(value, inner, room)?;
        }
    }
    Some(())
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let last = bytes.iter().take(10).position(|&byte| byte < 0x80)?;
    let digits = bytes.split_off(..=last)?;
    Some(digits.iter().rfold(0, |value, &byte| value << 7 | u64::from(byte & 0x7f)))
}
