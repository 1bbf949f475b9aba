//! The types that a period column may have.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use arrow::util::display::array_value_to_string;
use chrono::NaiveDateTime;
use datafusion::common::{Result, exec_err};
use datafusion_bitemporal_index::{Bounds, OPEN, Tick};

use super::zone::{from_nanos, to_nanos};
use super::{Moment, NANOS_PER_DAY, NANOS_PER_SECOND, Zone};

/// 9999-12-31, in days since 1970.
const LAST_DAY: i128 = 2_932_896;
/// About 250,000 years: a little less than calendar arithmetic can handle.
const CALENDAR_DAYS: i128 = 91_000_000;
const MILLIS_PER_DAY: i64 = 86_400_000;

/// What a tick counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TickUnit {
    /// Nothing that the calendar knows of.
    Number,
    /// Days on the wall clock.
    Day,
    /// So many nanoseconds of UTC.
    Nanos(i128),
}

/// An integer, date or timestamp type, seen as ticks.
#[derive(Clone, Debug)]
pub struct TimeType {
    data_type: DataType,
    pub(super) unit: TickUnit,
    zone: Zone,
    /// The ticks that the type can hold.
    capacity: Bounds,
    open_from: Tick,
    names_days: bool,
}

impl TimeType {
    /// `None` unless `data_type` is an integer, date or timestamp, or a dictionary of them.
    pub fn new(data_type: &DataType) -> Result<Option<Self>> {
        let between = |min: i64, max: i64| Bounds { min, max };
        let (unit, capacity) = match data_type {
            DataType::Dictionary(_, values) => return Self::new(values),
            DataType::Int8 => (TickUnit::Number, between(i8::MIN.into(), i8::MAX.into())),
            DataType::Int16 => (TickUnit::Number, between(i16::MIN.into(), i16::MAX.into())),
            DataType::Int32 => (TickUnit::Number, between(i32::MIN.into(), i32::MAX.into())),
            DataType::Int64 => (TickUnit::Number, Bounds::ALL),
            DataType::UInt8 => (TickUnit::Number, between(0, u8::MAX.into())),
            DataType::UInt16 => (TickUnit::Number, between(0, u16::MAX.into())),
            DataType::UInt32 => (TickUnit::Number, between(0, u32::MAX.into())),
            DataType::UInt64 => (TickUnit::Number, Bounds::at_least(0)),
            DataType::Date32 | DataType::Date64 => (TickUnit::Day, Bounds::ALL),
            DataType::Timestamp(unit, _) => (TickUnit::Nanos(nanos_in(*unit)), Bounds::ALL),
            _ => return Ok(None),
        };
        let zone = match data_type {
            DataType::Timestamp(_, Some(name)) => name.parse()?,
            _ => Zone::default(),
        };
        let mut time = Self {
            data_type: data_type.clone(),
            unit,
            zone,
            capacity,
            open_from: capacity.max,
            names_days: false,
        };
        if let Some(nanos) = time.nanos_per_tick() {
            let ticks = |nanos_since_1970: i128| {
                (nanos_since_1970 / nanos).clamp(Tick::MIN.into(), OPEN.into()) as Tick
            };
            // A writer may have turned its own midnight into UTC, and the earliest zone is 14 hours ahead.
            let head_start = if unit == TickUnit::Day { 0 } else { 14 * 3600 * NANOS_PER_SECOND };
            time.open_from = ticks(LAST_DAY * NANOS_PER_DAY - head_start);
            let reach = CALENDAR_DAYS * NANOS_PER_DAY;
            time.capacity = between(ticks(-reach), ticks(reach));
        }
        Ok(Some(time))
    }

    /// `Int64`, which holds any type's ticks as they are.
    pub fn ticks_alone() -> Self {
        let (data_type, zone) = (DataType::Int64, Zone::default());
        Self {
            data_type,
            unit: TickUnit::Number,
            zone,
            capacity: Bounds::ALL,
            open_from: OPEN,
            names_days: false,
        }
    }

