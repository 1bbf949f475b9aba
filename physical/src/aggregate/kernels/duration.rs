//! `duration_sum`, `duration_avg` and `prorated_sum`.
//!
//! A row's overlap is `min(to, end) - max(from, start)`. Each edge of the window passes each time of
//! the row once, so a span has two parts for each: one with the row's time, and one with the edge.
//! The first kind is summed as weight × time. For the second the weights are summed, and multiplied
//! by the edge afterwards. All sums are exact, since times are large beside their differences.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Float64Type;
use datafusion::common::{Result, internal_err};
use datafusion_bitemporal_index::{OPEN, Period, Span, Tick};

use super::exact_sums::ExactSums;
use super::float_sums::{FloatSums, FloatTotals, float_results, read_states, write_states};
use super::terms::{BIAS, Term, TermBlock};
use super::{Deltas, Kernel, same_kind};
use crate::aggregate::duration_function::DurationStatistic;
use crate::aggregate::{RowSpans, SegmentWindows, Segments};

/// Added to the exponent of every weight, so that one that is divided by a period stays above zero.
const HEADROOM: u32 = 160;

/// The sums for the rows' own times, for the window's start and for its end.
struct Parts<T, E> {
    own: T,
    edges: [E; 2],
}

struct ByDuration {
    statistic: DurationStatistic,
    ticks_per_unit: f64,
    /// `None` where only partial results are added.
    windows: Option<SegmentWindows>,
    weighted: Parts<FloatSums, ExactSums>,
    /// The same with weights of 1, for a mean.
    overlaps: Option<Parts<Deltas<i128>, Deltas<i64>>>,
}

/// The inputs are the value, and the start and end of the period.
pub(crate) fn by_duration(
    statistic: DurationStatistic,
    ticks_per_unit: i64,
    Segments { count, windows }: Segments,
) -> Box<dyn Kernel> {
    let edges = [(); 2].map(|()| ExactSums::new(count));
    Box::new(ByDuration {
        statistic,
        ticks_per_unit: ticks_per_unit as f64,
        windows,
        weighted: Parts { own: FloatSums::new(count), edges },
        overlaps: (statistic == DurationStatistic::Mean).then(|| Parts {
            own: Deltas::new(count),
            edges: [(); 2].map(|()| Deltas::new(count)),
        }),
    })
}

/// `weight / length`, to 61 bits or more. So a period that is wholly inside gives its value back.
#[inline]
fn per_tick(weight: Term, length: u64) -> Term {
    let magnitude = weight.mantissa.unsigned_abs();
    let (up, down) = ((magnitude | 1).leading_zeros() - 2, length.leading_zeros());
    let quotient = (u128::from(magnitude << up) << u64::BITS) / u128::from(length << down);
    Term {
        mantissa: quotient as i64 * weight.mantissa.signum(),
        exponent: weight.exponent + down - up - u64::BITS,
    }
}

/// Each row's weight. A prorated row with an endless period has none.
fn weights(statistic: DurationStatistic, values: &[f64], periods: &[Period]) -> TermBlock {
    if statistic != DurationStatistic::Prorated {
        return TermBlock::of_floats(values).shifted(HEADROOM);
    }
    TermBlock::of_terms(values.iter().zip(periods).map(|(&value, period)| {
        let whole = Term::of(if is_endless(period) { 0.0 } else { value });
        let whole = Term { exponent: whole.exponent + HEADROOM, ..whole };
        per_tick(whole, period.to.abs_diff(period.from).max(1))
    }))
}

#[inline]
fn moved(span: Span, by: u32) -> Span {
    Span { enter: span.enter.wrapping_add(by), exit: span.exit.wrapping_add(by) }
}

fn is_endless(period: &Period) -> bool {
    period.from == Tick::MIN || period.to == OPEN
}

impl ByDuration {
    /// The sum of weight × overlap for each segment, and that of the overlaps if it is wanted.
    fn into_totals(self) -> (FloatTotals, Option<Vec<i128>>) {
        let Self { windows, weighted: Parts { mut own, edges }, overlaps, .. } = self;
        let weights = edges.map(ExactSums::into_totals);
        let mut overlaps =
            overlaps.map(|it| (it.own.into_totals(), it.edges.map(Deltas::into_totals)));
        if let Some(SegmentWindows { edges, steps }) = &windows {
            for (segment, &step) in steps.iter().enumerate() {
                let span = Span { enter: segment as u32, exit: segment as u32 + 1 };
                for (side, time) in
                    [edges.start.at(step), edges.end.at(step)].into_iter().enumerate()
                {
                    let terms = weights[side].terms(segment);
                    let edge = Term { mantissa: time, exponent: 0 };
                    terms.for_each(|weight| own.finite.add_product(span, weight, edge));
                    if let Some((own, rows)) = &mut overlaps {
                        own[segment] += i128::from(rows[side][segment]) * i128::from(time);
                    }
                }
            }
        }
        (own.into_totals(), overlaps.map(|(own, _)| own))
    }
}

