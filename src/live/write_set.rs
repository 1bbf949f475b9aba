//! The rows that a write adds and closes, before they have a system time.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{BatchCounter, Changes, CommitState, RowEnd, Rows, Snapshot};
use datafusion_bitemporal_udtf::CommitTime;

use super::{commit_time, conform};
use crate::memory::reserve;

/// Changes to one snapshot. A method that fails leaves them as they were.
#[derive(Debug)]
pub(crate) struct WriteSet {
    base: Arc<Snapshot>,
    inserts: Vec<Rows>,
    closes: BTreeSet<u64>,
    /// Versions to remove for good, current or not, in order.
    erased: Vec<u64>,
    next_row_id: u64,
    memory: MemoryReservation,
    counter: BatchCounter,
}

impl WriteSet {
    pub fn new(base: Arc<Snapshot>, memory: MemoryReservation) -> Self {
        Self {
            next_row_id: base.commit_state().next_row_id,
            base,
            inserts: Vec::new(),
            closes: BTreeSet::new(),
            erased: Vec::new(),
            memory,
            counter: BatchCounter::default(),
        }
    }

    /// The table that it changes.
    pub fn base(&self) -> &Arc<Snapshot> {
        &self.base
    }

    pub fn is_empty(&self) -> bool {
        self.inserts.is_empty() && self.closes.is_empty() && self.erased.is_empty()
    }

    /// Adds rows that have the user's columns, and returns their IDs.
    pub fn insert(&mut self, batch: &RecordBatch) -> Result<Range<u64>> {
        let (batch, first) = (conform(&self.base, batch)?, self.next_row_id);
        reserve(&self.memory, self.counter.add(&batch))?;
        self.next_row_id += batch.num_rows() as u64;
        self.inserts.extend(Some(Rows::new(batch, first)).filter(|rows| !rows.is_empty()));
        Ok(first..self.next_row_id)
    }

    /// The rows that it has inserted, with no system time yet.
    pub fn inserts(&self) -> &[Rows] {
        &self.inserts
    }

    /// One of `ids`, which are in order, that is there twice or has been closed.
    pub fn closed_twice(&self, ids: &[u64]) -> Option<u64> {
        let repeated = ids.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| &pair[0]);
        repeated.or_else(|| ids.iter().find(|id| self.closes.contains(id))).copied()
    }

    /// Closes current rows, or rows that it has inserted.
    pub fn close(&mut self, row_ids: impl IntoIterator<Item = u64>) -> Result<()> {
        let mut ids: Vec<_> = row_ids.into_iter().collect();
        ids.sort_unstable();
        if let Some(id) = self.closed_twice(&ids) {
            return exec_err!("the row with row_id {id} is closed twice: close it once");
        }
        let own = self.base.commit_state().next_row_id..self.next_row_id;
        let others: Vec<_> = ids.iter().copied().filter(|id| !own.contains(id)).collect();
        if self.base.is_resident() {
            self.base.check_current(&others)?;
        }
        match self.closes.is_empty() {
            true => self.closes = ids.into_iter().collect(),
            false => self.closes.extend(ids),
        }
        Ok(())
    }

    /// Removes for good some versions that the table has. Such a write does nothing else.
    pub fn erase(&mut self, mut row_ids: Vec<u64>) {
        row_ids.sort_unstable();
        row_ids.dedup();
        self.erased = row_ids;
    }

    /// The system time of its commit, if the table has that axis: the one `asked`, or else the clock's.
    pub fn time(&self, asked: Option<&ScalarValue>) -> Result<Option<Tick>> {
        let Some(period) = &self.base.layout().periods.system else { return Ok(None) };
        let axis = period.time.clone().with_open_end(period.types[1].open_from());
        commit_time(&axis, self.base.commit_state().last_commit, asked).map(Some)
    }

    /// Its [`Self::time`] under the session's `setting`. A refusal uses that up.
    pub fn time_as_set(&self, setting: &CommitTime) -> Result<Option<Tick>> {
        self.time(setting.get().map(ScalarValue::from).as_ref()).inspect_err(|_| setting.use_up())
    }

    /// Takes in changes to the table that its own have made.
    pub fn append(&mut self, later: Self) {
        self.memory.grow(later.memory.free());
        self.inserts.extend(later.inserts);
        self.closes.extend(later.closes);
        self.next_row_id = later.next_row_id;
    }

    /// The same changes to `base`, if that has the same rows and columns as its own.
    pub fn rebased(self, base: &Arc<Snapshot>) -> Option<Self> {
        let is_same = base.commit_state() == self.base.commit_state()
            && Arc::ptr_eq(&base.layout().stored, &self.base.layout().stored);
        is_same.then(|| Self { base: Arc::clone(base), ..self })
    }

    /// What a commit at its [`Self::time`] does. With no system time, closing a row removes it.
    pub fn changes(&self, time: Option<Tick>) -> Result<Changes> {
        let before = self.base.commit_state();
        let mut changes = Changes {
            commit_state: CommitState {
                next_row_id: self.next_row_id,
                last_commit: time,
                ..before
            },
            ..Changes::default()
        };
        if !self.erased.is_empty() {
            let state = &mut changes.commit_state;
            state.deleted_rows += self.erased.len() as u64;
            (state.first_erasure, state.last_erasure) = (state.first_erasure.or(time), time);
            return Ok(Changes { removed: self.erased.clone(), ..changes });
        }
        let closed = self.closes.range(..before.next_row_id).copied();
        let Some((period, time)) = self.base.layout().periods.system.as_ref().zip(time) else {
            let own: Vec<_> = self.closes.range(before.next_row_id..).copied().collect();
            for rows in &self.inserts {
                let kept = if own.is_empty() { rows.clone() } else { rows.without(&own)? };
                changes.rows.extend(Some(kept).filter(|kept| !kept.is_empty()));
            }
            changes.removed = closed.collect();
            changes.commit_state.deleted_rows += self.closes.len() as u64;
            return Ok(changes);
        };
        let stamped = |rows: &Rows| {
            let [from, to] = period.columns.map(|column| Arc::clone(rows.batch.column(column)));
            let from = period.with_starts(from, &Int64Array::from_value(time, rows.len()))?;
            let closed = self.closes.range(rows.id(0)..=rows.id(rows.len() - 1));
            let to = period.with_ends_at(to, closed.map(|&id| (rows.before(id), time)))?;
            rows.with_column(period.columns[0], from)?.with_column(period.columns[1], to)
        };
        changes.ends = closed.map(|row_id| RowEnd { row_id, time }).collect();
        changes.rows = self.inserts.iter().map(stamped).collect::<Result<_>>()?;
        Ok(changes)
    }
}
