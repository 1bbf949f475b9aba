//! Replays a change log: which of its events leave a version, and for how long.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringViewArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};
use datafusion_bitemporal_index::{OPEN, Period, Tick};
use rayon::slice::ParallelSliceMut;

use super::operation::{EventKind, KNOWN_OPERATIONS, check_type, operations};
use super::patches::{Patched, Predecessor, Unchanged, can_hold_marker};
use super::rows::HistoryRows;
use crate::load::names::find_column;
use crate::load::{TableOptions, Versions};

pub(super) struct ChangeLog {
    operation: Option<usize>,
    sequence: Vec<usize>,
    /// The columns that may take their values from an earlier event.
    pub patched: Vec<usize>,
    unchanged: Unchanged,
    /// Whether a delete may have 0 for a value that its source did not send, as Debezium's do.
    has_placeholders: bool,
}

/// Sorts each fact's events next to each other, oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    entity: u32,
    application: Tick,
    recorded: Tick,
    row: u32,
}

impl Event {
    fn fact(&self) -> (u32, Tick) {
        (self.entity, self.application)
    }
}

/// Orders events by system time, and then by `sequence`.
struct EventOrder(Option<Rows>);

impl EventOrder {
    fn compare(&self, a: &Event, b: &Event) -> Ordering {
        let sequence = |event: &Event| self.0.as_ref().map(|rows| rows.row(event.row as usize));
        a.recorded.cmp(&b.recorded).then_with(|| sequence(a).cmp(&sequence(b)))
    }

    fn compare_or_by_row(&self, a: &Event, b: &Event) -> Ordering {
        self.compare(a, b).then(a.row.cmp(&b.row))
    }

    /// The first of `events`, which are in order, that comes after `event`.
    fn first_after(&self, event: &Event, events: &[Event]) -> Option<Event> {
        events.get(events.partition_point(|other| self.compare(other, event).is_le())).copied()
    }
}

/// A log's events, by what they reach.
#[derive(Default)]
struct ChangeEvents {
    /// Those of one fact: a key with an application start.
    of_facts: Vec<Event>,
    /// Deletes that name no application start, by entity.
    of_entities: HashMap<u32, Vec<Event>>,
    truncates: Vec<Event>,
}

/// What replaying has found.
struct Replay {
    /// Each event's system period, which is empty unless it leaves a version.
    periods: Vec<Period>,
    /// Each fact's writes are in order.
    predecessors: Vec<Predecessor>,
    /// Pairs of writes that nothing orders, and so must be one event delivered twice.
    repeats: Vec<[u32; 2]>,
}

impl ChangeLog {
    /// `None` unless `options` describe a change log. `identity` is the columns of the key and of
    /// the periods' starts.
    pub fn new(
        schema: &Schema,
        options: &TableOptions,
        identity: &[usize],
    ) -> Result<Option<Self>> {
        let is_patches = options.versions == Some(Versions::Patches);
        if options.operation.is_none() && options.sequence.is_empty() && !is_patches {
            return Ok(None);
        } else if !options.has_system_start_alone() || options.versions == Some(Versions::Snapshots)
        {
            return plan_err!(
                "operation and sequence are for a log of changes: set system_time to the one column that says \
                 when each was recorded, and versions to 'changes' or 'patches' if at all"
            );
        }
        let operation =
            options.operation.as_ref().map(|name| find_column(schema, "operation", name));
        let operation = operation.transpose()?;
        operation.iter().try_for_each(|&column| check_type(schema.field(column)))?;
        let sequence = options.sequence.iter().map(|name| find_column(schema, "sequence", name));
        let sequence = sequence.collect::<Result<Vec<_>>>()?;
        let is_patched = |column: &usize| {
            let is_value =
                !identity.iter().chain(&operation).chain(&sequence).any(|it| it == column);
            let has_marker =
                operation.is_some() && can_hold_marker(schema.field(*column).data_type());
            is_value && (is_patches || has_marker)
        };
        let patched = (0..schema.fields().len()).filter(is_patched).collect();
        let unchanged = if is_patches { Unchanged::NullOrMarker } else { Unchanged::Marker };
        Ok(Some(Self {
            operation,
            sequence,
            patched,
            unchanged,
            has_placeholders: options.is_debezium,
        }))
    }

