//! Windows in Rust, with no SQL text.

mod axis;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_bitemporal_index::{PerAxis, Ratio};
use datafusion_bitemporal_udtf::{Arguments, Constants, WindowFunction};

pub use axis::{AxisWindow, Closed, Match};

use crate::BitemporalTable;
use crate::frame::frame_of;
use crate::load::find_column;
use crate::sql::as_call_input;

/// A window on each axis, and the path that they take. Each method is the SQL argument of its name.
///
/// With no system window the current rows match, and with no application window every period
/// does. Mistakes are reported when the window is used on a table.
///
/// ```
/// use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
/// use datafusion::functions_aggregate::expr_fn::sum;
/// use datafusion::prelude::{SessionContext, col};
/// use datafusion_bitemporal::{AxisWindow, BitemporalTable, Window};
/// use futures::TryStreamExt;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let batch = record_batch!(("fee", Int64, [5, 7]), ("from", Int64, [1, 2]), ("to", Int64, [3, 4]))?;
/// let table = BitemporalTable::builder(batch.schema()).application_time("from", "to").build([batch])?;
///
/// let window = Window::new().application(AxisWindow::new().start(1).slide(1)).slides(2);
/// let fees = table.window_aggregate(&SessionContext::new(), window, [], [sum(col("fee"))])?;
/// let steps: Vec<_> = fees.execute_stream().await?.try_collect().await?;
/// assert_eq!(steps.len(), 3);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Window {
    arguments: Arguments,
    period_names: PerAxis<Option<[String; 2]>>,
}

impl Window {
    /// The current rows, in one step.
    pub fn new() -> Self {
        Self::default()
    }

    /// The window on system time.
    pub fn system(mut self, window: AxisWindow) -> Self {
        self.arguments.axes.system = window.arguments;
        self
    }

    /// The window on application time.
    pub fn application(mut self, window: AxisWindow) -> Self {
        self.arguments.axes.application = window.arguments;
        self
    }

    /// The columns of the system period, in an input that is not a bitemporal table.
    pub fn system_time(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.period_names.system = Some([from.into(), to.into()]);
        self
    }

    /// The columns of the application period, in an input that is not a bitemporal table.
    pub fn application_time(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.period_names.application = Some([from.into(), to.into()]);
        self
    }

    /// Makes `system` system slides, then `application` application slides, in a loop. Without it
    /// both axes move at each step.
    pub fn ratio(mut self, system: u32, application: u32) -> Self {
        self.arguments.ratio = Some(Ratio { system, application });
        self
    }

    /// Stops after this many slides, so the steps are 0 to `slides`.
    pub fn slides(mut self, slides: u64) -> Self {
        self.arguments.slides = Some(lit(slides));
        self
    }

    /// SQL's `app_period`: the period to use, where the table has several. It opens no window.
    pub fn application_period(mut self, name: impl Into<String>) -> Self {
        self.arguments.app_period = Some(name.into());
        self
    }

    /// The zone of calendar slides and of times that name none, such as `America/Denver`.
    pub fn time_zone(mut self, zone: impl Into<String>) -> Self {
        self.arguments.time_zone = Some(zone.into());
        self
    }

    /// With `true`, an edge that starts on a month's last day stays on last days.
    pub fn month_end(mut self, month_end: bool) -> Self {
        self.arguments.month_end = month_end;
        self
    }

