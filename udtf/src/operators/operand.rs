//! An operator's input, and the periods that it is read along.

use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, Region};
use datafusion_bitemporal_physical::{
    PeriodColumns, Projection, ScanExec, Side, Snapshot, Source, TimeType, Times, free_name,
};

use super::subplan::subplan;
use crate::Constants;
use crate::expressions::{Scope, typed_filter};
use crate::pushdown::{Visible, indexes_all_in, lookup};

/// What an operator reads.
#[derive(Clone, Debug)]
pub enum Input {
    /// One of our tables, with its own periods.
    Table(Arc<dyn Source>),
    /// Any rows.
    Query {
        /// The rows.
        plan: LogicalPlan,
        /// Where their period's columns are, unless they are named as an operator's are.
        period: Option<[usize; 2]>,
    },
}

/// An input, and which of its rows count.
#[derive(Clone, Debug)]
pub struct Operand {
    /// The input.
    pub input: Input,
    /// The time on a table's other axis.
    pub as_of: Option<Expr>,
    /// A predicate on its columns.
    pub filter: Option<Expr>,
}

impl Hash for Operand {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.input {
            Input::Table(source) => Arc::as_ptr(source).cast::<()>().hash(state),
            Input::Query { plan, period } => (plan, period).hash(state),
        }
        (&self.as_of, &self.filter).hash(state);
    }
}

/// What an operator works along.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Over {
    System,
    /// The first application period, or else the one of this name.
    Application(Option<String>),
    Both,
}

impl Over {
    pub fn read(over: Option<&Expr>, operands: &[Operand], constants: Constants) -> Result<Self> {
        let lacks_application = |operand: &Operand| matches!(&operand.input, Input::Table(table) if table.snapshot().layout().periods.application.is_none());
        let word = over.map(|over| constants.text("over", over, "system")).transpose()?;
        Ok(match word.map(|word| word.to_lowercase()).as_deref() {
            None if operands.iter().any(lacks_application) => Self::System,
            None | Some("application") => Self::Application(None),
            Some("system") => Self::System,
            Some("both") => Self::Both,
            Some(name) => Self::Application(Some(name.to_owned())),
        })
    }

    /// The axis to sweep, and then any other that counts.
    pub fn axes(&self) -> &'static [Axis] {
        match self {
            Self::System => &[Axis::System],
            Self::Application(_) => &[Axis::Application],
            Self::Both => &Axis::BOTH,
        }
    }

    /// `table` as indexed by this period.
    fn choose(&self, table: &Arc<Snapshot>) -> Result<Arc<Snapshot>> {
        let chosen = match self {
            Self::Application(Some(name)) => {
                table.periods().find(|it| it.layout().period_name.to_lowercase() == *name)
            }
            _ => Some(table),
        };
        let has_axes = |it: &&Arc<Snapshot>| {
            self.axes().iter().all(|&axis| it.layout().periods[axis].is_some())
        };
        chosen.filter(has_axes).cloned().ok_or_else(|| {
            let system = table.layout().periods.system.as_ref().map(|_| "'system'".to_owned());
            let named =
                table.periods().map(|it| it.layout()).filter(|it| it.periods.application.is_some());
            let known: Vec<_> =
                system.into_iter().chain(named.map(|it| format!("'{}'", it.period_name))).collect();
            plan_datafusion_err!(
                "over needs a period that a table lacks: it has {}",
                known.join(" and ")
            )
        })
    }
}

/// The inputs' periods, each in the ticks of the finest type on its axis.
#[derive(Clone, Debug)]
pub(super) struct Periods {
    pub over: Over,
    /// For each input, its period on each of the axes.
    pub columns: Vec<Vec<PeriodColumns>>,
}

impl Periods {
    pub fn new(over: Over, operands: &[Operand], constants: Constants) -> Result<Self> {
        let mut columns =
            operands.iter().map(|it| it.periods(&over)).collect::<Result<Vec<_>>>()?;
        if let [left, right] = columns.as_mut_slice() {
            for (left, right) in left.iter_mut().zip(right) {
                let zone = [&left.time, &right.time]
                    .map(TimeType::zone)
                    .into_iter()
                    .find(|it| !it.is_default())
                    .cloned();
                let time = left.time.finer(&right.time).ok_or_else(|| {
                    plan_datafusion_err!(
                        "one input's period holds {} and the other's {}: make both integers, or both dates or timestamps",
                        left.time.data_type(),
                        right.time.data_type()
                    )
                })?;
                left.time = time.with_zone(zone);
                right.time = left.time.clone();
            }
        }
        let mut is_fixed = false;
        for operand in operands {
            if let Input::Table(table) = &operand.input {
                let table = over.choose(&table.snapshot())?;
                operand.region(&over, &table, constants)?;
                is_fixed |= over != Over::Both
                    && Axis::BOTH.iter().all(|&axis| table.layout().periods[axis].is_some());
            }
        }
        if !is_fixed && operands.iter().any(|operand| operand.as_of.is_some()) {
            return plan_err!(
                "as_of fixes a table's other axis, and here there is none: leave it out"
            );
        }
        Ok(Self { over, columns })
    }

