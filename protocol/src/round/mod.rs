//! Rounds: the leader calls for wants, offers their union, hears who holds what, plans, and gives
//! each host its part. Whatever goes wrong, the next round starts from what hosts have verified.

mod follower;
mod leader;
mod verdict;
mod wants;

pub(crate) use follower::{Follower, Output as FollowerOutput};
pub(crate) use leader::{Leader, Output as LeaderOutput};
pub(crate) use verdict::{all_reach_leader, common_catalogue, count_hosts};
