//! The columns of a table of text files, which the readers of each format fill.

use std::sync::Arc;

use super::column::Column;
use super::column_chunk::ColumnChunk;
use super::settings::TextSettings;
use crate::load::names::loosely_equal;

/// The table's columns, as the files name them.
pub(super) struct TextColumns<'a> {
    pub settings: &'a Arc<TextSettings>,
    pub all: Vec<Column>,
}

impl TextColumns<'_> {
    /// The place of each of a file's columns, adding those that are new.
    pub fn places(&mut self, names: &[String]) -> Vec<usize> {
        let mut places: Vec<usize> = Vec::new();
        for name in names {
            let free = || self.all.iter().enumerate().filter(|(place, _)| !places.contains(place));
            let exact = free().find(|(_, column)| column.name == *name);
            let loose = || {
                free().find(|(_, column)| {
                    !names.contains(&column.name) && loosely_equal(&column.name, name)
                })
            };
            let known = exact.or_else(loose).map(|(place, _)| place);
            places.push(known.unwrap_or(self.all.len()));
            self.all.extend(known.is_none().then(|| Column::new(name, self.settings)));
        }
        places
    }
}

/// What one chunk holds of some of the table's columns.
pub(super) struct ColumnChunks {
    pub rows: usize,
    pub skipped: usize,
    /// Each column's chunk, with the column's place in the table.
    pub parts: Vec<(usize, ColumnChunk)>,
}
