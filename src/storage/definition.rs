//! What a stored table's columns mean.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion_bitemporal_index::{PerAxis, Tick, Tuning};
use datafusion_bitemporal_table::{
    Layout, Partition, PeriodColumns, RangeDefinition, RangeIndex, TimeType, Unique,
};
use serde::{Deserialize, Serialize};

/// The stored form of a table's layouts. Columns go by name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Definition {
    system_time: Option<PeriodDefinition>,
    application_time: Vec<StoredPeriod>,
    key: Vec<String>,
    unique: Vec<UniqueDefinition>,
    /// An SQL expression for each column that has one.
    pub defaults: BTreeMap<String, String>,
    #[serde(default)]
    range_indexes: Vec<IndexDefinition>,
    /// The statement that made it, if it is a materialized view.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<String>,
    partition_rows: usize,
    bucket_rows: usize,
    checkpoint_interval: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct IndexDefinition {
    name: String,
    key: String,
    value: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct PeriodDefinition {
    from: String,
    to: String,
    inclusive_end: bool,
    open_from: Tick,
    time_zone: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct StoredPeriod {
    name: String,
    period: PeriodDefinition,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct UniqueDefinition {
    columns: Vec<String>,
    without_overlaps: Option<PeriodDefinition>,
}

impl PeriodDefinition {
    fn of(period: &PeriodColumns, schema: &Schema) -> Self {
        let [from, to] = period.columns.map(|column| schema.field(column).name().clone());
        let zone = Some(period.time.zone()).filter(|zone| !zone.is_default());
        Self {
            from,
            to,
            inclusive_end: period.inclusive_end,
            open_from: period.types[1].open_from(),
            time_zone: zone.map(|zone| zone.name().to_string()),
        }
    }

    fn columns(&self, schema: &Schema) -> Option<PeriodColumns> {
        let zone = self.time_zone.as_deref().map(str::parse).transpose().ok()?;
        let columns = [schema.index_of(&self.from).ok()?, schema.index_of(&self.to).ok()?];
        let time_in = |column: usize| {
            Some(TimeType::new(schema.field(column).data_type()).ok()??.with_zone(zone.clone()))
        };
        let (from, to) = (time_in(columns[0])?, time_in(columns[1])?);
        Some(PeriodColumns {
            columns,
            time: from.finer(&to)?.with_zone(zone),
            types: [from, to.with_open_end(self.open_from)],
            inclusive_end: self.inclusive_end,
        })
    }
}

impl Definition {
    pub fn of(layouts: &[Arc<Layout>], defaults: BTreeMap<String, String>) -> Self {
        let Layout { stored, periods, key, unique, tuning, partition_rows, .. } = &*layouts[0];
        let names =
            |columns: &[usize]| columns.iter().map(|&c| stored.field(c).name().clone()).collect();
        let period = |period: &PeriodColumns| PeriodDefinition::of(period, stored);
        let named = |layout: &Arc<Layout>| {
            let period = period(layout.periods.application.as_ref()?);
            Some(StoredPeriod { name: layout.period_name.clone(), period })
        };
        let unique = unique.iter().map(|unique| UniqueDefinition {
            columns: names(&unique.columns),
            without_overlaps: unique.period.as_ref().map(period),
        });
        Self {
            system_time: periods.system.as_ref().map(period),
            application_time: layouts.iter().filter_map(named).collect(),
            key: names(key),
            unique: unique.collect(),
            defaults,
            range_indexes: Vec::new(),
            view: None,
            partition_rows: *partition_rows,
            bucket_rows: tuning.bucket_rows,
            checkpoint_interval: tuning.checkpoint_interval,
        }
    }

    pub fn with_range_indexes(self, indexes: &[Arc<RangeIndex>], layout: &Layout) -> Self {
        let stored = |index: &Arc<RangeIndex>| {
            let [key, value] = [index.definition.key, index.definition.value]
                .map(|at| layout.stored.field(at).name().clone());
            IndexDefinition { name: index.definition.name.clone(), key, value }
        };
        Self { range_indexes: indexes.iter().map(stored).collect(), ..self }
    }

    /// The table's range indexes, which are built when they are first used.
    pub fn range_indexes(&self, layout: &Layout) -> Result<Vec<Arc<RangeIndex>>> {
        let index = |IndexDefinition { name, key, value }: &IndexDefinition| {
            let (key, value) = (layout.stored.index_of(key)?, layout.stored.index_of(value)?);
            RangeIndex::new(RangeDefinition { name: name.clone(), key, value }, layout)
                .map(Arc::new)
        };
        self.range_indexes.iter().map(index).collect()
    }

    /// Whether the two take the same rows and give the same answers, however they are indexed.
    pub fn means(&self, other: &Self) -> bool {
        (&self.system_time, &self.application_time) == (&other.system_time, &other.application_time)
            && (&self.unique, &self.defaults, &self.view)
                == (&other.unique, &other.defaults, &other.view)
    }

    /// The layout for each application period, or `None` if the definition does not fit `stored`.
    pub(super) fn layouts(&self, stored: &SchemaRef) -> Option<Vec<Arc<Layout>>> {
        let columns = |names: &[String]| -> Option<Vec<_>> {
            names.iter().map(|name| stored.index_of(name).ok()).collect()
        };
        let unique = self.unique.iter().map(|unique| {
            let period = match &unique.without_overlaps {
                Some(period) => Some(period.columns(stored)?),
                None => None,
            };
            Some(Unique { columns: columns(&unique.columns)?, period })
        });
        let Self { bucket_rows, checkpoint_interval, .. } = *self;
        let system = match &self.system_time {
            Some(period) => Some(period.columns(stored)?),
            None => None,
        };
        let mut layout = Layout {
            stored: Arc::clone(stored),
            periods: PerAxis { system, application: None },
            key: columns(&self.key)?,
            unique: unique.collect::<Option<_>>()?,
            period_name: String::new(),
            history: true,
            tuning: Tuning { bucket_rows, checkpoint_interval },
            partition_rows: self.partition_rows.clamp(1, Partition::MAX_ROWS),
        };
        let mut layouts = Vec::new();
        for StoredPeriod { name, period } in &self.application_time {
            (layout.period_name, layout.periods.application) =
                (name.clone(), Some(period.columns(stored)?));
            layouts.push(Arc::new(layout.clone()));
            // Keys are indexed once, with the first period.
            (layout.key, layout.unique) = Default::default();
        }
        Some(if layouts.is_empty() { vec![Arc::new(layout)] } else { layouts })
    }
}
