//! A node's `holds`: packet numbers and ranges.

use std::fmt;

use serde::de::{self, DeserializeSeed, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::json::{Count, Number};

/// First and last packets of disjoint, ascending ranges.
#[derive(Default)]
pub(super) struct Holds(pub Vec<(u64, u64)>);

impl<'de> Deserialize<'de> for Holds {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut ranges = Vec::new();
        Collector { ranges: &mut ranges, is_nested: false }.deserialize(deserializer)?;
        ranges.sort();
        ranges.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Ok(Self(ranges))
    }
}

struct Collector<'a> {
    ranges: &'a mut Vec<(u64, u64)>,
    /// A list inside the list could be meant as a range or as two packets, so it is refused.
    is_nested: bool,
}

impl<'de> DeserializeSeed<'de> for Collector<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Collector<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a packet number from 0, or a range such as \"10-99\"")
    }

    fn visit_u64<E>(self, packet: u64) -> Result<(), E> {
        match self.ranges.last_mut() {
            Some((_, last)) if last.checked_add(1) == Some(packet) => *last = packet,
            _ => self.ranges.push((packet, packet)),
        }
        Ok(())
    }

    fn visit_i64<E: de::Error>(self, packet: i64) -> Result<(), E> {
        self.visit_f64(packet as f64)
    }

    fn visit_f64<E: de::Error>(self, packet: f64) -> Result<(), E> {
        let refusal = |cause| E::custom(format!("packet out of range: {cause}"));
        self.visit_u64(Count::try_from(Number(packet)).map_err(refusal)?.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => self.ranges.push((first, last)),
            (Ok(_), Ok(_)) => return Err(E::custom(format!("the range {text:?} runs backwards"))),
            _ => return Err(E::invalid_value(de::Unexpected::Str(text), &self)),
        }
        Ok(())
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        if self.is_nested { Err(E::invalid_type(de::Unexpected::Unit, &self)) } else { Ok(()) }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        if self.is_nested {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        while list.next_element_seed(Collector { ranges: self.ranges, is_nested: true })?.is_some()
        {
        }
        Ok(())
    }
}
