//! Follows transactions through the events, and gathers their keys. It does no I/O.
//!
//! A transaction reaches the log only as it commits, so its keys need not be held back until its last event, and one
//! of any size passes in batches. The exception is XA, whose changes are logged when they are prepared.

use std::collections::HashMap;

use cistern_protocol::MAX_KEY;
use tracing::warn;

use super::event::{Event, Meaning};
use super::table::{self, Table};
use super::{Bytes, Position, Quoting, statement};
use cistern_rules::Rule;

/// The most keys held for XA transactions that are undecided.
const MAX_HELD: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Invalidation {
    pub key: Vec<u8>,
    /// Delete the key only if this is its CAS value.
    pub token: Option<u64>,
}

impl Invalidation {
    pub fn of(key: Vec<u8>) -> Self {
        Self { key, token: None }
    }
}

#[derive(Default)]
pub struct Batch {
    pub keys: Vec<Invalidation>,
    /// The keys may be deleted once readers see the log up to here. It is set if there are any.
    pub horizon: Option<Position>,
    /// The same for MySQL: once they see these transactions.
    pub gtids: Vec<String>,
    /// The XA transactions among them.
    pub xids: Vec<String>,
    /// How many changes had keys that could not be worked out, and why for the first.
    pub gaps: Option<(u64, String)>,
}

pub struct Decoder {
    rules: Vec<Rule>,
    comments: bool,
    quoting: Quoting,
    /// After the last event.
    position: Position,
    /// After the last whole transaction.
    boundary: Position,
    /// Only a commit ends the current transaction.
    open: bool,
    gtid: Option<String>,
    mariadb: bool,
    /// The current transaction's tables, with `None` for one that no rule covers.
    tables: HashMap<u64, Option<Table>>,
    /// The keys of the XA transaction that is being read.
    preparing: Option<Vec<Invalidation>>,
    /// Undecided XA transactions by name, each with where it starts.
    prepared: HashMap<String, (Position, Vec<Invalidation>)>,
    held: usize,
    pub batch: Batch,
}

