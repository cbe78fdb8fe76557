//! Recovers the clients' order of the servers, for hashings that send a key to a place in the list.

use std::cmp::Reverse;

/// Where one key belongs under a hashing, and which server holds it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vote {
    pub place: usize,
    pub holder: usize,
}

pub struct Order {
    /// The server in each place. Each server is there once.
    pub servers: Vec<usize>,
    /// The places that were filled with no key to go by.
    pub unproven: Vec<usize>,
}

impl Order {
    /// The order that the votes show, if they show one.
    ///
    /// Some order fits a small sample quite well under any hashing. So an order is believed only if, learnt from half
    /// of the votes, it predicts the other half nearly as well as it fits them all.
    pub fn recover(votes: &[Vote], count: usize) -> Option<Self> {
        let [even, odd] = [0, 1].map(|start| votes.iter().copied().skip(start).step_by(2).collect::<Vec<_>>());
        let predicted = Self::fit(&even, count).hits(&odd) + Self::fit(&odd, count).hits(&even);
        let order = Self::fit(votes, count);
        (predicted * 4 >= order.hits(votes) * 3).then_some(order)
    }

    pub fn hits(&self, votes: &[Vote]) -> usize {
        votes.iter().filter(|vote| self.servers[vote.place] == vote.holder).count()
    }

    /// Pairs places with servers, the pair with the most votes first.
    fn fit(votes: &[Vote], count: usize) -> Self {
        let mut votes: Vec<Vote> = votes.iter().copied().filter(|vote| vote.holder < count).collect();
        votes.sort_unstable();
        let mut tallies: Vec<&[Vote]> = votes.chunk_by(Vote::eq).collect();
        tallies.sort_by_key(|tally| Reverse(tally.len()));
        let (mut places, mut placed) = (vec![None; count], vec![false; count]);
        for Vote { place, holder } in tallies.into_iter().map(|tally| tally[0]) {
            if places[place].is_none() && !placed[holder] {
                (places[place], placed[holder]) = (Some(holder), true);
            }
        }
        let unproven = (0..count).filter(|place| places[*place].is_none()).collect();
        let mut spare = (0..count).filter(|server| !placed[*server]);
        Self { servers: places.into_iter().filter_map(|server| server.or_else(|| spare.next())).collect(), unproven }
    }
}
