//! Gives a versioned table a system period that commits can write.

use std::sync::Arc;

use arrow::array::{RecordBatch, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::common::{Result, ScalarValue, internal_datafusion_err, plan_err};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{Layout, TimeType, free_name};

use super::names::find_column;
use super::{PeriodOption, TableOptions};
use crate::live::commit_time;

const UTC: &str = "UTC";

/// Whether the last two columns are a system period that we added. A stored table does not record that,
/// so it goes by their looks.
pub(crate) fn has_added_system_period(layout: &Layout) -> bool {
    let (fields, system) = (layout.stored.fields(), layout.periods.system.as_ref());
    system.map(|period| period.columns).is_some_and(|[from, to]| {
        [from + 2, to + 1] == [fields.len(); 2]
            && are_added_names(fields[from].name(), fields[to].name())
            && *fields[from].data_type()
                == DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into()))
    })
}

/// Whether these are names that we give a system period's start and end.
pub(crate) fn are_added_names(from: &str, to: &str) -> bool {
    [from, to].map(|name| name.trim_end_matches('_')) == ["sys_from", "sys_to"]
}

pub(super) struct SystemColumns {
    pub schema: SchemaRef,
    /// The rows' system start, if they have none of their own.
    recorded: Option<Tick>,
}

impl SystemColumns {
    /// Adds the period to `options` if they have none.
    pub fn new(given: &Schema, options: &mut TableOptions) -> Result<Self> {
        if options.current_only {
            return plan_err!("a versioned table keeps its history: leave out history = false");
        }
        let mut fields: Vec<Field> = given.fields().iter().map(|f| f.as_ref().clone()).collect();
        let mut recorded = None;
        if let Some(period) = &options.periods.system {
            if let [_, Some(end)] = period.names() {
                fields[find_column(given, "system_time", end)?].set_nullable(true);
            }
        } else {
            let data_type = DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into()));
            let [from, to] = ["sys_from", "sys_to"]
                .map(|name| free_name(name, |name| given.index_of(name).is_ok()));
            let time = TimeType::new(&data_type)?;
            let time = time.ok_or_else(|| internal_datafusion_err!("timestamps are times"))?;
            let asked = options.commit_time.as_deref().map(ScalarValue::from);
            recorded = Some(commit_time(&time.with_zone(options.zone()?), None, asked.as_ref())?);
            fields.push(Field::new(&from, data_type.clone(), false));
            fields.push(Field::new(&to, data_type, true));
            options.periods.system = Some(PeriodOption::Both { from, to });
        }
        let schema = Arc::new(Schema::new_with_metadata(fields, given.metadata().clone()));
        Ok(Self { schema, recorded })
    }

    pub fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let Some(recorded) = self.recorded else { return Ok(batch.clone()) };
        let added = [
            TimestampMicrosecondArray::from_value(recorded, batch.num_rows()),
            TimestampMicrosecondArray::new_null(batch.num_rows()),
        ];
        let ours = &self.schema.fields()[self.schema.fields().len() - added.len()..];
        let fields: Vec<_> = batch.schema_ref().fields().iter().chain(ours).cloned().collect();
        let added = added.map(|values| Arc::new(values.with_timezone(UTC)) as _);
        let columns = batch.columns().iter().cloned().chain(added).collect();
        Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
    }
}
