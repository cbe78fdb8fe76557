//! Applies a table's rules to each image of each row in an event.

use super::Bytes;
use super::column::Kind;
use super::event::{Change, Rows, inflate};
use super::table::{Piece, Table};

#[derive(Clone, Copy)]
enum Cell<'a> {
    /// The image leaves the column out.
    Absent,
    Null,
    Value(&'a [u8]),
}

fn bit(bitmap: &[u8], index: usize) -> bool {
    bitmap.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 != 0)
}

impl Table {
    /// Returns whether every column that the rules need was there, or `None` if the event is malformed.
    pub fn keys(&self, rows: &Rows<'_>, mut found: impl FnMut(Vec<u8>)) -> Option<bool> {
        let mut data = Bytes(rows.data);
        let width = data.packed().filter(|count| *count == self.columns.len())?.div_ceil(8);
        let before = data.take(width)?;
        let after = if rows.change == Change::Single { None } else { Some(data.take(width)?) };
        let inflated = if rows.compressed { Some(inflate(data.0)?) } else { None };
        let mut data = Bytes(inflated.as_deref().unwrap_or(data.0));

        let (mut cells, mut complete) = (vec![Cell::Absent; self.columns.len()], true);
        while let left @ 1.. = data.0.len() {
            cells.fill(Cell::Absent);
            self.read_image(before, &mut data, &mut cells)?;
            complete &= self.apply(&cells, &mut found)?;
            if let Some(after) = after {
                if rows.change == Change::PartialUpdate && data.packed()? & 1 != 0 {
                    data.take(self.columns.iter().filter(|column| column.kind == Kind::Json).count().div_ceil(8))?;
                }
                // A column that the second image leaves out has not changed.
                self.read_image(after, &mut data, &mut cells)?;
                complete &= self.apply(&cells, &mut found)?;
            }
            if data.0.len() == left {
                return None;
            }
        }
        Some(complete)
    }

    fn read_image<'a>(&self, present: &[u8], data: &mut Bytes<'a>, cells: &mut [Cell<'a>]) -> Option<()> {
        let indexes = (0..self.columns.len()).filter(|index| bit(present, *index));
        let nulls = data.take(indexes.clone().count().div_ceil(8))?;
        for (place, index) in indexes.enumerate() {
            cells[index] =
                if bit(nulls, place) { Cell::Null } else { Cell::Value(self.columns[index].take_value(data)?) };
        }
        Some(())
    }

    fn apply(&self, cells: &[Cell<'_>], found: &mut impl FnMut(Vec<u8>)) -> Option<bool> {
        let mut complete = true;
        'templates: for template in &self.templates {
            let mut key = Vec::new();
            for piece in template {
                match piece {
                    Piece::Text(text) => key.extend_from_slice(text.as_bytes()),
                    Piece::Column(index, format) => match cells[*index] {
                        Cell::Value(value) => self.columns[*index].write(value, *format, &mut key)?,
                        cell => {
                            complete &= matches!(cell, Cell::Null);
                            continue 'templates;
                        }
                    },
                }
            }
            found(key);
        }
        Some(complete)
    }
}