    pub fn operation_column(&self) -> Option<usize> {
        self.operation
    }

    /// The versions that the events in `rows` leave, in load order, and their system periods.
    /// `application` is the column of application starts, and their ticks.
    pub fn replay(
        &self,
        rows: HistoryRows,
        recorded: &[Tick],
        application: Option<(usize, &[Tick])>,
    ) -> Result<(HistoryRows, Vec<Period>)> {
        let (operations, order) = (self.operations(&rows)?, self.order(rows.batches())?);
        let mut events = ChangeEvents::default();
        let has_start = application.map(|(column, _)| rows.validity(column));
        let names_start = |row: usize| has_start.as_ref().is_none_or(|it| it.value(row));
        for (row, &entity) in rows.entities.iter().enumerate() {
            let start = application.map_or(0, |(_, starts)| starts[row]);
            let event =
                Event { entity, application: start, recorded: recorded[row], row: row as u32 };
            match operations[row] {
                EventKind::Truncate => events.truncates.push(event),
                _ if names_start(row) => events.of_facts.push(event),
                _ => events.of_entities.entry(entity).or_default().push(event),
            }
        }
        events.sort(&order);
        if self.has_placeholders && application.is_some() {
            events.widen_placeholders(&operations, &order);
        }
        let Replay { mut periods, predecessors, repeats } = events.replay(&operations, &order);

        let compared: Vec<_> = (0..rows.width()).filter(|&it| Some(it) != self.operation).collect();
        if let Some([a, b]) = rows.unequal(&repeats, &compared)? {
            return Err(rows.unique_violation(a, b));
        }
        let patched = Patched { columns: &self.patched, unchanged: self.unchanged };
        let is_kept: Vec<_> = periods.iter().map(|period| !period.is_empty()).collect();
        let batches = patched.apply(&rows, &predecessors)?;
        periods.retain(|period| !period.is_empty());
        Ok((rows.filtered(batches, &is_kept)?, periods))
    }

    fn operations(&self, rows: &HistoryRows) -> Result<Vec<EventKind>> {
        let Some(column) = self.operation else { return Ok(vec![EventKind::Write; rows.len()]) };
        let mut all = Vec::with_capacity(rows.len());
        for batch in rows.batches() {
            for operation in operations(batch.column(column))? {
                let Some(operation) = operation else {
                    let row = all.len() as u32;
                    return exec_err!(
                        "the operation {} is not known, in {}: the known ones are {KNOWN_OPERATIONS}. \
                         Map others to those with CREATE TABLE .. OPTIONS (..) AS SELECT",
                        rows.describe_value(row, column),
                        rows.describe(row)
                    );
                };
                all.push(operation);
            }
        }
        Ok(all)
    }

    fn order(&self, batches: &[RecordBatch]) -> Result<EventOrder> {
        if batches.is_empty() || self.sequence.is_empty() {
            return Ok(EventOrder(None));
        }
        let keys = self.sequence.iter().map(|&column| sort_keys(batches, column));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let fields = keys.iter().map(|it| SortField::new(it[0].data_type().clone()));
        let converter = RowConverter::new(fields.collect()).map_err(|error| {
            plan_datafusion_err!("sequence must name columns that can be sorted: {error}")
        })?;
        let mut rows = converter.empty_rows(0, 0);
        for batch in 0..batches.len() {
            let columns: Vec<_> = keys.iter().map(|it| Arc::clone(&it[batch])).collect();
            converter.append(&mut rows, &columns)?;
        }
        Ok(EventOrder(Some(rows)))
    }
}