    /// The type for an axis whose columns have these two: the finer. `None` if one is an integer
    /// and the other is not.
    pub fn finer(&self, other: &Self) -> Option<Self> {
        let is_zoned = |time: &Self| matches!(time.data_type, DataType::Timestamp(_, Some(_)));
        let (coarse, fine) = match (self.nanos_per_tick(), other.nanos_per_tick()) {
            (None, None) if self.capacity.covers(other.capacity) => return Some(self.clone()),
            (None, None) if other.capacity.covers(self.capacity) => return Some(other.clone()),
            (None, None) => return Self::new(&DataType::Int64).ok()?,
            (Some(own), Some(others)) if own <= others => (other, self),
            (Some(_), Some(_)) => (self, other),
            _ => return None,
        };
        match &fine.data_type {
            DataType::Timestamp(unit, None) if is_zoned(coarse) => {
                Self::new(&DataType::Timestamp(*unit, Some(coarse.zone.name()))).ok()?
            }
            _ => Some(fine.clone()),
        }
    }

    /// This type, with every end from `tick` on counted as open.
    pub fn with_open_end(mut self, tick: Tick) -> Self {
        self.open_from = self.open_from.min(tick);
        self
    }

    /// This type, with its calendar in `zone` if that is given.
    pub fn with_zone(self, zone: Option<Zone>) -> Self {
        Self { zone: zone.unwrap_or(self.zone), ..self }
    }

    /// Makes an inclusive end of this type cover the rest of its day. Only text files give such a
    /// type, so it is never stored or sent to a worker.
    pub fn naming_days(self) -> Self {
        Self { names_days: true, ..self }
    }

    /// Whether an inclusive end covers the rest of its day, rather than one tick.
    pub fn names_days(&self) -> bool {
        self.names_days
    }

    /// The Arrow type.
    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    /// The table's zone, or else the column's, or else UTC.
    pub fn zone(&self) -> &Zone {
        &self.zone
    }

    /// Whether a tick means the same in both types.
    pub fn same_ticks(&self, other: &Self) -> bool {
        self.unit == other.unit
    }

    /// Whether this is an integer type.
    pub fn is_number(&self) -> bool {
        self.unit == TickUnit::Number
    }

    /// The least end that counts as open.
    pub fn open_from(&self) -> Tick {
        self.open_from
    }

    /// Where a window's edges may lie. The sweep needs a spare tick on each side.
    pub fn edges(&self) -> Bounds {
        self.capacity.intersect(Bounds { min: Tick::MIN + 2, max: OPEN - 1 })
    }

    pub(super) fn nanos_per_tick(&self) -> Option<i128> {
        match self.unit {
            TickUnit::Number => None,
            TickUnit::Day => Some(NANOS_PER_DAY),
            TickUnit::Nanos(nanos) => Some(nanos),
        }
    }

    /// How many ticks make a day of 24 hours, unless they are plain numbers.
    pub fn ticks_per_day(&self) -> Option<i64> {
        self.nanos_per_tick().map(|nanos| (NANOS_PER_DAY / nanos) as i64)
    }

    /// The ticks of a column of this type. NULLs stay NULL.
    pub fn ticks(&self, column: &dyn Array) -> Result<Int64Array> {
        let plain = cast(column, &self.data_type)?;
        if let Some(unsigned) = plain.as_primitive_opt::<arrow::datatypes::UInt64Type>() {
            return unsigned.try_unary(|value| match value {
                u64::MAX => Ok(OPEN),
                _ => Tick::try_from(value).or_else(|_| {
                    exec_err!(
                        "the time {value} is too large: times must fit a signed 64-bit integer"
                    )
                }),
            });
        }
        let ticks = cast(&plain, &DataType::Int64)?.as_primitive::<Int64Type>().clone();
        Ok(match self.data_type {
            DataType::Date64 => ticks.unary(|millis| millis.div_euclid(MILLIS_PER_DAY)),
            _ => ticks,
        })
    }

