//! `median` and percentiles. The values are ranked once, and a cursor follows the wanted rank.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, AsArray, Float64Array, PrimitiveArray, UInt32Array,
    downcast_primitive_array, new_null_array,
};
use arrow::compute::{SortOptions, cast, take};
use arrow::datatypes::{ArrowNativeType, ArrowPrimitiveType, DataType, Float64Type};
use datafusion::common::{Result, internal_err};

use super::buffered::BufferedRows;
use super::rank_set::RankSet;
use super::{Kernel, null_below, same_kind};
use crate::aggregate::RowSpans;
use crate::by_step::ByStep;
use crate::row_order::RowOrder;

/// DataFusion cuts the weight of an interpolation to this many parts.
const WEIGHT_PARTS: f64 = 1e6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Quantile {
    /// Halfway between the two middle values, in their own type.
    Median,
    /// This share of the way from the least value's rank to the greatest's.
    Percentile(f64),
}

impl Quantile {
    /// Where it lies among `count` values, from 0.
    fn place(self, count: i64) -> f64 {
        let share = if let Self::Percentile(share) = self { share } else { 0.5 };
        share * (count - 1) as f64
    }
}

struct Quantiles {
    quantile: Quantile,
    result: DataType,
    kept: BufferedRows,
}

pub(crate) fn quantile(quantile: Quantile, result: DataType) -> Box<dyn Kernel> {
    Box::new(Quantiles { quantile, result, kept: BufferedRows::default() })
}

impl Kernel for Quantiles {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        self.kept.add(row_spans, inputs);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.kept.merge(same_kind::<Self>(other)?.kept);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Self { quantile, result, kept } = *self;
        let Some(rows) = kept.concat()? else { return Ok(new_null_array(&result, counts.len())) };
        let sorted = RowOrder::new(&rows.inputs, &[SortOptions::default()])?.sorted();
        let spans: Vec<_> = sorted.iter().map(|&row| rows.spans[row as usize]).collect();
        drop(rows.spans);
        let changes = ByStep::new(counts.len() as u32 + 1, || {
            spans
                .iter()
                .zip(0_u32..)
                .flat_map(|(span, rank)| [(span.enter, rank), (span.exit, rank)])
        });
        drop(spans);

        let mut inside = RankSet::new(sorted.len());
        let [mut lows, mut highs] = [(); 2].map(|()| vec![0; counts.len()]);
        for (segment, &count) in counts.iter().enumerate() {
            changes.at(segment as u32).iter().for_each(|&rank| inside.toggle(rank as usize));
            if count > 0 {
                let place = quantile.place(count);
                lows[segment] = sorted[inside.nth(place as usize)];
                highs[segment] = sorted[inside.nth(place.ceil() as usize)];
            }
        }
        let values = |places: Vec<u32>| {
            take(&rows.inputs[0], &UInt32Array::new(places.into(), null_below(1, counts)), None)
        };
        let (lows, highs) = (values(lows)?, values(highs)?);
        match quantile {
            Quantile::Median => {
                let (lows, highs) = (lows.as_ref(), highs.as_ref());
                downcast_primitive_array! {
                    lows => Ok(midpoints(lows, highs.as_primitive(), counts)),
                    other => internal_err!("there is no median of {other}"),
                }
            }
            Quantile::Percentile(_) => {
                let [lows, highs] = [lows, highs].map(|it| cast(&it, &DataType::Float64));
                let (lows, highs) = (lows?, highs?);
                let [lows, highs] = [&lows, &highs].map(|it| it.as_primitive::<Float64Type>());
                let values = lows.values().iter().zip(highs.values()).zip(counts).map(
                    |((&low, &high), &count)| match quantile.place(count).fract() {
                        0.0 => low,
                        part => low + (high - low) * ((part * WEIGHT_PARTS).floor() / WEIGHT_PARTS),
                    },
                );
                Ok(cast(&Float64Array::new(values.collect(), lows.nulls().cloned()), &result)?)
            }
        }
    }

    fn bytes(&self) -> usize {
        self.kept.bytes()
    }
}

fn midpoints<T: ArrowPrimitiveType>(
    lows: &PrimitiveArray<T>,
    highs: &PrimitiveArray<T>,
    counts: &[i64],
) -> ArrayRef {
    let two = T::Native::usize_as(2);
    let midpoint = |((&low, &high), count): ((&T::Native, &T::Native), &i64)| {
        match low.add_checked(high) {
            _ if count % 2 == 1 => low,
            Ok(sum) => sum.div_wrapping(two),
            // The two have one sign, and this rounds towards zero as halving their sum would.
            Err(_) if low.is_lt(T::Native::ZERO) => {
                high.sub_wrapping(high.sub_wrapping(low).div_wrapping(two))
            }
            Err(_) => low.add_wrapping(high.sub_wrapping(low).div_wrapping(two)),
        }
    };
    let values = lows.values().iter().zip(highs.values()).zip(counts).map(midpoint);
    let midpoints = PrimitiveArray::<T>::new(values.collect(), lows.nulls().cloned());
    Arc::new(midpoints.with_data_type(lows.data_type().clone()))
}
