//! Turns real messages into hostile ones. It knows protobuf's encoding but not the schema, so
//! most results still decode, and reach the checks behind the decoder.

use prost::encoding::{decode_varint, encode_varint};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use crate::world::Random;

#[derive(Clone)]
enum Value {
    Number(u64),
    Fixed(Vec<u8>),
    Delimited(Vec<u8>),
}

/// Each with its key, which is the field's number and its wire type.
type Fields = Vec<(u64, Value)>;

fn parse(mut bytes: &[u8]) -> Option<Fields> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let key = decode_varint(&mut bytes).ok().filter(|key| (8..256).contains(key))?;
        let value = match key & 7 {
            0 => Value::Number(decode_varint(&mut bytes).ok()?),
            1 => Value::Fixed(bytes.split_off(..8)?.to_vec()),
            2 => {
                let len = decode_varint(&mut bytes).ok()? as usize;
                Value::Delimited(bytes.split_off(..len)?.to_vec())
            }
            _ => return None,
        };
        fields.push((key, value));
    }
    Some(fields)
}

fn encode(fields: Fields) -> Vec<u8> {
    let mut out = Vec::new();
    for (key, value) in fields {
        encode_varint(key, &mut out);
        match value {
            Value::Number(number) => encode_varint(number, &mut out),
            Value::Fixed(bytes) => out.extend(bytes),
            Value::Delimited(bytes) => out.extend(delimited(&bytes)),
        }
    }
    out
}

fn delimited(bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    encode_varint(bytes.len() as u64, &mut out);
    [&out, bytes].concat()
}

/// Wraps `bytes` in one message for each field number of `path`, outermost first.
pub fn nest(path: &[u64], bytes: Vec<u8>) -> Vec<u8> {
    path.iter().rfold(bytes, |bytes, field| encode(vec![(field << 3 | 2, Value::Delimited(bytes))]))
}

fn awkward(near: u64, random: &mut Random) -> u64 {
    let edge = 1u64.unbounded_shl(*[0, 4, 8, 10, 16, 18, 31, 32, 63, 64].choose(random).unwrap());
    let base = *[near, near, edge, edge, edge, random.random()].choose(random).unwrap();
    base.wrapping_add_signed(random.random_range(-1..=1))
}

pub fn random_bytes(random: &mut Random) -> Vec<u8> {
    let mut bytes = vec![0; random.random_range(0..64)];
    random.fill_bytes(&mut bytes);
    bytes
}

fn scramble(bytes: &[u8], random: &mut Random) -> Vec<u8> {
    let (mut bytes, at) = (bytes.to_vec(), random.random_range(0..=bytes.len()));
    match random.random_range(0..6) {
        0 => bytes.truncate(at),
        1 => bytes.extend_from_within(..at),
        2 => bytes[at..].fill(0xff),
        // In a packed list, this replaces or adds a number.
        3 | 4 => {
            let (mut number, end) = (Vec::new(), bytes.len().min(at + random.random_range(0..2)));
            encode_varint(awkward(0, random), &mut number);
            bytes.splice(at..end, number);
        }
        _ => bytes.get_mut(at).into_iter().for_each(|b| *b ^= 1 << random.random_range(0..8)),
    }
    bytes
}

/// Changes, drops, repeats or adds one field at any depth.
pub fn mutate(message: &[u8], random: &mut Random) -> Vec<u8> {
    let Some(mut fields) = parse(message).filter(|f| !f.is_empty() && random.random_ratio(19, 20))
    else {
        return scramble(message, random);
    };
    let at = random.random_range(0..fields.len());
    match (random.random_range(0..16), &mut fields[at].1) {
        (0, _) => drop(fields.remove(at)),
        (1, _) => {
            let copies = [1, 1, 8, 600].choose(random).unwrap();
            fields.extend(vec![fields[at].clone(); (100_000 / message.len()).min(*copies)]);
        }
        (2, _) => fields.push((random.random_range(1..24) << 3, Value::Number(awkward(1, random)))),
        (3, _) => fields[at].0 = random.random_range(1..12) << 3 | fields[at].0 & 7,
        (_, Value::Number(number)) => *number = awkward(*number, random),
        (_, Value::Fixed(bytes)) => {
            let near = u64::from_le_bytes(*bytes.first_chunk().unwrap());
            *bytes = awkward(near, random).to_le_bytes().into();
        }
        (_, Value::Delimited(bytes)) => *bytes = mutate(bytes, random),
    }
    encode(fields)
}

/// A row is a delimited header and then its payload.
pub fn mutate_row(row: &[u8], random: &mut Random) -> Vec<u8> {
    let mut rest = row;
    let parts = decode_varint(&mut rest).ok().and_then(|len| rest.split_at_checked(len as usize));
    match parts.filter(|_| random.random_ratio(3, 4)) {
        Some((header, payload)) => [&delimited(&mutate(header, random)), payload].concat(),
        None => scramble(row, random),
    }
}