    /// A column of this type.
    pub fn array(&self, ticks: Int64Array) -> Result<ArrayRef> {
        let stored: ArrayRef = Arc::new(match self.data_type {
            DataType::Date64 => ticks.unary(|days| days.saturating_mul(MILLIS_PER_DAY)),
            _ => ticks,
        });
        Ok(cast(&stored, &self.data_type)?)
    }

    /// The greatest time, as a column of one value. On the calendar that is the end of the year
    /// 9999, as in SQL, if the type reaches it: Arrow cannot print what its integers could hold.
    pub fn greatest(&self) -> Result<ArrayRef> {
        let last_instant = from_nanos((LAST_DAY + 1) * NANOS_PER_DAY - 1);
        let tick = last_instant.and_then(|local| self.tick_at_wall_clock(local, &self.zone));
        match self.data_type {
            DataType::UInt64 => Ok(Arc::new(UInt64Array::from(vec![u64::MAX]))),
            _ => self.array(vec![tick.unwrap_or(self.capacity.max)].into()),
        }
    }

    /// A tick as a person would write it.
    pub fn show(&self, tick: Tick) -> String {
        let shown = self.array(vec![tick].into()).ok().filter(|_| self.capacity.contains(tick));
        shown.and_then(|a| array_value_to_string(&a, 0).ok()).unwrap_or_else(|| tick.to_string())
    }

    pub(super) fn wall_clock(&self, tick: Tick, zone: &Zone) -> Option<NaiveDateTime> {
        match self.unit {
            TickUnit::Number => None,
            TickUnit::Day => from_nanos(i128::from(tick) * NANOS_PER_DAY),
            TickUnit::Nanos(nanos) => zone.wall_clock(i128::from(tick) * nanos),
        }
    }

    /// The tick that holds `moment`. With no offset of its own, it is on the wall clock in `zone`.
    pub fn tick_at(&self, moment: Moment, zone: &Zone) -> Option<Tick> {
        match moment.offset {
            Some(_) => self.tick_at_instant(moment.instant(zone)?, zone),
            None => self.tick_at_wall_clock(moment.local, zone),
        }
    }

    /// The tick during which the wall clock in `zone` shows `local`.
    pub(super) fn tick_at_wall_clock(&self, local: NaiveDateTime, zone: &Zone) -> Option<Tick> {
        match self.unit {
            TickUnit::Day => to_nanos(local).div_euclid(NANOS_PER_DAY).try_into().ok(),
            _ => self.tick_at_instant(zone.instant(local)?, zone),
        }
    }

    /// The tick that holds an instant, given in nanoseconds since 1970.
    pub(super) fn tick_at_instant(&self, instant: i128, zone: &Zone) -> Option<Tick> {
        match self.unit {
            TickUnit::Number => None,
            TickUnit::Day => self.tick_at_wall_clock(zone.wall_clock(instant)?, zone),
            TickUnit::Nanos(nanos) => instant.div_euclid(nanos).try_into().ok(),
        }
    }

    /// A tick of `source` as one of this type. Dates, and timestamps with no zone beside one that
    /// has, are on the wall clock in `zone`.
    pub fn convert(&self, tick: Tick, source: &Self, zone: &Zone) -> Option<Tick> {
        match (source.nanos_per_tick(), &source.data_type) {
            (None, _) => self.is_number().then_some(tick),
            (Some(nanos), DataType::Timestamp(_, Some(_))) => {
                self.tick_at_instant(i128::from(tick) * nanos, zone)
            }
            (Some(nanos), _) => {
                self.tick_at_wall_clock(from_nanos(i128::from(tick) * nanos)?, zone)
            }
        }
    }
}

pub(super) fn nanos_in(unit: TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => NANOS_PER_SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}
