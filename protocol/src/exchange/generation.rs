//! What one host has received of one generation, and the rows that it is to pass on from that.

use bytes::Bytes;
use potluck_codec::{Buffers, Solver, mul_add};

use super::Egress;
use crate::wire::RowHeader;

/// An egress, and an index into the assignment's sends.
type Relay = (Egress, usize);

enum Received {
    Nothing,
    Rows(Solver),
    /// The only unknown, which came uncoded.
    Packet(Bytes),
}

pub(super) struct Generation {
    unknowns: Vec<u32>,
    /// Dropped when nothing needs it any more.
    received: Received,
    is_solved: bool,
    /// Rows still to send that depend on what is received.
    relays: usize,
    /// Those of them that could not be formed from the rows so far.
    waiting: Vec<Relay>,
}

impl Generation {
    pub fn new(unknowns: Vec<u32>) -> Self {
        Self {
            unknowns,
            received: Received::Nothing,
            is_solved: false,
            relays: 0,
            waiting: Vec::new(),
        }
    }

    pub fn unknowns(&self) -> &[u32] {
        &self.unknowns
    }

    pub fn is_solved(&self) -> bool {
        self.is_solved
    }

    /// The unknowns, and the rows that were heard of them if there are any.
    pub fn into_parts(self) -> (Vec<u32>, Option<Solver>) {
        match self.received {
            Received::Rows(solver) => (self.unknowns, Some(solver)),
            _ => (self.unknowns, None),
        }
    }

    pub fn is_relayed_by(&self, header: &RowHeader) -> bool {
        header.packets.iter().any(|packet| self.unknowns.binary_search(packet).is_ok())
    }

    pub fn add_relay(&mut self, egress: Egress, send: usize) {
        self.relays += 1;
        self.waiting.push((egress, send));
    }

    /// The relays to try again, now that more is known.
    pub fn take_waiting(&mut self) -> Vec<Relay> {
        std::mem::take(&mut self.waiting)
    }

    /// Adds a row from which the known packets are gone. Returns whether it told anything new.
    pub fn insert(&mut self, header: &RowHeader, payload: Vec<u8>) -> bool {
        let coefficients = self.coefficients(header);
        if let Received::Nothing = self.received {
            self.received = Received::Rows(Solver::new(coefficients.len()));
        }
        match &mut self.received {
            Received::Rows(solver) => solver.insert(&coefficients, payload),
            _ => false,
        }
    }

    /// The unknown packets, once the rows determine them.
    pub fn solve(&mut self, buffers: &mut Buffers) -> Option<Vec<Vec<u8>>> {
        let Received::Rows(solver) = &self.received else { return None };
        let packets = solver.solve(buffers)?;
        self.is_solved = true;
        self.release(buffers);
        Some(packets)
    }

    pub fn solve_plainly(&mut self, packet: Bytes, buffers: &mut Buffers) {
        (self.received, self.is_solved) = (Received::Packet(packet), true);
        self.release(buffers);
    }

    /// The part of a row that comes from packets this host does not hold, in up to `len` bytes.
    /// If that cannot be formed yet, the relay waits.
    pub fn recode(
        &mut self,
        relay: Relay,
        header: &RowHeader,
        len: usize,
        buffers: &mut Buffers,
    ) -> Option<Bytes> {
        let coefficients = self.coefficients(header);
        let part = match &self.received {
            Received::Nothing => None,
            Received::Rows(solver) => solver.recode(&coefficients, len).map(Bytes::from),
            Received::Packet(packet) if coefficients == [1] => Some(packet.clone()),
            Received::Packet(packet) => {
                let mut part = vec![0; packet.len()];
                mul_add(&mut part, coefficients[0], packet);
                Some(part.into())
            }
        };
        match part {
            Some(_) => self.relays -= 1,
            None => self.waiting.push(relay),
        }
        self.release(buffers);
        part
    }

    fn coefficients(&self, header: &RowHeader) -> Vec<u8> {
        let mut coefficients = vec![0; self.unknowns.len()];
        for (packet, weight) in header.packets.iter().zip(&header.coefficients) {
            if let Ok(column) = self.unknowns.binary_search(packet) {
                coefficients[column] ^= weight;
            }
        }
        coefficients
    }

    fn release(&mut self, buffers: &mut Buffers) {
        if self.is_solved
            && self.relays == 0
            && let Received::Rows(solver) = std::mem::replace(&mut self.received, Received::Nothing)
        {
            solver.recycle(buffers);
        }
    }
}
