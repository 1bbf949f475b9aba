//! Pairs the recorded changes of each key into inserts, updates and deletes.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, DynComparator, Int64Array, ListBuilder, StringArray, StringBuilder, UInt32Array,
    make_comparator,
};
use arrow::compute::take;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{Projection, TimeType};

use super::{ChangeTest, Grouper, KeyPartition, Operation, PreparedRows};

/// Its columns are `operation`, `changed_at`, `changed_columns` and then the input's.
#[derive(Debug)]
pub struct PairedChanges {
    /// A row gives a change for each of these tests that it passes.
    pub tests: [ChangeTest; 2],
    /// Whether all of a key's changes pair up, and not just those at one time.
    pub is_net: bool,
    /// The input's columns in which two versions can differ.
    pub compared: Vec<usize>,
    /// The input's column in which a fact begins, if it has an application period.
    pub application_start: Option<usize>,
    /// The type of system time.
    pub time: TimeType,
    /// The wanted columns.
    pub output: Projection,
}

/// A version's start or end.
#[derive(Clone, Copy)]
struct VersionEvent {
    key: u32,
    time: Tick,
    enters: bool,
    row: u32,
}

#[derive(Clone, Copy)]
enum KeyChange {
    Insert(VersionEvent),
    Update { old: VersionEvent, new: VersionEvent },
    Delete(VersionEvent),
}

impl KeyChange {
    fn name(self) -> &'static str {
        match self {
            Self::Insert(_) => "insert",
            Self::Update { .. } => "update",
            Self::Delete(_) => "delete",
        }
    }

    /// The version that the result shows.
    fn shown(self) -> VersionEvent {
        let (Self::Insert(shown) | Self::Update { new: shown, .. } | Self::Delete(shown)) = self;
        shown
    }
}

fn compare(columns: &[DynComparator], a: &VersionEvent, b: &VersionEvent) -> Ordering {
    let mut each = columns.iter().map(|order| order(a.row as usize, b.row as usize));
    each.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// Takes the pairs that are equal in `columns` out of `old` and `new`, which are in that order.
fn take_pairs(
    [old, new]: &mut [Vec<VersionEvent>; 2],
    columns: &[DynComparator],
    mut paired: impl FnMut(VersionEvent, VersionEvent),
) {
    let (mut next, mut kept) = (0, 0);
    old.retain(|event| {
        while next < new.len() && compare(columns, &new[next], event).is_lt() {
            (new[kept], kept, next) = (new[next], kept + 1, next + 1);
        }
        let partner = new.get(next).filter(|it| compare(columns, it, event).is_eq());
        partner.inspect(|&&partner| paired(*event, partner));
        next += usize::from(partner.is_some());
        partner.is_none()
    });
    new.drain(kept..next);
}

impl PairedChanges {
    fn events(&self, unit: &KeyPartition) -> Result<Vec<VersionEvent>> {
        let (keys, mut events) = (Grouper::new(unit)?.number(unit)?, Vec::new());
        for ((period, key), row) in unit.periods[0].iter().zip(keys).zip(0..) {
            for &ChangeTest { enters, .. } in self.tests.iter().filter(|it| it.passes(period)) {
                let time = if enters { period.from } else { period.to };
                events.push(VersionEvent { key, time, enters, row });
            }
        }
        events.sort_unstable_by_key(|it| (it.key, it.time));
        Ok(events)
    }

    fn changes(&self, unit: &KeyPartition) -> Result<Vec<KeyChange>> {
        let columns = self.application_start.iter().chain(&self.compared);
        let order = comparators(unit, columns)?;
        let (by_start, mut changes) = (&order[..self.application_start.iter().len()], Vec::new());
        let together = |a: &VersionEvent, b: &VersionEvent| {
            a.key == b.key && (self.is_net || a.time == b.time)
        };
        let mut sides = [Vec::new(), Vec::new()];
        for events in self.events(unit)?.chunk_by_mut(together) {
            events.sort_unstable_by(|a, b| compare(&order, a, b));
            events.iter().for_each(|event| sides[usize::from(event.enters)].push(*event));
            take_pairs(&mut sides, &order, |_, _| {});
            for columns in [by_start, &[]] {
                take_pairs(&mut sides, columns, |old, new| {
                    changes.push(KeyChange::Update { old, new })
                });
            }
            changes.extend(sides[0].drain(..).map(KeyChange::Delete));
            changes.extend(sides[1].drain(..).map(KeyChange::Insert));
        }
        Ok(changes)
    }

    fn changed_columns(&self, unit: &KeyPartition, changes: &[KeyChange]) -> Result<ArrayRef> {
        let (order, mut lists) =
            (comparators(unit, &self.compared)?, ListBuilder::new(StringBuilder::new()));
        for change in changes {
            if let KeyChange::Update { old, new } = change {
                for (order, &column) in order.iter().zip(&self.compared) {
                    if order(old.row as usize, new.row as usize).is_ne() {
                        lists.values().append_value(unit.batch.schema_ref().field(column).name());
                    }
                }
            }
            lists.append(matches!(change, KeyChange::Update { .. }));
        }
        Ok(Arc::new(lists.finish()))
    }
}

fn comparators<'a>(
    unit: &KeyPartition,
    columns: impl IntoIterator<Item = &'a usize>,
) -> Result<Vec<DynComparator>> {
    let columns = columns.into_iter().map(|&column| unit.batch.column(column));
    columns.map(|values| Ok(make_comparator(values, values, Default::default())?)).collect()
}

impl Operation for PairedChanges {
    fn prepare(
        self: Arc<Self>,
        mut units: Vec<KeyPartition>,
        memory: &MemoryReservation,
    ) -> Result<Vec<PreparedRows>> {
        let unit = units.swap_remove(0);
        let changes = self.changes(&unit)?;
        memory.try_grow(size_of_val(changes.as_slice()))?;
        Ok(vec![PreparedRows::new(changes.len(), move |rows| {
            let changes = &changes[rows];
            let shown = || changes.iter().map(|change| change.shown());
            self.output.batch(changes.len(), |column| match column {
                0 => {
                    Ok(Arc::new(StringArray::from_iter_values(changes.iter().map(|it| it.name()))))
                }
                1 => self.time.array(Int64Array::from_iter_values(shown().map(|it| it.time))),
                2 => self.changed_columns(&unit, changes),
                _ => {
                    let rows = UInt32Array::from_iter_values(shown().map(|it| it.row));
                    Ok(take(unit.batch.column(column - 3), &rows, None)?)
                }
            })
        })])
    }
}
