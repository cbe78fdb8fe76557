//! What a server says about itself and its log.

use std::collections::HashMap;

use super::connection::Row;
use super::{Connection, Database, Error};
use crate::binlog::{Position, Quoting};

const SYNTAX_ERROR: u16 = 1064;
const VARIABLES: &str = "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('version', 'sql_mode', 'read_only', 'log_bin', \
    'log_slave_updates', 'log_replica_updates', 'binlog_format', 'binlog_row_image', 'binlog_row_metadata', \
    'binlog_annotate_row_events', 'replicate_annotate_row_events', 'binlog_rows_query_log_events', 'gtid_mode', \
    'gtid_slave_pos')";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavor {
    MariaDb,
    MySql,
}

/// Variables by their names in lower case.
#[derive(Default)]
pub(super) struct Variables(pub HashMap<String, String>);

pub struct Server {
    pub connection: Connection,
    pub(super) variables: Variables,
}

pub(super) fn text(row: &Row, column: usize) -> String {
    row.get(column).map(|field| String::from_utf8_lossy(field).into_owned()).unwrap_or_default()
}

pub(super) fn position(file: &str, offset: &str) -> Result<Position, Error> {
    offset.parse().ok().and_then(|offset| Position::new(file, offset)).ok_or_else(|| Error::garbled("a position"))
}

impl Variables {
    pub async fn show(connection: &mut Connection, sql: &str) -> Result<Self, Error> {
        Ok(Self(connection.query(sql).await?.iter().map(|row| (text(row, 0).to_lowercase(), text(row, 1))).collect()))
    }

    /// Empty if the server has no such variable.
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn flavor(&self) -> Flavor {
        if self.get("version").contains("MariaDB") { Flavor::MariaDb } else { Flavor::MySql }
    }
}

impl Server {
    pub async fn connect(database: &Database) -> Result<Self, Error> {
        let mut server = Self { connection: database.connect().await?, variables: Variables::default() };
        server.refresh().await?;
        Ok(server)
    }

    pub(super) async fn refresh(&mut self) -> Result<(), Error> {
        self.variables = Variables::show(&mut self.connection, VARIABLES).await?;
        Ok(())
    }

    pub fn flavor(&self) -> Flavor {
        self.variables.flavor()
    }

    /// How a session quotes unless it has changed its `sql_mode`.
    pub fn quoting(&self) -> Quoting {
        let has = |mode| self.variables.get("sql_mode").split(',').any(|set| set == mode);
        Quoting { backslashes: !has("NO_BACKSLASH_ESCAPES"), ansi: has("ANSI_QUOTES") }
    }

    /// The file, the offset, and the lists of schemas that are logged and ignored.
    pub(super) async fn log_status(&mut self) -> Result<Row, Error> {
        let rows = match self.connection.query("SHOW MASTER STATUS").await {
            // MySQL 8.4 has only the new name.
            Err(Error::Server { code: SYNTAX_ERROR, .. }) => self.connection.query("SHOW BINARY LOG STATUS").await,
            other => other,
        };
        let off = || Error::Unsuitable("the database keeps no binlog: set log_bin and restart it".to_owned());
        rows?.pop().ok_or_else(off)
    }

    pub async fn end(&mut self) -> Result<Position, Error> {
        let row = self.log_status().await?;
        position(&text(&row, 0), &text(&row, 1))
    }

    /// The end of each file, oldest first.
    pub async fn files(&mut self) -> Result<Vec<Position>, Error> {
        let rows = self.connection.query("SHOW BINARY LOGS").await?;
        rows.iter().map(|row| position(&text(row, 0), &text(row, 1))).collect()
    }
}
