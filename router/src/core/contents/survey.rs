//! Asks a cluster's nodes for their statistics, on behalf of all of a thread's clients.
//!
//! One round of questions runs at a time, and answers everyone who asked before it began. So however many clients
//! ask, a node gets one connection from the thread, and a bounded number of questions on it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::timing::RECONNECT;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::{Mutex, mpsc, oneshot};
use tracing::debug;

use super::figures::{Figures, Group};
use super::holders::Holders;
use super::inquiry;
use super::lines::{Lines, SILENCE, silent};
use crate::core::engine::Engine;
use crate::core::state::Board;
use crate::host::{Host, Moment};
use crate::link::Target;

/// Findings are given again for this long, unless a client of the router has written since.
const FRESH: Duration = Duration::from_millis(100);
/// Rounds for the same figures begin at least this far apart.
const SPACING: Duration = Duration::from_millis(25);
/// However long `--timeout` is, a round waits no longer than this. Those who ask are often checking for health.
const LONGEST_ROUND: Duration = Duration::from_secs(2);
/// A connection that has had no question for this long is closed.
const IDLE: Duration = Duration::from_secs(5);
const READ_SIZE: usize = 2 << 10;
/// About the most that one node's figures for every slab class take.
const CLASSES_SIZE: usize = 64 << 10;

pub struct Findings {
    pub figures: Figures,
    /// The nodes that should be in the figures, and how many of those are not.
    pub nodes: usize,
    pub unanswered: usize,
}

#[derive(Default)]
pub struct Survey(Mutex<State>);

#[derive(Default)]
struct State {
    /// The last for each cluster that a listener serves.
    rounds: BTreeMap<(String, Group), Round>,
    contacts: BTreeMap<(String, Option<u64>), Contact>,
}

struct Round {
    began: Moment,
    /// What [`changes`] gave then.
    changes: u64,
    findings: Rc<Findings>,
}

type Question = (Group, oneshot::Sender<Figures>);

/// The way to a task that talks to one node.
struct Contact {
    questions: mpsc::Sender<Question>,
    /// It is still waiting for an earlier answer, or has just failed, so the node is not waited for again.
    behind: Rc<Cell<bool>>,
}

/// Rises before a client hears the outcome of a write, and with each change of the map.
fn changes(board: &Board) -> u64 {
    let writes = board.total(|c| &c.stores) + board.total(|c| &c.deletes) + board.total(|c| &c.others);
    writes + board.total(|c| &c.flushes) + board.changes()
}

impl Survey {
    /// Answers within three quarters of the deadline.
    pub async fn take(&self, engine: &Rc<Engine>, cluster: &str, group: Group) -> Rc<Findings> {
        let (host, asked, changes_then) = (&engine.host, engine.host.now(), changes(&engine.board));
        let in_turn = async {
            let (mut state, key) = (self.0.lock().await, (cluster.to_owned(), group));
            if let Some(last) = state.rounds.get(&key) {
                if last.changes >= changes_then && asked < last.began + FRESH {
                    return last.findings.clone();
                }
                host.sleep_until(last.began + SPACING).await;
            }
            let (began, changes) = (host.now(), changes(&engine.board));
            let findings = Rc::new(state.ask_all(engine, cluster, group).await);
            state.rounds.insert(key, Round { began, changes, findings: findings.clone() });
            findings
        };
        host.within(engine.board.settings.deadline * 3 / 4, in_turn).await.unwrap_or_else(|| {
            let nodes = Holders::of(&engine.routes(), cluster).slots().len();
            Rc::new(Findings { figures: Figures::new(group), nodes, unanswered: nodes })
        })
    }
}

impl State {
    async fn ask_all(&mut self, engine: &Rc<Engine>, cluster: &str, group: Group) -> Findings {
        engine.catch_up();
        self.contacts.retain(|_, contact| !contact.questions.is_closed());
        let slots = Holders::of(&engine.routes(), cluster).slots();
        let mut findings = Findings { figures: Figures::new(group), nodes: slots.len(), unanswered: slots.len() };
        let mut answers = FuturesUnordered::new();
        for link in slots.into_iter().filter_map(|slot| slot.serving()).filter(|link| !link.leads_to_proxy()) {
            let key = (link.target.address.clone(), link.target.identity);
            let contact = self.contacts.entry(key).or_insert_with(|| Contact::open(engine, link.target.clone()));
            let (reply, answer) = oneshot::channel();
            if !contact.behind.replace(true) && contact.questions.try_send((group, reply)).is_ok() {
                answers.push(answer);
            }
        }
        let gather = async {
            while let Some(answer) = answers.next().await {
                if let Ok(figures) = answer {
                    findings.figures.add(figures);
                    findings.unanswered -= 1;
                }
            }
        };
        let settings = &engine.board.settings;
        engine.host.within(settings.timeout.min(settings.deadline / 4).min(LONGEST_ROUND), gather).await;
        findings
    }
}

impl Contact {
    fn open(engine: &Rc<Engine>, target: Target) -> Self {
        let ((questions, mut inbox), behind) = (mpsc::channel::<Question>(1), Rc::<Cell<bool>>::default());
        let contact = Self { questions, behind: behind.clone() };
        let (host, budget) = (engine.host.clone(), engine.budget.clone());
        engine.host.spawn(Box::pin(async move {
            let mut kept = None;
            while let Some(Some((group, reply))) = host.within(IDLE, inbox.recv()).await {
                let _hold = budget.hold(if matches!(group, Group::Items | Group::Slabs) { CLASSES_SIZE } else { 0 });
                match host.within(SILENCE, ask(&*host, &target, &mut kept, group)).await.unwrap_or(Err(silent())) {
                    // The round may have gone on without it.
                    Ok(figures) => drop(reply.send(figures)),
                    Err(error) => {
                        debug!(node = target.address, %error, "a node gave no statistics");
                        drop(reply);
                        host.sleep(RECONNECT[1]).await;
                    }
                }
                behind.set(false);
            }
        }));
        contact
    }
}

/// Leaves the connection in `kept` if it can take another question.
async fn ask(
    host: &(dyn Host + 'static),
    target: &Target,
    kept: &mut Option<Lines>,
    group: Group,
) -> io::Result<Figures> {
    loop {
        let is_new = kept.is_none();
        let mut lines = match kept.take() {
            Some(lines) => lines,
            None => Lines::new(inquiry::connect(host, target).await?.0, READ_SIZE),
        };
        match read(host, &mut lines, group).await {
            Ok(figures) => {
                *kept = Some(lines);
                return Ok(figures);
            }
            Err(error) if is_new => return Err(error),
            // The node may have restarted since the last question.
            Err(_) => {}
        }
    }
}

async fn read(host: &(dyn Host + 'static), lines: &mut Lines, group: Group) -> io::Result<Figures> {
    lines.send(group.command()).await?;
    let mut figures = Figures::new(group);
    loop {
        match lines.next(host).await? {
            b"END" => return Ok(figures),
            [b'S', b'T', b'A', b'T', b' ', figure @ ..] => figures.read(figure),
            other => return Err(io::Error::other(format!("the node answered {:?}", String::from_utf8_lossy(other)))),
        };
    }
}
