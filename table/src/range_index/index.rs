//! A table's range-aggregate indexes, which catch up with its commits when they are used.

use std::sync::{Arc, Mutex};

use arrow::array::new_empty_array;
use arrow::compute::concat;
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, plan_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, Region, Tick, merge_from};
use rayon::iter::{IndexedParallelIterator, IntoParallelRefIterator, ParallelIterator};

use super::run::{Events, KeyLimits, TimeRun};
use super::values::{RectangleTotals, ValueScale};
use crate::{Layout, NewColumns, Snapshot, lock};

/// About what an event takes while it is being indexed.
const WORKING_BYTES: usize = 160;

/// The name and columns of a range-aggregate index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RangeDefinition {
    /// Its name.
    pub name: String,
    /// Where the key is in the table.
    pub key: usize,
    /// Where the value is in the table.
    pub value: usize,
}

/// An index of one key and one value, over system time or else the table's only axis.
#[derive(Debug)]
pub struct RangeIndex {
    /// The index's name and columns.
    pub definition: RangeDefinition,
    /// The unit of the values, as far as their type tells.
    pub unit: ValueScale,
    /// The table's columns, to which the definition's places refer.
    columns: SchemaRef,
    built: Mutex<Option<Arc<BuiltRuns>>>,
}

/// The index as of some commit.
#[derive(Clone, Debug)]
pub struct BuiltRuns {
    /// The runs in order of time, kept few by size-tiered merging.
    runs: Vec<Arc<(TimeRun, MemoryReservation)>>,
    through: Tick,
    generation: u64,
    /// The unit of the values.
    pub unit: ValueScale,
}

impl RangeIndex {
    /// An index that is yet to be built.
    pub fn new(definition: RangeDefinition, layout: &Layout) -> Result<Self> {
        let [key, value] =
            [definition.key, definition.value].map(|column| layout.stored.field(column));
        let Some(unit) = ValueScale::of(value.data_type()) else {
            return plan_err!(
                "\"{}\" holds {}, which the index cannot sum: include a number",
                value.name(),
                value.data_type()
            );
        };
        if key.data_type().is_nested() || key.data_type().is_null() {
            return plan_err!(
                "\"{}\" holds {}, which has no ranges: choose another key",
                key.name(),
                key.data_type()
            );
        }
        if layout.system_end().is_some_and(|end| [definition.key, definition.value].contains(&end))
        {
            return plan_err!(
                "the system end changes when a row is closed, so it cannot be indexed: choose another column"
            );
        }
        if !layout.history {
            return plan_err!(
                "this table was loaded with history = false: load it with history to index its past"
            );
        }
        Ok(Self { definition, unit, columns: Arc::clone(&layout.stored), built: Mutex::default() })
    }

    /// The axis that an index of a table with this `layout` is over.
    pub fn axis(layout: &Layout) -> Axis {
        if layout.periods.system.is_some() { Axis::System } else { Axis::Application }
    }

    /// The same index of a table that now has these `columns`.
    pub fn with_columns(&self, columns: &NewColumns) -> Result<Self> {
        let RangeDefinition { name, key, value } = self.definition.clone();
        Ok(Self {
            definition: RangeDefinition {
                name,
                key: columns.place_of(key)?,
                value: columns.place_of(value)?,
            },
            unit: self.unit,
            columns: Arc::clone(&columns.schema),
            built: Mutex::new(lock(&self.built).clone()),
        })
    }

    /// Lets go of what has been built, which its next use builds again.
    pub fn forget(&self) {
        lock(&self.built).take();
    }

    /// Brings the index up to date with `table`, which may take a while.
    pub fn build(&self, table: &Snapshot, pool: &Arc<dyn MemoryPool>) -> Result<()> {
        self.at(table, pool).map(drop)
    }

    /// The index as of `table`, after indexing any commits that it lacked.
    pub fn at(&self, table: &Snapshot, pool: &Arc<dyn MemoryPool>) -> Result<Arc<BuiltRuns>> {
        if table.layout().stored != self.columns {
            return plan_err!(
                "the table's columns changed while this statement was planned: run it again"
            );
        }
        let (mut latest, generation) = (lock(&self.built), generation(table));
        latest.take_if(|built| built.generation < generation);
        let known = latest.as_ref().filter(|built| built.generation == generation);
        let through = last_time(table);
        if let Some(built) = known.filter(|built| built.through >= through) {
            return Ok(Arc::clone(built));
        }
        let empty =
            || BuiltRuns { runs: Vec::new(), through: Tick::MIN, generation, unit: self.unit };
        let mut next = known.map_or_else(empty, |built| built.as_ref().clone());
        let (mut first, memory) = (
            known.map_or(Tick::MIN, |built| built.through + 1),
            MemoryConsumer::new("BitemporalTable range index").register(pool),
        );
        let mut events = self.events(table, first, &mut next.unit, &memory)?;
        let sizes: Vec<_> =
            next.runs.iter().map(|run| run.0.events).chain([events.times.len()]).collect();
        if let Some(merged) = next.runs.split_off(merge_from(&sizes, usize::MAX)).first() {
            first = merged.0.first;
            events = self.events(table, first, &mut next.unit, &memory)?;
        }
        let run = TimeRun::new(first, &events)?;
        memory.try_resize(run.bytes())?;
        next.runs.push(Arc::new((run, memory)));
        let next = Arc::new(BuiltRuns { through, ..next });
        // A query that began before history was deleted keeps its index to itself.
        if latest.as_ref().is_none_or(|built| built.generation == generation) {
            *latest = Some(Arc::clone(&next));
        }
        Ok(next)
    }

