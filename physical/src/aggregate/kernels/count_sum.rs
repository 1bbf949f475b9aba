//! `count`, and `sum` and `avg` of integers, decimals and lengths of time.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowNativeTypeOp, AsArray, Int64Array, PrimitiveArray, downcast_primitive,
};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{
    ArrowPrimitiveType, DECIMAL256_MAX_PRECISION, DataType, Decimal256Type, Int64Type, i256,
};
use datafusion::common::{Result, exec_datafusion_err, internal_err};

use super::{Deltas, Kernel, null_below, same_kind};
use crate::aggregate::RowSpans;

/// Has the type of its result.
struct Count(DataType);

pub(crate) fn count(result: DataType) -> Box<dyn Kernel> {
    Box::new(Count(result))
}

impl Kernel for Count {
    fn add(&mut self, _: &RowSpans, _: &[ArrayRef]) -> Result<()> {
        Ok(())
    }

    fn merge(&mut self, _: Box<dyn Kernel>) -> Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        Ok(cast(&Int64Array::from(counts.to_vec()), &self.0)?)
    }

    fn bytes(&self) -> usize {
        0
    }
}

struct Sum<T: ArrowPrimitiveType> {
    deltas: Deltas<T::Native>,
    result: DataType,
}

pub(crate) fn sum(result: DataType, segments: usize) -> Result<Box<dyn Kernel>> {
    macro_rules! sum_of {
        ($type:ty) => {
            Ok(Box::new(Sum::<$type> { deltas: Deltas::new(segments), result: result.clone() }))
        };
    }
    downcast_primitive! {
        &result => (sum_of),
        other => internal_err!("there is no sum of {other}"),
    }
}

impl<T: ArrowPrimitiveType + Send> Kernel for Sum<T> {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        self.deltas.add_all(row_spans, inputs[0].as_primitive::<T>().values());
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.deltas.merge(&same_kind::<Self>(other)?.deltas);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let sums =
            PrimitiveArray::<T>::new(self.deltas.into_totals().into(), null_below(1, counts));
        Ok(Arc::new(sums.with_data_type(self.result)))
    }

    fn bytes(&self) -> usize {
        self.deltas.bytes()
    }
}

/// The state of an average.
pub(crate) const WIDE_SUM: DataType = DataType::Decimal256(DECIMAL256_MAX_PRECISION, 0);

/// Sums in 256 bits at the result's scale, and divides towards zero as DataFusion does.
struct Average {
    deltas: Deltas<i256>,
    /// The argument's scale, if it is a decimal.
    scale: Option<i8>,
    result: DataType,
}

pub(crate) fn whole_average(
    argument: &DataType,
    result: DataType,
    segments: usize,
) -> Result<Box<dyn Kernel>> {
    Ok(Box::new(Average { deltas: Deltas::new(segments), scale: scale_of(argument), result }))
}

fn scale_of(data_type: &DataType) -> Option<i8> {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    match data_type {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale) => {
            Some(*scale)
        }
        _ => None,
    }
}

fn cast_exactly(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

impl Kernel for Average {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let wide = match self.scale {
            Some(scale) => {
                let wide = cast_exactly(
                    &inputs[0],
                    &DataType::Decimal256(DECIMAL256_MAX_PRECISION, scale),
                )?;
                wide.as_primitive::<Decimal256Type>().clone()
            }
            None => cast_exactly(&inputs[0], &DataType::Int64)?
                .as_primitive::<Int64Type>()
                .unary(i256::from),
        };
        self.deltas.add_all(row_spans, wide.values());
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.deltas.merge(&same_kind::<Self>(other)?.deltas);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let scale = scale_of(&self.result);
        let extra_digits =
            scale.zip(self.scale).map_or(0, |(result, argument)| result.abs_diff(argument));
        let factor = i256::from(10).pow_wrapping(extra_digits.into());
        let means = self.deltas.into_totals().into_iter().zip(counts).map(|(sum, &count)| {
            let scaled = sum
                .checked_mul(factor)
                .ok_or_else(|| exec_datafusion_err!("avg overflows {}", self.result))?;
            Ok(scaled.wrapping_div(count.max(1).into()))
        });
        let means = PrimitiveArray::<Decimal256Type>::new(
            means.collect::<Result<Vec<_>>>()?.into(),
            null_below(1, counts),
        );
        let means: ArrayRef = match scale {
            Some(scale) => Arc::new(
                means.with_data_type(DataType::Decimal256(DECIMAL256_MAX_PRECISION, scale)),
            ),
            None => Arc::new(means.unary::<_, Int64Type>(|mean| mean.as_i128() as i64)),
        };
        cast_exactly(&means, &self.result)
    }

    fn into_states(self: Box<Self>, _: &[i64]) -> Result<ArrayRef> {
        let sums = PrimitiveArray::<Decimal256Type>::from(self.deltas.into_totals());
        Ok(Arc::new(sums.with_data_type(WIDE_SUM)))
    }

    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        self.deltas.add_all(row_spans, states.as_primitive::<Decimal256Type>().values());
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.deltas.bytes()
    }
}
