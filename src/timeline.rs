//! The temporal operators in Rust, with no SQL text.

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_bitemporal_physical::{JoinKind, SetKind};
use datafusion_bitemporal_udtf::nodes::{CallNode, TableNode};
use datafusion_bitemporal_udtf::{Arguments, Constants, InputArguments, Operator};

use crate::frame::frame_of;
use crate::load::find_column;
use crate::{BitemporalTable, Length, Time};

/// Rows with a period, as the input of a temporal operator.
///
/// Each operator gives a [`DataFrame`] whose period is in `period_start` and `period_end`, and
/// which [`Timeline::new`] takes in turn.
///
/// ```
/// use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
/// use datafusion::functions_aggregate::expr_fn::sum;
/// use datafusion::prelude::{SessionContext, col};
/// use datafusion_bitemporal::Timeline;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let fees = record_batch!(("fee", Int64, [5, 7]), ("from", Int64, [1, 2]), ("to", Int64, [4, 6]))?;
/// let fees = Timeline::new(SessionContext::new().read_batch(fees)?, "from", "to")?;
///
/// // 5 from 1 to 2, then 12 until 4, then 7 until 6.
/// assert_eq!(fees.aggregate([], [sum(col("fee"))])?.count().await?, 3);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Timeline {
    state: SessionState,
    rows: TimelineRows,
    given: InputArguments,
    over: Option<String>,
}

impl BitemporalTable {
    /// The current rows along application time or, if the table has none, every row along system time.
    ///
    /// ```
    /// # use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// # use datafusion::prelude::*;
    /// # use datafusion_bitemporal::*;
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let ctx = SessionContext::new();
    /// let rows = record_batch!(("id", Int64, [1, 1]), ("from", Int64, [1, 3]), ("to", Int64, [3, 6]))?;
    /// let table = BitemporalTable::builder(rows.schema()).application_time("from", "to").build([rows])?;
    ///
    /// // The two periods touch, so they become one.
    /// assert_eq!(table.timeline(&ctx).coalesce([col("id")])?.count().await?, 1);
    /// # Ok(())
    /// # }
    /// ```
    pub fn timeline(&self, ctx: &SessionContext) -> Timeline {
        Timeline {
            state: ctx.state(),
            rows: TimelineRows::Table(self.clone()),
            given: InputArguments::default(),
            over: None,
        }
    }

    /// `probes` with `count`, `sum` and `avg` added, from the [index](Self::create_range_index) of
    /// that name. Each probe is a half-open rectangle: `key_from`, `key_to`, `time_from` and `time_to`.
    pub fn range_aggregate(&self, probes: DataFrame, index: &str) -> Result<DataFrame> {
        let (state, plan) = probes.into_parts();
        let arguments = Arguments { index: Some(index.to_owned()), ..Default::default() };
        let table = TableNode::plan(self.source(), "table".into())?;
        frame(state, Operator::RangeAggregate, vec![table, plan], arguments)
    }
}

/// What a [`Timeline`] reads.
#[derive(Clone, Debug)]
enum TimelineRows {
    Table(BitemporalTable),
    Query(Box<LogicalPlan>),
}

fn frame(
    state: SessionState,
    operator: Operator,
    inputs: Vec<LogicalPlan>,
    arguments: Arguments,
) -> Result<DataFrame> {
    let call =
        CallNode::new(operator, arguments, inputs, Constants::at_present(state.config_options()))?;
    frame_of(state, call)
}

impl Timeline {
    /// The rows of `frame`, whose period is in the columns `from` and `to`.
    pub fn new(frame: DataFrame, from: &str, to: &str) -> Result<Self> {
        let (state, plan) = frame.into_parts();
        let column = |name| find_column(plan.schema().inner(), "the period", name);
        let period = Some([column(from)?, column(to)?]);
        let given = InputArguments { period, ..InputArguments::default() };
        Ok(Self { state, rows: TimelineRows::Query(Box::new(plan)), given, over: None })
    }

    /// Works along a table's system time.
    pub fn over_system_time(self) -> Self {
        self.over_period("system")
    }

