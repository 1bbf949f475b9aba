//! A seeded order history, in which every order has four versions.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, Float64Array, Int64Array, RecordBatch, StringViewArray, TimestampMicrosecondArray,
};
use fastrand::Rng;

const VERSIONS: usize = 4;
const BATCH_ROWS: usize = 8192;
pub const MICROS_PER_DAY: i64 = 86_400_000_000;
/// 2020-01-01, where a timestamp axis begins. It lasts 1,000 days.
pub const FIRST_MICROS: i64 = 18_262 * MICROS_PER_DAY;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// 15% of the rows arrive at system time 1. Application periods start anywhere and last up to
    /// a fifth of the axis, and one in ten is open.
    Usual,
    /// The same, in microsecond timestamps.
    Timestamps,
    /// Half of all rows start at the middle of both axes.
    OneInstant,
    /// No period ever ends.
    AllOpen,
    /// Application periods start soon after they are recorded.
    Correlated,
}

#[derive(Clone, Copy)]
pub struct Workload {
    /// Also the number of ticks on each axis.
    pub rows: usize,
    pub shape: Shape,
}

struct Version {
    order: i64,
    customer: i64,
    cents: i64,
    /// Application start and end, then system start and end.
    times: [Option<i64>; 4],
}

impl Workload {
    pub fn usual(rows: usize) -> Self {
        Self { rows, shape: Shape::Usual }
    }

    pub fn batches(self) -> impl Iterator<Item = RecordBatch> + Send {
        let mut rng = Rng::with_seed(1);
        let orders = self.rows / VERSIONS;
        (0..orders).step_by(BATCH_ROWS / VERSIONS).map(move |first| {
            let orders = first..orders.min(first + BATCH_ROWS / VERSIONS);
            let versions: Vec<_> =
                orders.flat_map(|order| self.versions(order as i64, &mut rng)).collect();
            self.batch(&versions, &mut rng)
        })
    }

    fn versions(self, order: i64, rng: &mut Rng) -> [Version; VERSIONS] {
        let ticks = self.rows as i64;
        let mut recorded = [(); VERSIONS].map(|()| rng.i64(2..ticks));
        recorded.sort_unstable();
        if rng.u8(..100) < 15 * VERSIONS as u8 {
            recorded[0] = 1;
        }
        let (customer, is_in_crowd) =
            (rng.i64(0..100_000), self.shape == Shape::OneInstant && rng.bool());
        std::array::from_fn(|version| {
            let (mut sys_from, mut sys_to) =
                (recorded[version], recorded.get(version + 1).copied());
            let mut app_from = rng.i64(0..ticks);
            if is_in_crowd {
                (sys_from, app_from) = (ticks / 2, ticks / 2);
                sys_to = sys_to.map(|_| rng.i64(ticks / 2 + 1..ticks));
            } else if self.shape == Shape::Correlated {
                app_from = sys_from + rng.i64(0..=ticks / 1000);
            }
            let mut app_to = (rng.u8(..10) > 0).then(|| app_from + rng.i64(1..=ticks / 5));
            if self.shape == Shape::AllOpen {
                (sys_to, app_to) = (None, None);
            }
            Version {
                order,
                customer,
                cents: rng.i64(100..100_000),
                times: [Some(app_from), app_to, Some(sys_from), sys_to],
            }
        })
    }

    fn batch(self, versions: &[Version], rng: &mut Rng) -> RecordBatch {
        let integers = |value: fn(&Version) -> i64| {
            Arc::new(Int64Array::from_iter_values(versions.iter().map(value))) as ArrayRef
        };
        let micros_per_tick = 1000 * MICROS_PER_DAY / self.rows as i64;
        let salt = rng.i64(0..micros_per_tick);
        let times = |column: usize| -> ArrayRef {
            let ticks = versions.iter().map(|version| version.times[column]);
            // Each tick gets its own odd microseconds, so that the column has no coarser unit.
            let micros = |tick: i64| {
                FIRST_MICROS + tick * micros_per_tick + (tick * 7919 + salt) % micros_per_tick
            };
            match self.shape {
                Shape::Timestamps => Arc::new(
                    ticks.map(|tick| tick.map(micros)).collect::<TimestampMicrosecondArray>(),
                ),
                _ => Arc::new(ticks.collect::<Int64Array>()),
            }
        };
        let nations = StringViewArray::from_iter_values(
            versions.iter().map(|version| format!("nation {}", version.customer % 25)),
        );
        let prices = Float64Array::from_iter_values(
            versions.iter().map(|version| version.cents as f64 / 100.0),
        );
        RecordBatch::try_from_iter_with_nullable([
            ("orderkey", integers(|version| version.order), false),
            ("customer", integers(|version| version.customer), false),
            ("nation", Arc::new(nations), false),
            ("cents", integers(|version| version.cents), false),
            ("price", Arc::new(prices), false),
            ("app_from", times(0), false),
            ("app_to", times(1), true),
            ("sys_from", times(2), false),
            ("sys_to", times(3), true),
        ])
        .expect("the columns have one length")
    }
}
