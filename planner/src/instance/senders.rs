//! The names by which plans know the interfaces of nodes.

use std::collections::HashMap;

use crate::Error;
use crate::topology::{End, Links};

/// Numbers each node's interfaces in the order in which links name them.
pub(super) struct Interfaces<'a> {
    names: Vec<Vec<&'a str>>,
    numbers: HashMap<(usize, &'a str), usize>,
}

impl<'a> Interfaces<'a> {
    pub fn new(nodes: usize) -> Self {
        Self { names: vec![Vec::new(); nodes], numbers: HashMap::new() }
    }

    /// An end that names no interface has the empty name.
    pub fn end(&mut self, node: usize, name: &'a str) -> End {
        let names = &mut self.names[node];
        let number = self.numbers.entry((node, name)).or_insert_with(|| {
            names.push(name);
            names.len() - 1
        });
        (node, *number)
    }

    pub fn count(&self) -> u64 {
        self.names.iter().map(|names| names.len().max(1) as u64).sum()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Senders {
    /// A node's id, or `ID%INTERFACE` if it has several interfaces.
    pub names: Vec<String>,
    pub costs: Vec<f64>,
    index: HashMap<String, usize>,
}

impl Senders {
    pub(super) fn of_nodes(ids: &[String], costs: &[f64]) -> Self {
        Self {
            names: ids.to_vec(),
            costs: costs.to_vec(),
            index: ids.iter().cloned().zip(0..).collect(),
        }
    }

    pub(super) fn of_interfaces(
        ids: &[String],
        costs: &[f64],
        links: &Links,
        interfaces: &Interfaces,
    ) -> Result<Self, Error> {
        let name = |&(node, number): &End| match &interfaces.names[node][..] {
            names @ [_, _, ..] if !names[number].is_empty() => {
                format!("{}%{}", ids[node], names[number])
            }
            _ => ids[node].clone(),
        };
        let names: Vec<String> = links.ends().iter().map(name).collect();
        let senders = Self::of_nodes(&names, &links.sender_costs(costs));
        match (0..).zip(&names).find(|(sender, name)| senders.find(name) != Some(*sender)) {
            Some((_, name)) => Err(Error::invalid(
                "links",
                format!("{name:?} would name two senders; rename a node or an interface"),
            )),
            None => Ok(senders),
        }
    }

    pub(super) fn find(&self, name: &str) -> Option<usize> {
        self.index.get(name).copied()
    }
}