impl Decoder {
    pub fn new(start: Position, rules: Vec<Rule>, comments: bool, quoting: Quoting) -> Self {
        Self {
            rules,
            comments,
            quoting,
            position: start.clone(),
            boundary: start,
            open: false,
            gtid: None,
            mariadb: false,
            tables: HashMap::new(),
            preparing: None,
            prepared: HashMap::new(),
            held: 0,
            batch: Batch::default(),
        }
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    /// Where to start again, once the batch has been delivered, so as to lose nothing.
    pub fn resume_point(&self) -> Position {
        let undecided = self.prepared.values().map(|(start, _)| start);
        undecided.min_by_key(|start| start.rank()).unwrap_or(&self.boundary).clone()
    }

    /// Goes on in another file. A transaction that the last one left unfinished was rolled back.
    pub fn jump_to(&mut self, position: Position) {
        self.position = position;
        self.held -= self.preparing.take().map_or(0, |keys| keys.len());
        self.end_transaction();
    }

    pub fn feed(&mut self, event: &Event) {
        // The header has only 32 bits, and one large transaction can take a file past them.
        let step = event.end.wrapping_sub(self.position.offset as u32) as i32;
        if event.end != 0 && step > 0 {
            self.position.offset += step as u64;
        }
        if self.interpret(event).is_none() {
            self.gap(format!("an event of type {} cannot be read", event.code));
        }
    }

    fn interpret(&mut self, event: &Event) -> Option<()> {
        match event.meaning()? {
            Meaning::Rotate(next) => self.position = next,
            Meaning::Format => {
                self.jump_to(Position::clone(&self.position));
                self.position.origin = Some((event.server, event.time));
                self.boundary.origin = self.position.origin;
            }
            Meaning::Between if !self.open => self.end_transaction(),
            Meaning::Between | Meaning::Irrelevant => {}
            Meaning::Begin { gtid, open, xa } => {
                (self.gtid, self.open, self.mariadb) = (gtid, open, event.code >= 160);
                self.preparing = xa.then(Vec::new);
            }
            Meaning::Statement { schema, sql, quoting } => {
                self.statement(schema, &sql, quoting.unwrap_or(self.quoting))
            }
            Meaning::Annotation(sql) => self.read_comments(sql, self.quoting),
            Meaning::Table(_) | Meaning::Rows(_) if self.rules.is_empty() => {}
            Meaning::Table(body) => {
                let mut problems = Vec::new();
                let (id, table) = table::read(body, &self.rules, self.mariadb, &mut problems)?;
                self.tables.insert(id, table);
                problems.into_iter().for_each(|problem| self.gap(problem));
            }
            Meaning::Rows(rows) => {
                let Some(table) = self.tables.get(&rows.table)? else { return Some(()) };
                let mut keys = Vec::new();
                let complete = table.keys(&rows, |key| keys.push(Invalidation::of(key)));
                if complete == Some(false) {
                    self.gap(format!("a row of {} was logged in part: set binlog_row_image=FULL", table.name));
                }
                keys.dedup();
                keys.into_iter().for_each(|key| self.add(key));
                complete?;
            }
            Meaning::Commit => {
                self.release(None);
                self.end_transaction();
            }
            Meaning::Prepare(name) => {
                let keys = self.preparing.take().unwrap_or_default();
                self.prepared.insert(name, (self.boundary.clone(), keys));
                self.end_transaction();
            }
            Meaning::Payload(events) => {
                let mut events = Bytes(&events);
                while !events.0.is_empty() {
                    self.interpret(&Event::take(&mut events)?)?;
                }
            }
            Meaning::Incident => {
                self.gap("the database logged an incident: some changes are missing from its binlog".to_owned());
                self.end_transaction();
            }
        }
        Some(())
    }

    fn statement(&mut self, schema: &[u8], sql: &[u8], quoting: Quoting) {
        let xid = |name: &[u8]| String::from_utf8_lossy(name.trim_ascii()).to_lowercase();
        if sql == b"BEGIN" || sql.starts_with(b"XA START ") {
            self.open = true;
            self.preparing = (sql != b"BEGIN").then(Vec::new);
        } else if sql == b"COMMIT" || sql == b"ROLLBACK" {
            // A rollback is logged only if it left changes behind, in a table without transactions.
            self.open = false;
        } else if let Some(name) = sql.strip_prefix(b"XA COMMIT ") {
            self.release(Some(xid(name)));
            self.open = false;
        } else if let Some(name) = sql.strip_prefix(b"XA ROLLBACK ") {
            self.held -= self.prepared.remove(&xid(name)).map_or(0, |(_, keys)| keys.len());
            self.open = false;
        } else {
            self.read_comments(sql, quoting);
            if let Some(Rule { database, table, .. }) = statement::bypassed(sql, schema, quoting, &self.rules) {
                self.gap(format!(
                    "a statement changed {database}.{table} without logging its rows, so no rule saw them"
                ));
            }
        }
        if !self.open {
            self.end_transaction();
        }
    }

    fn read_comments(&mut self, sql: &[u8], quoting: Quoting) {
        for directive in if self.comments { statement::directives(sql, quoting) } else { Vec::new() } {
            match directive {
                Ok(invalidation) => self.add(invalidation),
                Err(problem) => self.gap(problem),
            }
        }
    }

    /// Lets go of the keys of the named XA transaction, or of one that commits without being prepared.
    fn release(&mut self, name: Option<String>) {
        let keys = match &name {
            Some(name) => self.prepared.remove(name).map(|(_, keys)| keys).or_else(|| {
                warn!(name, "an XA transaction that was prepared before this stream began has committed");
                None
            }),
            None => self.preparing.take(),
        };
        let Some(keys) = keys.filter(|keys| !keys.is_empty()) else { return };
        self.held -= keys.len();
        self.batch.xids.extend(name);
        keys.into_iter().for_each(|key| self.add(key));
    }

    fn add(&mut self, mut invalidation: Invalidation) {
        strip_routing_prefix(&mut invalidation.key);
        match &mut self.preparing {
            // No cache holds such a key.
            _ if !(1..=MAX_KEY).contains(&invalidation.key.len()) => {}
            Some(_) if self.held == MAX_HELD => {
                self.gap(format!("undecided XA transactions have over {MAX_HELD} keys"))
            }
            Some(keys) => {
                keys.push(invalidation);
                self.held += 1;
            }
            None => {
                self.batch.keys.push(invalidation);
                self.batch.horizon = Some(self.position.clone());
                if self.gtid.is_some() && self.gtid.as_ref() != self.batch.gtids.last() {
                    self.batch.gtids.extend(self.gtid.clone());
                }
            }
        }
    }

    fn gap(&mut self, cause: String) {
        self.batch.gaps.get_or_insert_with(|| (0, format!("{cause} (at {})", self.position))).0 += 1;
    }

    fn end_transaction(&mut self) {
        self.open = false;
        self.boundary = self.position.clone();
        self.tables.clear();
    }
}

/// `/region/cluster/key` is stored as `key`, and is deleted in every cluster like any other.
fn strip_routing_prefix(key: &mut Vec<u8>) {
    while let Some(path) = key.strip_prefix(b"/")
        && let [[_, ..], [_, ..], stored @ [_, ..]] = path.splitn(3, |byte| *byte == b'/').collect::<Vec<_>>()[..]
    {
        *key = stored.to_vec();
    }
}
