//! Adds, drops and renames a table's columns.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion_bitemporal_table::{ColumnSource, NewColumns, RangeIndex, Snapshot, SnapshotSource};

use super::{ColumnDefault, LiveTable};
use crate::load::has_added_system_period;
use crate::storage::{Definition, retry_conflicts};

#[derive(Debug)]
pub(crate) enum ColumnChange {
    /// `fill` is the column's value in the rows that are there already.
    Add {
        field: Field,
        default: Option<Box<ColumnDefault>>,
        fill: ScalarValue,
        if_not_exists: bool,
    },
    Drop {
        name: String,
        if_exists: bool,
    },
    Rename {
        from: String,
        to: String,
    },
}

impl LiveTable {
    /// Makes all of `changes` or none. They take no system time, and apply to every version.
    pub async fn alter(&self, changes: &[ColumnChange]) -> Result<()> {
        self.check_is_no_view()?;
        let _write_lock = self.write_lock.lock().await;
        retry_conflicts(|| self.try_to_alter(changes)).await
    }

    async fn try_to_alter(&self, changes: &[ColumnChange]) -> Result<()> {
        let mut stored = match &self.stored {
            Some(stored) => Some((stored, stored.manifest.lock().await)),
            None => None,
        };
        let table = match &mut stored {
            Some((stored, manifest)) => self.catch_up(stored, manifest).await?,
            None => self.snapshot(),
        };
        let mut altered = Alteration::new(&table, self.indexes.all(), self.defaults.texts());
        for change in changes {
            if let ColumnChange::Add { default: Some(default), .. } = change {
                self.defaults.learn(default);
            }
            altered.apply(change)?;
        }
        let Alteration { columns, indexes, defaults, .. } = altered;
        let (fields, sources): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
        let schema = Arc::new(Schema::new_with_metadata(fields, table.schema().metadata().clone()));
        if schema == table.layout().stored
            && sources.iter().all(|it| matches!(it, ColumnSource::Kept(_)))
        {
            return Ok(());
        }
        let columns = NewColumns { schema, sources };
        let next = Arc::new(table.with_columns(&columns)?);
        let indexes = indexes.iter().map(|index| index.with_columns(&columns).map(Arc::new));
        let (indexes, room) = (indexes.collect::<Result<Vec<_>>>()?, self.room_for(&next)?);
        match &mut stored {
            Some((stored, manifest)) => {
                let definition = Definition::of(&next.layouts(), defaults.clone())
                    .with_range_indexes(&indexes, next.layout());
                let written =
                    stored.log.alter(manifest, [&table, &next], &columns, definition).await?;
                self.defaults.set(defaults, None)?;
                self.advance(stored, manifest, written, next, room)?;
            }
            None => {
                self.defaults.set(defaults, None)?;
                self.publish(next, room);
            }
        }
        self.indexes.set(indexes);
        Ok(())
    }
}

/// A table's columns and defaults, part of the way through an `ALTER TABLE`.
struct Alteration<'a> {
    table: &'a Arc<Snapshot>,
    indexes: Vec<Arc<RangeIndex>>,
    columns: Vec<(Field, ColumnSource)>,
    defaults: BTreeMap<String, String>,
}

impl<'a> Alteration<'a> {
    fn new(
        table: &'a Arc<Snapshot>,
        indexes: Vec<Arc<RangeIndex>>,
        defaults: BTreeMap<String, String>,
    ) -> Self {
        let fields = table.layout().stored.fields().iter().map(|field| Field::clone(field));
        Self {
            table,
            indexes,
            columns: fields.zip((0..).map(ColumnSource::Kept)).collect(),
            defaults,
        }
    }

    fn find(&self, name: &str) -> Result<usize> {
        match self.columns.iter().position(|(field, _)| field.name() == name) {
            Some(place) => Ok(place),
            None if name == self.row_id() => plan_err!(
                "\"{name}\" identifies each version, and cannot be changed: name one of your own columns"
            ),
            None => {
                let known: Vec<_> =
                    self.columns.iter().map(|(field, _)| format!("\"{}\"", field.name())).collect();
                plan_err!("the table has no column \"{name}\": name one of {}", known.join(", "))
            }
        }
    }

    fn row_id(&self) -> &str {
        self.table.schema().field(self.table.layout().row_id_column()).name()
    }

    fn check_is_free(&self, name: &str) -> Result<()> {
        match self.find(name).is_ok() || name == self.row_id() {
            true => plan_err!("the table has a column \"{name}\" already: choose another name"),
            false => Ok(()),
        }
    }

    fn apply(&mut self, change: &ColumnChange) -> Result<()> {
        match change {
            ColumnChange::Add { field, if_not_exists: true, .. }
                if self.find(field.name()).is_ok() => {}
            ColumnChange::Add { field, default, fill, .. } => {
                let name = field.name();
                self.check_is_free(name)?;
                if !field.is_nullable() && fill.is_null() && self.table.rows() > 0 {
                    return plan_err!(
                        "\"{name}\" is NOT NULL, but the table's rows would have no value in it: give it a DEFAULT"
                    );
                }
                // The system period that we added stays last.
                let place = self.columns.len()
                    - if has_added_system_period(self.table.layout()) { 2 } else { 0 };
                self.columns.insert(place, (field.clone(), ColumnSource::Added(fill.clone())));
                self.defaults
                    .extend(default.iter().map(|default| (name.clone(), default.sql.clone())));
            }
            ColumnChange::Drop { name, if_exists: true } if self.find(name).is_err() => {}
            ColumnChange::Drop { name, .. } => {
                let place = self.find(name)?;
                if let (_, ColumnSource::Kept(old)) = self.columns.remove(place) {
                    self.check_can_drop(old, name)?;
                }
                if self.columns.len() <= 2 * self.table.layout().periods.system.iter().count() {
                    return plan_err!(
                        "\"{name}\" is the last of your columns: add another first, or drop the table"
                    );
                }
                self.defaults.remove(name);
            }
            ColumnChange::Rename { from, to } => {
                let place = self.find(from)?;
                self.check_is_free(to)?;
                self.columns[place].0 = self.columns[place].0.clone().with_name(to);
                let default = self.defaults.remove(from);
                self.defaults.extend(default.map(|sql| (to.clone(), sql)));
            }
        }
        Ok(())
    }

    /// Refuses to drop the `column` that had this place at first, if the table is indexed by it.
    fn check_can_drop(&self, column: usize, name: &str) -> Result<()> {
        let layout = self.table.layout();
        let mut keys =
            layout.key.iter().chain(layout.unique.iter().flat_map(|unique| &unique.columns));
        let reads = |index: &&Arc<RangeIndex>| {
            [index.definition.key, index.definition.value].contains(&column)
        };
        if self.table.periods().any(|it| it.layout().period_columns().any(|own| own == column)) {
            plan_err!(
                "\"{name}\" is in a period, so it cannot be dropped: make a new table without it"
            )
        } else if keys.any(|&key| key == column) {
            plan_err!(
                "\"{name}\" is in a key, so it cannot be dropped: make a new table without it"
            )
        } else if let Some(index) = self.indexes.iter().find(reads) {
            plan_err!("\"{name}\" is in the index '{}': DROP INDEX first", index.definition.name)
        } else {
            Ok(())
        }
    }
}