/// Each batch's values of a `sequence` column, in a form that sorts as they do. Integers beyond 64 bits
/// load as text, so text of nothing but digits is padded to one length.
fn sort_keys(batches: &[RecordBatch], column: usize) -> Result<Vec<ArrayRef>> {
    let given: Vec<_> = batches.iter().map(|batch| Arc::clone(batch.column(column))).collect();
    if !matches!(given[0].data_type(), DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View) {
        return Ok(given);
    }
    let text =
        given.iter().map(|it| cast(it, &DataType::Utf8View)).collect::<Result<Vec<_>, _>>()?;
    let values = || text.iter().flat_map(|it| it.as_string_view()).flatten();
    if !values().all(|it| it.bytes().all(|byte| byte.is_ascii_digit())) {
        return Ok(given);
    }
    let longest = values().map(str::len).max().unwrap_or(0);
    let padded = |values: &ArrayRef| {
        let pad = |digits: &str| "0".repeat(longest - digits.len()) + digits;
        Arc::new(values.as_string_view().iter().map(|it| it.map(pad)).collect::<StringViewArray>())
            as _
    };
    Ok(text.iter().map(padded).collect())
}

impl ChangeEvents {
    fn sort(&mut self, order: &EventOrder) {
        let compare = |a: &Event, b: &Event| order.compare_or_by_row(a, b);
        self.of_facts
            .par_sort_unstable_by(|a, b| a.fact().cmp(&b.fact()).then_with(|| compare(a, b)));
        for events in self.of_entities.values_mut().chain([&mut self.truncates]) {
            events.sort_unstable_by(compare);
        }
    }

    /// The first delete of more than one fact that follows `write`.
    fn wider_delete(&self, write: &Event, order: &EventOrder) -> Option<Event> {
        let of_entity = self.of_entities.get(&write.entity).map_or(&[][..], Vec::as_slice);
        let firsts = [of_entity, &self.truncates].map(|it| order.first_after(write, it));
        firsts.into_iter().flatten().min_by(|a, b| order.compare_or_by_row(a, b))
    }

    /// Makes a delete that starts at 0 one of its whole entity, unless a version that starts there is current.
    fn widen_placeholders(&mut self, operations: &[EventKind], order: &EventOrder) {
        let is_write = |event: &&Event| operations[event.row as usize] == EventKind::Write;
        let facts = self.of_facts.chunk_by(|a, b| a.fact() == b.fact());
        for events in facts.filter(|events| events[0].application == 0) {
            let (mut written, mut placeholders) = (None, Vec::<Event>::new());
            for tied in events.chunk_by(|a, b| order.compare(a, b).is_eq()) {
                let is_current = written.is_some_and(|write| {
                    self.wider_delete(write, order)
                        .is_none_or(|it| order.compare(&tied[0], &it).is_le())
                });
                placeholders.extend(tied.iter().filter(|event| !is_current && !is_write(event)));
                written = tied.iter().find(is_write);
            }
            let deletes = self.of_entities.entry(events[0].entity).or_default();
            deletes.append(&mut placeholders);
            deletes.sort_unstable_by(|a, b| order.compare_or_by_row(a, b));
        }
    }

    /// Replays them, once they are sorted.
    fn replay(self, operations: &[EventKind], order: &EventOrder) -> Replay {
        let mut found = Replay {
            periods: vec![Period::default(); operations.len()],
            predecessors: Vec::new(),
            repeats: Vec::new(),
        };
        for events in self.of_facts.chunk_by(|a, b| a.fact() == b.fact()) {
            // The last write, and the first delete of more than this fact that follows it.
            let mut current: Option<(Event, Option<Event>)> = None;
            for tied in events.chunk_by(|a, b| order.compare(a, b).is_eq()) {
                let mut before = None;
                if let Some((version, delete)) = current.take()
                    && delete.is_none_or(|delete| order.compare(&tied[0], &delete).is_lt())
                {
                    found.periods[version.row as usize].to = tied[0].recorded;
                    before = Some(version.row);
                }
                // Beside a write, a delete is the other half of a replacement.
                let mut writes =
                    tied.iter().filter(|it| operations[it.row as usize] == EventKind::Write);
                let Some(&write) = writes.next() else { continue };
                found.repeats.extend(writes.map(|other| [write.row, other.row]));
                found.predecessors.push(Predecessor { row: write.row, before });
                let delete = self.wider_delete(&write, order);
                let to = delete.map_or(OPEN, |delete| delete.recorded);
                found.periods[write.row as usize] = Period { from: write.recorded, to };
                current = Some((write, delete));
            }
        }
        found
    }
}
