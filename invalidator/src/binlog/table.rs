//! Table maps. Each names its columns as they were at that moment, so a schema change needs no tracking.

use super::Bytes;
use super::column::{Column, Kind};
use cistern_rules::{Format, Part, Rule};

const BINARY_CHARSET: usize = 63;

pub enum Piece {
    Text(String),
    Column(usize, Format),
}

/// A table that some rule covers.
pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    pub templates: Vec<Vec<Piece>>,
}

/// Reads a table map, and binds the rules that cover the table. What cannot be bound is added to `problems`.
pub fn read(body: &[u8], rules: &[Rule], mariadb: bool, problems: &mut Vec<String>) -> Option<(u64, Option<Table>)> {
    let mut body = Bytes(body);
    let (id, _flags) = (body.number(6)?, body.take(2)?);
    let (database, _, table, _) = (body.prefixed(1)?, body.take(1)?, body.prefixed(1)?, body.take(1)?);
    let rules: Vec<_> = rules.iter().filter(|rule| rule.covers(database, table)).collect();
    let Some(first) = rules.first() else { return Some((id, None)) };
    let name = format!("{}.{}", first.database, first.table);

    let (types, mut metadata) = (body.counted()?, Bytes(body.counted()?));
    let mut columns = types.iter().map(|code| Column::new(*code, &mut metadata)).collect::<Option<Vec<_>>>()?;
    let _nullable = body.take(columns.len().div_ceil(8))?;
    while let Some(field) = body.number(1) {
        describe(field, Bytes(body.counted()?), &mut columns, mariadb)?;
    }
    if columns.iter().all(|column| column.name.is_empty()) {
        problems.push(format!("{name} was logged without column names: set binlog_row_metadata=FULL"));
        return Some((id, None));
    }
    let mut templates = Vec::new();
    for template in rules.iter().flat_map(|rule| &rule.templates) {
        match template.iter().map(|part| bind(part, &columns)).collect() {
            Ok(pieces) => templates.push(pieces),
            Err(cause) => problems.push(format!("a rule for {name} cannot be applied: {cause}")),
        }
    }
    Some((id, Some(Table { name, columns, templates })))
}

fn bind(part: &Part, columns: &[Column]) -> Result<Piece, String> {
    let (name, format) = match part {
        Part::Text(text) => return Ok(Piece::Text(text.clone())),
        Part::Column(name, format) => (name, *format),
    };
    let index = columns.iter().position(|column| column.name.eq_ignore_ascii_case(name));
    let index = index.ok_or_else(|| format!("it has no column {name}"))?;
    columns[index].objection(format).map_or(Ok(Piece::Column(index, format)), |why| Err(format!("{name} {why}")))
}

/// Applies one field of optional metadata. Each lists only the columns that it can apply to.
fn describe(field: u64, mut data: Bytes<'_>, columns: &mut [Column], mariadb: bool) -> Option<()> {
    let is_number = |kind| matches!(kind, Kind::Integer | Kind::Year | Kind::Decimal { .. } | Kind::Float);
    let is_string =
        |kind| matches!(kind, Kind::Padded(_) | Kind::Text | Kind::Opaque) || (mariadb && kind == Kind::Geometry);
    let columns = columns.iter_mut();
    match field {
        1 => {
            for (index, column) in columns.filter(|column| is_number(column.kind)).enumerate() {
                column.unsigned = data.0.get(index / 8)? & 0x80 >> (index % 8) != 0;
            }
        }
        // The usual character set, and then the exceptions.
        2 => {
            let (usual, mut strings) =
                (data.packed()?, Vec::from_iter(columns.filter(|column| is_string(column.kind))));
            strings.iter_mut().for_each(|column| column.binary = usual == BINARY_CHARSET);
            while let Some((index, charset)) = data.packed().zip(data.packed()) {
                strings.get_mut(index).into_iter().for_each(|column| column.binary = charset == BINARY_CHARSET);
            }
        }
        3 => {
            let strings = columns.filter(|column| is_string(column.kind));
            strings.for_each(|column| column.binary = data.packed() == Some(BINARY_CHARSET));
        }
        4 => {
            for column in columns {
                column.name = String::from_utf8_lossy(data.counted()?).into_owned();
            }
        }
        6 => {
            for column in columns.filter(|column| column.kind == Kind::Enum) {
                column.choices = (0..data.packed()?).map(|_| data.counted().map(Vec::from)).collect::<Option<_>>()?;
            }
        }
        _ => {}
    }
    Some(())
}