    /// Works along a table's application period `name`.
    pub fn over_period(self, name: impl Into<String>) -> Self {
        Self { over: Some(name.into()), ..self }
    }

    /// Has a join intersect both axes, and add `sys_period_start` and `sys_period_end`.
    pub fn over_both_axes(self) -> Self {
        self.over_period("both")
    }

    /// Fixes a table's other axis at `time`. It holds for this input alone, where SQL's holds for both.
    pub fn as_of(mut self, time: impl Into<Time>) -> Self {
        self.given.as_of = Some(time.into().0);
        self
    }

    /// Keeps only the rows that pass `predicate`, and any that was given before.
    pub fn filter(mut self, predicate: Expr) -> Self {
        self.given.filter = self.given.filter.into_iter().chain([predicate]).reduce(Expr::and);
        self
    }

    /// A row for each group and longest period over which the aggregates stay the same. With no
    /// `aggregates` it counts.
    pub fn aggregate(
        self,
        group_by: impl IntoIterator<Item = Expr>,
        aggregates: impl IntoIterator<Item = Expr>,
    ) -> Result<DataFrame> {
        self.aggregate_back(None, group_by.into_iter().collect(), aggregates.into_iter().collect())
    }

    /// The same with SQL's `range`: each instant `t` aggregates the rows that hold at any time from
    /// `t - range` to `t`.
    pub fn cumulative_aggregate(
        self,
        range: impl Into<Length>,
        group_by: impl IntoIterator<Item = Expr>,
        aggregates: impl IntoIterator<Item = Expr>,
    ) -> Result<DataFrame> {
        self.aggregate_back(
            Some(range.into().0),
            group_by.into_iter().collect(),
            aggregates.into_iter().collect(),
        )
    }

    /// Joins instant by instant. Each key is an expression over these rows and one over `right`'s.
    /// `how` is `Inner`, `Left`, `Full`, `LeftSemi` or `LeftAnti`.
    ///
    /// ```
    /// # use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// # use datafusion::prelude::*;
    /// # use datafusion_bitemporal::*;
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let ctx = SessionContext::new();
    /// let pay = record_batch!(("id", Int64, [1]), ("from", Int64, [1]), ("to", Int64, [9]))?;
    /// let leave = record_batch!(("who", Int64, [1]), ("from", Int64, [4]), ("to", Int64, [6]))?;
    /// let pay = Timeline::new(ctx.read_batch(pay)?, "from", "to")?;
    /// let leave = Timeline::new(ctx.read_batch(leave)?, "from", "to")?;
    ///
    /// // At work from 1 to 4, and from 6 to 9.
    /// let at_work = pay.join(leave, JoinType::LeftAnti, [(col("id"), col("who"))])?;
    /// assert_eq!(at_work.count().await?, 2);
    /// # Ok(())
    /// # }
    /// ```
    pub fn join(
        self,
        right: Self,
        how: JoinType,
        keys: impl IntoIterator<Item = (Expr, Expr)>,
    ) -> Result<DataFrame> {
        let kind = match how {
            JoinType::Inner => JoinKind::Inner,
            JoinType::Left => JoinKind::Left,
            JoinType::Full => JoinKind::Full,
            JoinType::LeftSemi => JoinKind::Semi,
            JoinType::LeftAnti => JoinKind::Anti,
            other => {
                return plan_err!(
                    "a temporal join cannot be {other}: use Inner, Left, Full, LeftSemi or LeftAnti"
                );
            }
        };
        let keys = keys.into_iter().map(Into::into).collect();
        self.call(
            Operator::Join,
            Some(right),
            Arguments { keys, how: Some(kind), ..Default::default() },
        )
    }

    /// Merges rows that are equal in `columns`, where they overlap or touch. With no `columns`, that
    /// is all but the period's, and a table's system period and `row_id`.
    pub fn coalesce(self, columns: impl IntoIterator<Item = Expr>) -> Result<DataFrame> {
        self.call(Operator::Coalesce, None, comparing(columns))
    }

