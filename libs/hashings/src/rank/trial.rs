//! One hashing with one way to write the list, and how it does on a sample.

use super::namings::namings;
use super::order::{Order, Vote};
use super::{Held, Seen};
use crate::label::{client_order, label};
use crate::placement::Table;
use crate::trim::Trim;
use crate::{Hashing, Placement, Server};

#[derive(Clone)]
pub struct Trial {
    hashing: Hashing,
    /// In the order that `rank` was given.
    servers: Vec<Server>,
    /// Whether the servers' order is left for the sample to show.
    reorders: bool,
}

pub struct Outcome {
    pub hashing: Hashing,
    pub servers: Vec<Server>,
    /// Answers with places in the list that `rank` was given, whatever the order of `servers`.
    pub table: Table,
    /// Its answer for each key of the sample.
    pub answers: Vec<usize>,
    pub hits: usize,
    /// Whether the names were made up, to hold the servers in a recovered order.
    invents_names: bool,
}

impl Outcome {
    /// Sorts the plainer of two outcomes first.
    pub fn intricacy(&self) -> impl Ord + use<> {
        let trimmed = match &self.hashing.trim {
            Trim::Prefix(prefix) => prefix.len(),
            _ => 0,
        };
        (trimmed, self.invents_names, self.hashing.options().len(), self.hashing.family)
    }
}

impl Trial {
    pub fn all(hashing: &Hashing, seen: &[Seen]) -> Vec<Self> {
        let family = hashing.family;
        let trial = |servers, reorders| Self { hashing: hashing.clone(), servers, reorders };
        let unweighted =
            |list: &Vec<Server>| list.iter().map(|server| Server { weight: 1, ..server.clone() }).collect();
        let mut lists = namings(hashing, seen);
        if seen.iter().any(|seen| seen.server.weight != 1) {
            let plain: Vec<_> = lists.iter().map(unweighted).collect();
            lists.retain(|_| family.has_weights());
            lists.extend(plain);
        }
        if !family.goes_by_sorted_order() {
            return lists.into_iter().map(|list| trial(list, family.goes_by_list_order())).collect();
        }
        // Names matter here only for how they sort, and most namings sort alike.
        let (mut trials, mut tried) = (Vec::new(), Vec::new());
        for list in lists {
            let labels: Vec<_> = list.iter().flat_map(|server| label(hashing, server)).collect();
            let line: Vec<_> = client_order(family, &labels).into_iter().map(|at| (at, list[at].weight)).collect();
            if !tried.contains(&line) {
                tried.push(line);
                trials.push(trial(list, false));
            }
        }
        // The clients may sort by names that nobody told us.
        let given = seen.iter().map(|seen| seen.server.clone()).collect();
        trials.push(trial(named_in_order(unweighted(&given)), true));
        trials
    }

    /// `None` if the hashing refuses this list.
    pub fn table(&self) -> Option<Table> {
        Placement::new(self.servers.clone(), &self.hashing).ok().map(|placement| placement.table)
    }

    /// How many keys it places right.
    pub fn hits(&self, table: &Table, trim: &Trim, sample: &[Held]) -> usize {
        let votes = votes(table, trim, sample);
        self.order(&votes).hits(&votes)
    }

    /// One outcome, or two if the sample leaves the order open, so that the caller sees that it does.
    pub fn outcomes(&self, trim: &Trim, sample: &[Held]) -> Vec<Outcome> {
        let Some(table) = self.table() else { return Vec::new() };
        let votes = votes(&table, trim, sample);
        let outcome = |order: &Order| {
            let invents_names = self.reorders && self.hashing.family.goes_by_sorted_order();
            let servers = order.servers.iter().map(|at| self.servers[*at].clone()).collect();
            let mut table = table.clone();
            table.renumber(&order.servers);
            Outcome {
                hashing: Hashing { trim: trim.clone(), ..self.hashing.clone() },
                servers: if invents_names { named_in_order(servers) } else { servers },
                table,
                answers: votes.iter().map(|vote| order.servers[vote.place]).collect(),
                hits: order.hits(&votes),
                invents_names,
            }
        };
        let mut order = self.order(&votes);
        let mut outcomes = vec![outcome(&order)];
        if let [first, second, ..] = order.unproven[..] {
            order.servers.swap(first, second);
            outcomes.push(outcome(&order));
        }
        outcomes
    }

    fn order(&self, votes: &[Vote]) -> Order {
        let count = self.servers.len();
        let recovered = self.reorders.then(|| Order::recover(votes, count)).flatten();
        recovered.unwrap_or_else(|| Order { servers: (0..count).collect(), unproven: Vec::new() })
    }
}

fn votes(table: &Table, trim: &Trim, sample: &[Held]) -> Vec<Vote> {
    sample.iter().map(|&(holder, key)| Vote { place: table.server_of(trim.apply(key)), holder }).collect()
}

/// Gives the servers names that twemproxy and the jump selectors both sort into the list's order.
fn named_in_order(servers: Vec<Server>) -> Vec<Server> {
    let name = |(server, number)| Server { name: Some(format!("server-{number}")), ..server };
    servers.into_iter().zip(1..).map(name).collect()
}