    /// With `true`, on a versioned table, stays open with a step for each commit.
    ///
    /// ```
    /// # use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// # use datafusion::prelude::*;
    /// # use datafusion_bitemporal::*;
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let ctx = SessionContext::new();
    /// use futures::TryStreamExt;
    ///
    /// let row = record_batch!(("id", Int64, [1]))?;
    /// let table = BitemporalTable::builder(row.schema()).system_versioning(true).build([row.clone()])?;
    /// let mut steps = table.window_changes(&ctx, Window::new().follow(true))?.execute_stream().await?;
    /// assert_eq!(steps.try_next().await?.unwrap().num_rows(), 1);
    ///
    /// let mut transaction = table.begin().await?;
    /// transaction.close([0])?;
    /// transaction.insert(&row)?;
    /// transaction.commit().await?;
    /// assert_eq!(steps.try_next().await?.unwrap().num_rows(), 2);
    /// # Ok(())
    /// # }
    /// ```
    pub fn follow(mut self, follow: bool) -> Self {
        self.arguments.follow = follow;
        self
    }

    /// Counts only the rows that pass `predicate`, and any that was given before.
    pub fn filter(mut self, predicate: Expr) -> Self {
        let filter = &mut self.arguments.inputs[0].filter;
        *filter = filter.take().into_iter().chain([predicate]).reduce(Expr::and);
        self
    }
}

/// The window functions over any frame. [`BitemporalTable`]'s methods say what each gives.
impl Window {
    /// `window_rows` over `input`.
    pub fn rows(self, input: DataFrame) -> Result<DataFrame> {
        self.call(WindowFunction::Rows, input)
    }

    /// `window_changes` over `input`.
    pub fn changes(self, input: DataFrame) -> Result<DataFrame> {
        self.call(WindowFunction::Changes, input)
    }

    /// `window_aggregate` over `input`.
    pub fn aggregate(
        mut self,
        input: DataFrame,
        group_by: impl IntoIterator<Item = Expr>,
        aggregates: impl IntoIterator<Item = Expr>,
    ) -> Result<DataFrame> {
        self.arguments.group_by = group_by.into_iter().collect();
        self.arguments.aggregates = aggregates.into_iter().collect();
        self.call(WindowFunction::Aggregate, input)
    }

    fn call(mut self, function: WindowFunction, input: DataFrame) -> Result<DataFrame> {
        let (state, input) = input.into_parts();
        self.arguments.periods = PerAxis::try_from_fn(|axis| -> Result<_> {
            let Some([from, to]) = &self.period_names[axis] else { return Ok(None) };
            let argument = format!("{}_time", axis.name());
            let find = |name| find_column(input.schema().inner(), &argument, name);
            Ok(Some([find(from)?, find(to)?]))
        })?;
        let constants = Constants::at_present(state.config_options());
        let input = as_call_input(input, &self.arguments, 0, constants)?;
        let call = function.call(self.arguments, input, constants)?;
        frame_of(state, call)
    }
}

/// Each result starts with `step`, `sys_window_start`, `sys_window_end`, `app_window_start` and
/// `app_window_end`. Its stream gives one batch for each step that has rows, and splits a step that
/// is larger than the session's batch size.
impl BitemporalTable {
    /// The rows in the window at each step.
    pub fn window_rows(&self, ctx: &SessionContext, window: Window) -> Result<DataFrame> {
        window.rows(self.frame(ctx)?)
    }

    /// The rows that entered or left the window since the step before, with `change` as 1 or -1.
    pub fn window_changes(&self, ctx: &SessionContext, window: Window) -> Result<DataFrame> {
        window.changes(self.frame(ctx)?)
    }

    /// Aggregates over the window at each step: one row for each group that has rows or, with no
    /// groups, one row always. With no `aggregates` it counts.
    pub fn window_aggregate(
        &self,
        ctx: &SessionContext,
        window: Window,
        group_by: impl IntoIterator<Item = Expr>,
        aggregates: impl IntoIterator<Item = Expr>,
    ) -> Result<DataFrame> {
        window.aggregate(self.frame(ctx)?, group_by, aggregates)
    }

    fn frame(&self, ctx: &SessionContext) -> Result<DataFrame> {
        let scan =
            LogicalPlanBuilder::scan("table", provider_as_source(Arc::new(self.clone())), None)?;
        Ok(DataFrame::new(ctx.state(), scan.build()?))
    }
}
