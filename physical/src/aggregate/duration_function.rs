//! The aggregates by duration, as functions that SQL can name.

use arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};

/// What is made of each value and its row's *overlap*: the part of its period inside the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum DurationStatistic {
    /// The sum of value × overlap.
    Sum,
    /// That, over the sum of the overlaps.
    Mean,
    /// The sum of value × overlap ÷ the whole period.
    Prorated,
}

/// An aggregate by duration. Only a window's kernel can compute one.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct DurationFunction {
    pub(super) statistic: DurationStatistic,
    signature: Signature,
}

impl DurationFunction {
    /// `duration_sum`, `duration_avg` and `prorated_sum`.
    pub fn all() -> [AggregateUDF; 3] {
        [DurationStatistic::Sum, DurationStatistic::Mean, DurationStatistic::Prorated].map(
            |statistic| {
                let signature = Signature::exact(vec![DataType::Float64], Volatility::Immutable);
                Self { statistic, signature }.into()
            },
        )
    }

    /// `function`, if it is one of those.
    pub fn of(function: &AggregateUDF) -> Option<&Self> {
        (function.inner().as_ref() as &dyn std::any::Any).downcast_ref()
    }

    /// What it gives, for a user.
    pub fn summary(&self) -> &'static str {
        match self.statistic {
            DurationStatistic::Sum => "The sum of x × each row's time in the window.",
            DurationStatistic::Mean => "The mean of x, weighted by each row's time in the window.",
            DurationStatistic::Prorated => {
                "The sum of x × the share of each row's period that is in the window."
            }
        }
    }

    /// The error for a call that has no window.
    pub fn misplaced(&self) -> DataFusionError {
        plan_datafusion_err!(
            "{} weighs each row by its time in a window: use it in the aggregates of window_aggregate",
            self.name()
        )
    }
}

impl AggregateUDFImpl for DurationFunction {
    fn name(&self) -> &str {
        match self.statistic {
            DurationStatistic::Sum => "duration_sum",
            DurationStatistic::Mean => "duration_avg",
            DurationStatistic::Prorated => "prorated_sum",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Err(self.misplaced())
    }
}