    /// The same with SQL's `gap`: it also merges periods that are at most that far apart.
    pub fn coalesce_within(
        self,
        gap: impl Into<Length>,
        columns: impl IntoIterator<Item = Expr>,
    ) -> Result<DataFrame> {
        let arguments = Arguments { gap: Some(gap.into().0), ..comparing(columns) };
        self.call(Operator::Coalesce, None, arguments)
    }

    /// The values of `columns` that are in either input at each instant, coalesced.
    pub fn union(self, right: Self, columns: impl IntoIterator<Item = Expr>) -> Result<DataFrame> {
        self.call(Operator::Set(SetKind::Union), Some(right), comparing(columns))
    }

    /// Those that are in this input and not in `right`.
    pub fn except(self, right: Self, columns: impl IntoIterator<Item = Expr>) -> Result<DataFrame> {
        self.call(Operator::Set(SetKind::Except), Some(right), comparing(columns))
    }

    /// Those that are in both.
    pub fn intersect(
        self,
        right: Self,
        columns: impl IntoIterator<Item = Expr>,
    ) -> Result<DataFrame> {
        self.call(Operator::Set(SetKind::Intersect), Some(right), comparing(columns))
    }

    /// What was recorded after `since` and up to `until`: `change`, `changed_at` and the row. `None`
    /// is no limit.
    ///
    /// ```
    /// # use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// # use datafusion::prelude::*;
    /// # use datafusion_bitemporal::*;
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let ctx = SessionContext::new();
    /// let rows = record_batch!(("from", Int64, [1, 3]), ("to", Int64, [Some(3), None]))?;
    /// let table = BitemporalTable::builder(rows.schema()).system_time("from", "to").build([rows])?;
    ///
    /// // At 3, one row left and another came.
    /// assert_eq!(table.timeline(&ctx).changes(Some(2.into()), None)?.count().await?, 2);
    /// # Ok(())
    /// # }
    /// ```
    pub fn changes(self, since: Option<Time>, until: Option<Time>) -> Result<DataFrame> {
        self.call(Operator::Changes, None, between(since, until))
    }

    /// The same, without the rows that came and went in between.
    pub fn net_changes(self, since: Option<Time>, until: Option<Time>) -> Result<DataFrame> {
        self.call(Operator::Changes, None, Arguments { net: true, ..between(since, until) })
    }

    fn aggregate_back(
        self,
        range: Option<Expr>,
        group_by: Vec<Expr>,
        aggregates: Vec<Expr>,
    ) -> Result<DataFrame> {
        self.call(
            Operator::Aggregate,
            None,
            Arguments { range, group_by, aggregates, ..Default::default() },
        )
    }

    fn call(
        self,
        operator: Operator,
        right: Option<Self>,
        mut arguments: Arguments,
    ) -> Result<DataFrame> {
        let mut overs = self.over.iter().chain(right.iter().flat_map(|right| &right.over));
        let over = overs.next();
        if let Some((first, second)) =
            over.zip(overs.next()).filter(|(first, second)| first != second)
        {
            return plan_err!(
                "one input is over '{first}' and the other over '{second}': choose one for both"
            );
        }
        if let (Operator::Changes, Some(over)) = (operator, over.filter(|over| *over != "system")) {
            return plan_err!(
                "changes are along system time, and not over '{over}': leave that out"
            );
        }
        arguments.over = over.cloned();
        let mut inputs = Vec::new();
        let sides =
            [(self.rows, self.given)].into_iter().chain(right.map(|it| (it.rows, it.given)));
        for ((rows, given), slot) in sides.zip(&mut arguments.inputs) {
            *slot = given;
            inputs.push(match rows {
                TimelineRows::Table(table) => TableNode::plan(table.source(), "table".into())?,
                TimelineRows::Query(plan) => *plan,
            });
        }
        frame(self.state, operator, inputs, arguments)
    }
}

fn comparing(columns: impl IntoIterator<Item = Expr>) -> Arguments {
    Arguments { columns: columns.into_iter().collect(), ..Default::default() }
}

fn between(since: Option<Time>, until: Option<Time>) -> Arguments {
    Arguments {
        since: since.map(|time| time.0),
        until: until.map(|time| time.0),
        ..Default::default()
    }
}
