//! What every coder produces.

/// One coded transmission.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The sender can form the row from its own packets and rows of earlier rounds that list it.
    pub round: u32,
    /// The host that sends it.
    pub sender: usize,
    /// The hosts that need it, ascending. The rows that list a host are all that it needs.
    pub receivers: Vec<usize>,
    /// Packets, ascending, with their nonzero coefficients.
    pub terms: Vec<(u32, u8)>,
}