    /// The same, for an operator that takes one axis.
    pub fn single(over: Option<&Expr>, operands: &[Operand], constants: Constants) -> Result<Self> {
        match Over::read(over, operands, constants)? {
            Over::Both => plan_err!(
                "over => 'both' is for temporal_join: choose 'application' or 'system', and fix the other with as_of"
            ),
            over => Self::new(over, operands, constants),
        }
    }

    pub fn time(&self, axis: usize) -> &TimeType {
        &self.columns[0][axis].time
    }
}

/// An operand as one query reads it.
pub(super) struct Reading<'a> {
    session: &'a dyn Session,
    operand: &'a Operand,
    /// For one of our tables, it and the rows that are wanted.
    pub table: Option<(Arc<Snapshot>, Region)>,
    pub filters: Vec<Expr>,
}

impl Operand {
    /// All the rows of `input`.
    pub fn new(input: Input) -> Self {
        Self { input, as_of: None, filter: None }
    }

    /// The input's columns.
    pub fn schema(&self) -> SchemaRef {
        match &self.input {
            Input::Table(table) => Arc::clone(table.snapshot().schema()),
            Input::Query { plan, .. } => Arc::clone(plan.schema().inner()),
        }
    }

    /// The same with a last column that orders the rows: a table's `row_id`, or else a constant.
    pub(super) fn ordered_schema(&self) -> SchemaRef {
        let (schema, Input::Query { .. }) = (self.schema(), &self.input) else {
            return self.schema();
        };
        let order = Field::new(
            free_name("row_id", |name| schema.index_of(name).is_ok()),
            DataType::UInt64,
            false,
        );
        Arc::new(Schema::new(
            schema.fields().iter().cloned().chain([Arc::new(order)]).collect::<Vec<_>>(),
        ))
    }

    pub(super) fn columns(&self) -> Result<DFSchema> {
        DFSchema::try_from(self.schema())
    }

    pub(super) fn checked(mut self) -> Result<Self> {
        let (schema, mut names) = (self.schema(), HashSet::new());
        if let Some(repeated) = schema.fields().iter().find(|field| !names.insert(field.name())) {
            return plan_err!("an input has two columns named \"{}\": rename one", repeated.name());
        }
        self.filter =
            self.filter.take().map(|filter| typed_filter(filter, &self.columns()?)).transpose()?;
        Ok(self)
    }

    fn periods(&self, over: &Over) -> Result<Vec<PeriodColumns>> {
        let period = match &self.input {
            Input::Table(table) => {
                let table = over.choose(&table.snapshot())?;
                return Ok(over
                    .axes()
                    .iter()
                    .filter_map(|&axis| table.layout().periods[axis].clone())
                    .collect());
            }
            Input::Query { period, .. } => period,
        };
        let schema = self.schema();
        // An operator puts its own period last, with underscores added if its input had one.
        let named = |prefix: &str| -> Option<[usize; 2]> {
            let last = |edge| {
                schema.fields().iter().rposition(|it| {
                    it.name().trim_end_matches('_') == format!("{prefix}period_{edge}")
                })
            };
            Some([last("start")?, last("end")?])
        };
        let own = period.or_else(|| named("")).ok_or_else(|| {
            plan_datafusion_err!(
                "an input that is not a bitemporal table needs its period named, as in period => 'valid_from,valid_to', \
                 or left_period and right_period where there are two"
            )
        })?;
        let system = (*over == Over::Both).then(|| named("sys_")).map(|system| {
            system.ok_or_else(|| {
                plan_datafusion_err!("over => 'both' needs a query's system period too: name its columns sys_period_start and sys_period_end")
            })
        });
        system
            .transpose()?
            .into_iter()
            .chain([own])
            .map(|columns| period_in(&schema, columns))
            .collect()
    }

