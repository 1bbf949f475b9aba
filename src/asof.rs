//! `asof_join` in Rust, with no SQL text.

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::DataFrame;
use datafusion_bitemporal_index::Axis;
use datafusion_bitemporal_udtf::nodes::{CallNode, TableNode};
use datafusion_bitemporal_udtf::{Arguments, Constants, Operator};

use crate::frame::frame_of;
use crate::load::find_column;
use crate::{BitemporalTable, Length};

/// Finds for each of some rows the latest figure that was known at its time, as SQL's `asof_join` does.
///
/// ```
/// use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
/// use datafusion::prelude::{SessionContext, col, lit};
/// use datafusion_bitemporal::AsofJoin;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let ctx = SessionContext::new();
/// let quotes = record_batch!(("stock", Utf8, ["a", "a"]), ("at", Int64, [1, 5]), ("bid", Int64, [10, 12]))?;
/// let trades = record_batch!(("stock", Utf8, ["a"]), ("at", Int64, [4]))?;
///
/// let priced = AsofJoin::over(ctx.read_batch(quotes)?)
///     .application_time("at")?
///     .keys([(col("stock"), col("stock"))])
///     .app_time(col("at"))
///     .join(ctx.read_batch(trades)?)?;
/// assert_eq!(priced.filter(col("right_bid").eq(lit(10)))?.count().await?, 1);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct AsofJoin {
    right: LogicalPlan,
    arguments: Arguments,
}

impl BitemporalTable {
    /// An as-of join with this table on the right.
    pub fn asof_join(&self) -> Result<AsofJoin> {
        let right = TableNode::plan(self.source(), "table".into())?;
        Ok(AsofJoin { right, arguments: Arguments::default() })
    }
}

impl AsofJoin {
    /// An as-of join with any rows on the right. Name their [`system_time`](Self::system_time),
    /// their [`application_time`](Self::application_time) or both.
    pub fn over(right: DataFrame) -> Self {
        Self { right: right.into_unoptimized_plan(), arguments: Arguments::default() }
    }

    /// The columns of the right rows' system period. With no `to`, a row is known until a later
    /// one has its key and application start.
    pub fn system_time(self, from: &str, to: Option<&str>) -> Result<Self> {
        self.with_period(Axis::System, [from, to.unwrap_or(from)])
    }

    /// The column of the right rows' application start.
    pub fn application_time(self, from: &str) -> Result<Self> {
        self.with_period(Axis::Application, [from; 2])
    }

    fn with_period(mut self, axis: Axis, names: [&str; 2]) -> Result<Self> {
        let [from, to] =
            names.map(|name| find_column(self.right.schema().inner(), "the period", name));
        self.arguments.periods[axis] = Some([from?, to?]);
        Ok(self)
    }

    /// Uses a table's application period `name`, in place of its first.
    pub fn app_period(mut self, name: impl Into<String>) -> Self {
        self.arguments.app_period = Some(name.into());
        self
    }

    /// Pairs of an expression over the left row and one over the right, which must be equal.
    pub fn keys(mut self, keys: impl IntoIterator<Item = (Expr, Expr)>) -> Self {
        self.arguments.keys = keys.into_iter().map(Into::into).collect();
        self
    }

    /// Takes the right rows that were visible at `time`, an expression over the left row. Without
    /// this it takes the current ones.
    pub fn sys_time(mut self, time: Expr) -> Self {
        self.arguments.times.system = Some(time);
        self
    }

    /// Takes the right rows that start at or before `time`, an expression over the left row.
    pub fn app_time(mut self, time: Expr) -> Self {
        self.arguments.times.application = Some(time);
        self
    }

    /// Leaves out the right rows that start more than `length` before [`app_time`](Self::app_time).
    pub fn lookback(mut self, length: impl Into<Length>) -> Self {
        self.arguments.lookback = Some(length.into().0);
        self
    }

    /// Adds aggregates over all the right rows that it takes, in place of the latest one's columns.
    pub fn aggregates(mut self, aggregates: impl IntoIterator<Item = Expr>) -> Self {
        self.arguments.aggregates = aggregates.into_iter().collect();
        self
    }

    /// Each row of `left`, with the latest right row's columns after the prefix `right_`, or with
    /// the aggregates.
    pub fn join(self, left: DataFrame) -> Result<DataFrame> {
        let (state, left) = left.into_parts();
        let constants = Constants::at_present(state.config_options());
        let call =
            CallNode::new(Operator::AsofJoin, self.arguments, vec![left, self.right], constants)?;
        frame_of(state, call)
    }
}
