//! `plan` and `verify`, against brute force and a direct listing of the paper's inequalities.

mod input;
mod interfaces;
mod many_hops;
mod one_hop;
mod oracle;
mod reports;
mod verifying;