    /// The starts and ends from the time `first` on.
    fn events(
        &self,
        table: &Snapshot,
        first: Tick,
        unit: &mut ValueScale,
        memory: &MemoryReservation,
    ) -> Result<Events> {
        if table.is_on_demand() {
            return plan_err!(
                "a range-aggregate index needs its table in memory: open it without on_demand, or use a plain aggregate"
            );
        }
        let (axis, RangeDefinition { key, value, .. }) =
            (Self::axis(table.layout()), &self.definition);
        let empty =
            |&column: &usize| vec![new_empty_array(table.schema().field(column).data_type())];
        let (mut keys, mut values, mut times, mut starts) =
            (empty(key), empty(value), Vec::new(), 0);
        for (side, endpoint) in Endpoint::of(axis).into_iter().enumerate() {
            let mut region = Region::ALL;
            (region[endpoint], starts) = (Bounds { min: first, max: OPEN - 1 }, times.len());
            for partition in table.partitions() {
                let rows = partition.rows_in(&region)?.into();
                let periods = partition.periods(&rows)?.0[axis].take().unwrap_or_default();
                times.extend(periods.iter().map(|period| [period.from, period.to][side]));
                memory.try_resize(times.len() * WORKING_BYTES)?;
                keys.push(partition.take_column(*key, &rows)?);
                values.push(partition.take_column(*value, &rows)?);
            }
        }
        let [keys, values] =
            [keys, values].map(|all| concat(&all.iter().map(AsRef::as_ref).collect::<Vec<_>>()));
        Ok(Events { keys: keys?, values: unit.read(&values?)?, times, starts })
    }
}

/// A number that rises with each change that is not just a later start or end on the indexed axis.
fn generation(table: &Snapshot) -> u64 {
    let state = table.commit_state();
    state.deleted_rows + if table.layout().periods.system.is_none() { state.next_row_id } else { 0 }
}

/// A time after which no row of `table` starts or ends, apart from rows that commits cannot change.
fn last_time(table: &Snapshot) -> Tick {
    match table.rows() == 0 && table.commit_state().last_commit.is_none() {
        true => Tick::MIN,
        false => table.commit_state().last_commit.unwrap_or(OPEN - 1),
    }
}

impl BuiltRuns {
    /// For each rectangle, the rows of `table` with a key within its limits that started by its first
    /// time and had not ended by its second. Every row that had ended must have started.
    pub fn sums(
        &self,
        table: &Snapshot,
        keys: &[KeyLimits; 2],
        times: &[[Tick; 2]],
    ) -> Result<Vec<RectangleTotals>> {
        const FEW: usize = 64;
        let ranks = self.runs.iter().map(|run| run.0.ranks(keys)).collect::<Result<Vec<_>>>()?;
        // The index may be ahead of the table that this query reads.
        let now = last_time(table);
        let rectangle = |(at, times): (usize, &[Tick; 2])| {
            let mut both = <[RectangleTotals; 2]>::default();
            for (run, ranks) in self.runs.iter().zip(&ranks) {
                run.0.add_to(&mut both, times.map(|time| time.min(now)), &ranks[at]);
            }
            let [mut started, mut ended] = both;
            started.odd.sort_by(f64::total_cmp);
            ended.odd.sort_by(f64::total_cmp);
            let mut gone = ended.odd.iter().peekable();
            started.odd.retain(|odd| gone.next_if(|it| it.to_bits() == odd.to_bits()).is_none());
            RectangleTotals {
                total: started.total - ended.total,
                nulls: started.nulls - ended.nulls,
                odd: started.odd,
            }
        };
        Ok(times.par_iter().enumerate().with_min_len(FEW).map(rectangle).collect())
    }

    /// Whether floats would add up any of the values with no rounding.
    pub fn fits_floats(&self) -> bool {
        self.runs.iter().map(|run| run.0.magnitude).fold(0, u128::saturating_add)
            <= 1 << f64::MANTISSA_DIGITS
    }
}

/// The indexes of one table.
#[derive(Debug, Default)]
pub struct RangeIndexes(Mutex<Vec<Arc<RangeIndex>>>);

impl RangeIndexes {
    /// The table's indexes now.
    pub fn all(&self) -> Vec<Arc<RangeIndex>> {
        lock(&self.0).clone()
    }

    /// Copies for rows that only one transaction sees, which begin with what has been built up to `base`.
    pub fn private_to(&self, base: &Snapshot) -> Self {
        let is_usable = |built: &Arc<BuiltRuns>| {
            built.generation == generation(base) && built.through <= last_time(base)
        };
        let copy = |index: Arc<RangeIndex>| {
            let built = Mutex::new(lock(&index.built).clone().filter(is_usable));
            Arc::new(RangeIndex {
                definition: index.definition.clone(),
                columns: Arc::clone(&index.columns),
                built,
                ..*index
            })
        };
        Self(Mutex::new(self.all().into_iter().map(copy).collect()))
    }

    /// Edits the list of indexes.
    pub fn change(
        &self,
        change: impl FnOnce(&mut Vec<Arc<RangeIndex>>) -> Result<()>,
    ) -> Result<()> {
        change(&mut lock(&self.0))
    }

    /// Replaces the table's indexes. One that it has already keeps what has been built of it.
    pub fn set(&self, mut indexes: Vec<Arc<RangeIndex>>) {
        let mut own = lock(&self.0);
        for index in &mut indexes {
            if let Some(same) = own.iter().find(|it| {
                it.definition == index.definition && Arc::ptr_eq(&it.columns, &index.columns)
            }) {
                *index = Arc::clone(same);
            }
        }
        *own = indexes;
    }
}
