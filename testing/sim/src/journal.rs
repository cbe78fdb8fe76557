//! What has happened in a run: its digest, its counts, and the first promise that was broken.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::fmt::{self, Write};
use std::rc::Rc;
use std::time::Duration;

use cistern_router::testing;
use xxhash_rust::xxh3::Xxh3Default;

use crate::Outcome;
use crate::model::Sim;

const KEPT: usize = 4000;
const SHOWN: usize = 40;
const LONGEST_LINE: usize = 200;

pub struct Journal {
    sim: Rc<Sim>,
    trace: bool,
    pages: RefCell<Pages>,
}

#[derive(Default)]
struct Pages {
    digest: Xxh3Default,
    /// Each with whether it is a client's.
    recent: VecDeque<(Duration, bool, String)>,
    counts: BTreeMap<&'static str, u64>,
    failure: Option<String>,
    heading: String,
}

impl Journal {
    pub fn new(sim: Rc<Sim>, trace: bool) -> Rc<Self> {
        Rc::new(Self { sim, trace, pages: RefCell::default() })
    }

    /// What is shown first with a failure.
    pub fn set_heading(&self, heading: String) {
        self.event(format_args!("{heading}"));
        self.pages.borrow_mut().heading = heading;
    }

    pub fn event(&self, text: fmt::Arguments<'_>) {
        self.write(false, text);
    }

    /// A client's request and its answer.
    pub fn exchange(&self, text: fmt::Arguments<'_>) {
        self.write(true, text);
    }

    fn write(&self, of_client: bool, text: fmt::Arguments<'_>) {
        let (pages, now) = (&mut *self.pages.borrow_mut(), self.sim.now());
        let mut line =
            if pages.recent.len() >= KEPT { pages.recent.pop_front().unwrap_or_default().2 } else { String::new() };
        line.clear();
        line.write_fmt(text).expect("a String takes every write");
        pages.digest.update(&now.as_nanos().to_le_bytes());
        pages.digest.update(line.as_bytes());
        if self.trace {
            println!("{}", show(now, &line));
        }
        pages.recent.push_back((now, of_client, line));
    }

    pub fn count(&self, name: &'static str) {
        *self.pages.borrow_mut().counts.entry(name).or_default() += 1;
    }

    /// How often something has been counted, or a router has taken a rare branch.
    pub fn total(&self, name: &str) -> u64 {
        let counts = &mut self.pages.borrow_mut().counts;
        testing::take_reached().into_iter().for_each(|(branch, count)| *counts.entry(branch).or_default() += count);
        counts.get(name).copied().unwrap_or(0)
    }

    /// Ends the run. The history that is shown has the site's events, and the requests that name `key`.
    pub fn fail(&self, key: &str, verdict: fmt::Arguments<'_>) {
        let pages = &mut *self.pages.borrow_mut();
        if pages.failure.is_none() {
            let relevant =
                |(_, of_client, line): &&(_, bool, String)| !of_client || (!key.is_empty() && line.contains(key));
            let mut lines: Vec<_> =
                pages.recent.iter().rev().filter(relevant).take(SHOWN).map(|(at, _, line)| show(*at, line)).collect();
            lines.extend([pages.heading.clone(), format!("at {:.3?}, {verdict}", self.sim.now())]);
            lines.reverse();
            pages.failure = Some(lines.join("\n  "));
        }
    }

    pub fn has_failed(&self) -> bool {
        self.pages.borrow().failure.is_some()
    }

    pub fn outcome(&self) -> Outcome {
        self.total("");
        let Pages { digest, counts, failure, .. } = self.pages.take();
        Outcome { digest: digest.digest(), failure, counts }
    }
}

fn show(at: Duration, line: &str) -> String {
    // Large values are padded with tildes.
    let short = line.replace("\r\n", " | ").replace('~', "");
    format!("{:9.4} {short:.LONGEST_LINE$}", at.as_secs_f64())
}