impl Kernel for ByDuration {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let Some(SegmentWindows { edges, steps }) = &self.windows else {
            return internal_err!("an aggregate by duration has rows, but no window");
        };
        let values = inputs[0].as_primitive::<Float64Type>().values();
        let periods =
            edges.period.read_values([1, 2].map(|at| Arc::clone(&inputs[at])), |_| Ok(()))?;
        let mut weights = weights(self.statistic, values, &periods);
        for &(row, _) in weights.outliers.iter().filter(|it| !values[it.0].is_finite()) {
            if self.statistic != DurationStatistic::Prorated || !is_endless(&periods[row]) {
                self.weighted.own.add_infinity(row_spans.of(row), values[row]);
            }
        }

        let spans = row_spans.clone().into_spans(periods.len());
        // A slice's segments may be numbered below their steps.
        let offset = |span: &Span| span.enter.wrapping_sub(steps[span.enter as usize]);
        let offsets: Vec<_> = spans.iter().map(offset).collect();
        // An overlap's end adds to it, and its start takes away.
        for (side, edge, sign) in [(1, &edges.end, 1), (0, &edges.start, -1)] {
            let time = |it: &Period| if side == 0 { it.from } else { it.to };
            let mut times: Vec<_> = periods.iter().map(time).collect();
            let split = |((&span, &offset), passing): ((&Span, &u32), u32)| {
                let [before, after] = edge.split(moved(span, offset.wrapping_neg()), passing);
                (moved(before, offset), moved(after, offset))
            };
            let (before, after): (Vec<_>, Vec<_>) =
                spans.iter().zip(&offsets).zip(edge.passings(&times)).map(split).unzip();
            let (with_time, with_edge) = if side == 0 { (before, after) } else { (after, before) };
            // An open end that is never used would make every product wide.
            times
                .iter_mut()
                .zip(&with_time)
                .for_each(|(time, own)| *time *= i64::from(own.enter < own.exit));
            if let Some(overlaps) = &mut self.overlaps {
                let signed = times.iter().map(|&time| i128::from(sign) * i128::from(time));
                overlaps.own.add_each(&with_time, signed);
                overlaps.edges[side].add_each(&with_edge, std::iter::repeat(sign));
            }
            if sign < 0 {
                weights.negate();
            }
            let times = TermBlock::of_integers(times);
            self.weighted.own.finite.add_products(&RowSpans::Each(with_time), &weights, &times);
            self.weighted.edges[side].add_block(&RowSpans::Each(with_edge), &weights);
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let Self { weighted, overlaps, .. } = same_kind::<Self>(other)?;
        self.weighted.own.merge(&weighted.own);
        self.weighted
            .edges
            .iter_mut()
            .zip(&weighted.edges)
            .for_each(|(own, other)| own.merge(other));
        if let Some((own, other)) = self.overlaps.as_mut().zip(overlaps) {
            own.own.merge(&other.own);
            own.edges.iter_mut().zip(&other.edges).for_each(|(own, other)| own.merge(other));
        }
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let unit = if self.statistic == DurationStatistic::Sum { self.ticks_per_unit } else { 1.0 };
        let (sums, overlaps) = self.into_totals();
        Ok(float_results(counts.len(), |segment| {
            let divisor = overlaps.as_ref().map_or(unit, |it| it[segment] as f64);
            (counts[segment] > 0 && divisor > 0.0)
                .then(|| sums.divided(segment, divisor, BIAS + i64::from(HEADROOM)))
        }))
    }

    fn into_states(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let (sums, overlaps) = self.into_totals();
        Ok(write_states(counts.len(), |segment, bytes| {
            sums.write(segment, bytes);
            bytes.extend(overlaps.iter().flat_map(|it| it[segment].to_le_bytes()));
        }))
    }

    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        read_states(row_spans, &states, |span, bytes| {
            let rest = self.weighted.own.add_written(span, bytes)?;
            let Some(overlaps) = &mut self.overlaps else { return Some(rest) };
            let (total, rest) = rest.split_first_chunk()?;
            overlaps.own.add(span, i128::from_le_bytes(*total));
            Some(rest)
        })
    }

    fn bytes(&self) -> usize {
        let Parts { own, edges } = &self.weighted;
        let overlaps =
            self.overlaps.as_ref().map_or(0, |it| it.own.bytes() + 2 * it.edges[0].bytes());
        own.bytes() + edges.iter().map(ExactSums::bytes).sum::<usize>() + overlaps
    }
}