    /// The rows of `table` that count. With no `as_of`, the other axis is as in a window.
    fn region(&self, over: &Over, table: &Snapshot, constants: Constants) -> Result<Region> {
        let mut region = Region::ALL;
        for axis in Axis::BOTH.into_iter().filter(|axis| !over.axes().contains(axis)) {
            let [from, to] = Endpoint::of(axis);
            match (&self.as_of, &table.layout().periods[axis]) {
                (Some(time), Some(period)) => {
                    let time = period
                        .time
                        .bound_of("as_of", &constants.value("as_of", time, period.time.zone())?)?
                        .min(OPEN - 1);
                    (region[from], region[to]) =
                        (Bounds::at_most(time), Bounds::at_least(time + 1));
                }
                _ if axis == Axis::System => region[to] = Bounds::exactly(OPEN),
                _ => {}
            }
        }
        if !indexes_all_in(table, &region) {
            return plan_err!(
                "this table was loaded with history = false, so its past cannot be read: load it with history"
            );
        }
        Ok(region)
    }

    pub(super) async fn read<'a>(
        &'a self,
        session: &'a dyn Session,
        over: &Over,
    ) -> Result<Reading<'a>> {
        let mut table = None;
        if let Input::Table(source) = &self.input {
            let snapshot = over.choose(&source.latest().await?)?;
            let region = self.region(over, &snapshot, Constants::of(session))?;
            table = Some((snapshot, region));
        }
        let mut filters = Vec::new();
        if let Some(filter) = &self.filter {
            filters = split_conjunction_owned(
                Scope::of(session, &self.schema(), [filter])?.simplify(filter.clone())?,
            );
        }
        Ok(Reading { session, operand: self, table, filters })
    }
}

fn period_in(schema: &Schema, columns: [usize; 2]) -> Result<PeriodColumns> {
    let [from, to] = columns.map(|column| schema.field(column));
    let start = TimeType::new(from.data_type())?;
    // A list of values with no finite end gives that column no type.
    let end = if to.data_type().is_null() { start.clone() } else { TimeType::new(to.data_type())? };
    let types = start.zip(end).filter(|_| columns[0] != columns[1]);
    let found = types.and_then(|(start, end)| Some((start.finer(&end)?, [start, end])));
    let (time, types) = found.ok_or_else(|| {
        plan_datafusion_err!(
            "a period needs two columns of integers, or of dates or timestamps, but \"{}\" holds {} and \"{}\" {}: cast them",
            from.name(),
            from.data_type(),
            to.name(),
            to.data_type()
        )
    })?;
    Ok(PeriodColumns { columns, types, time, inclusive_end: false })
}

impl Reading<'_> {
    /// A plan that gives `columns` of the ordered schema, in that order.
    pub async fn plan(&self, columns: &[usize]) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = self.operand.ordered_schema();
        let plan = match (&self.operand.input, &self.table) {
            (Input::Query { plan, .. }, _) => plan,
            (_, table) => {
                let (table, region) =
                    table.as_ref().ok_or_else(|| plan_datafusion_err!("a table was not read"))?;
                let lookup =
                    lookup(self.session, table, &[], Visible::Within(*region), &self.filters)?;
                let (columns, cores) = (
                    Projection::new(&schema, columns.to_vec())?,
                    self.session.config().target_partitions(),
                );
                return Ok(Arc::new(ScanExec::new(
                    Arc::clone(table),
                    columns,
                    lookup,
                    None,
                    cores,
                )));
            }
        };
        let mut builder = LogicalPlanBuilder::from(plan.clone());
        if let Some(filter) = conjunction(self.filters.clone()) {
            builder = builder.filter(filter)?;
        }
        let given = plan.schema().columns();
        let column = |&at: &usize| {
            given
                .get(at)
                .cloned()
                .map_or_else(|| lit(0_u64).alias(schema.field(at).name()), Expr::Column)
        };
        subplan(self.session, &builder.project(columns.iter().map(column))?.build()?).await
    }

    /// A plan that gives `columns` and then whatever more `periods` need, which are moved to match.
    pub async fn plan_with(
        &self,
        columns: &[usize],
        periods: &mut [PeriodColumns],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut all = columns.to_vec();
        for column in periods.iter_mut().flat_map(|period| &mut period.columns) {
            all.extend(Some(*column).filter(|column| !all.contains(column)));
            *column = all.iter().position(|other| other == column).unwrap_or_default();
        }
        self.plan(&all).await
    }

    /// The input of an operator that keeps `columns`, over which `keys` are.
    pub async fn side(
        &self,
        columns: &Projection,
        keys: Vec<Arc<dyn datafusion::physical_expr::PhysicalExpr>>,
        periods: &[PeriodColumns],
    ) -> Result<(Arc<dyn ExecutionPlan>, Side)> {
        let mut periods = periods.to_vec();
        let plan = self.plan_with(columns.columns(), &mut periods).await?;
        let columns = Projection::new(&plan.schema(), (0..columns.columns().len()).collect())?;
        Ok((
            plan,
            Side {
                times: periods.into_iter().map(Box::new).map(Times::Columns).collect(),
                columns,
                keys,
            },
        ))
    }
}
