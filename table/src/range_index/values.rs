//! Values as fixed-point integers, so that sums can be subtracted with no loss.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, Float64Type, i256};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion_bitemporal_index::Total;

/// A float's unit lies this many bits below the typical value's leading one.
const FRACTION_BITS: i32 = 75;
/// Leaves room for the sum of 2²⁸ of the greatest values.
const VALUE_BITS: i32 = 99;

/// A value, as the index holds it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Value {
    Null,
    Units(i128),
    /// A float that is no whole number of units: NaN, infinite, or far from the typical size.
    Odd(f64),
}

/// The unit in which a column's values are counted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ValueScale {
    /// Signed integers.
    Signed,
    /// Unsigned integers.
    Unsigned,
    /// Decimals.
    Decimal {
        /// The column's precision.
        precision: u8,
        /// The column's scale.
        scale: i8,
    },
    /// A power of two, once there has been a value to choose it by.
    Float(Option<f64>),
}

/// The counts and sums of the rows in a rectangle.
#[derive(Clone, Debug, Default)]
pub struct RectangleTotals {
    /// The count and sum of the values that are whole numbers of units.
    pub total: Total,
    /// How many have a NULL value.
    pub nulls: i64,
    /// The floats that are not in units.
    pub odd: Vec<f64>,
}

impl RectangleTotals {
    /// How many of the rows have a value that is not NULL.
    pub fn values(&self) -> i64 {
        self.total.count + self.odd.len() as i64
    }

    /// How many rows there are, NULLs included.
    pub fn rows(&self) -> i64 {
        self.values() + self.nulls
    }
}

impl ValueScale {
    pub(super) fn of(data_type: &DataType) -> Option<Self> {
        use DataType::{Decimal32, Decimal64, Decimal128};
        match *data_type {
            Decimal32(precision, scale)
            | Decimal64(precision, scale)
            | Decimal128(precision, scale) => Some(Self::Decimal { precision, scale }),
            _ if data_type.is_signed_integer() => Some(Self::Signed),
            _ if data_type.is_unsigned_integer() => Some(Self::Unsigned),
            _ => data_type.is_floating().then_some(Self::Float(None)),
        }
    }

    pub(super) fn read(&mut self, values: &ArrayRef) -> Result<Vec<Value>> {
        let Self::Float(unit) = self else {
            let scale = if let Self::Decimal { scale, .. } = *self { scale } else { 0 };
            let whole = cast(values, &DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale))?;
            return Ok(whole
                .as_primitive::<Decimal128Type>()
                .iter()
                .map(|it| it.map_or(Value::Null, Value::Units))
                .collect());
        };
        let floats = cast(values, &DataType::Float64)?;
        let floats = floats.as_primitive::<Float64Type>();
        if unit.is_none() {
            let mut sizes: Vec<f64> =
                floats.iter().flatten().filter(|it| it.is_normal()).map(f64::abs).collect();
            let middle = sizes.len() / 2;
            let typical = (!sizes.is_empty())
                .then(|| *sizes.select_nth_unstable_by(middle, f64::total_cmp).1);
            *unit =
                typical.map(|it| 2_f64.powi((it.log2() as i32 - FRACTION_BITS).max(f64::MIN_EXP)));
        }
        let (unit, limit) = (unit.unwrap_or(f64::NAN), 2_f64.powi(VALUE_BITS));
        let value = |float: f64| match float / unit {
            _ if float == 0.0 => Value::Units(0),
            units if units.abs() < limit && units.abs() >= 1.0 && units.fract() == 0.0 => {
                Value::Units(units as i128)
            }
            _ => Value::Odd(float),
        };
        Ok(floats.iter().map(|float| float.map_or(Value::Null, value)).collect())
    }

    /// The types that `sum` and `avg` have in SQL.
    pub fn result_types(self) -> [DataType; 2] {
        let wider = |precision: u8, more: u8| (precision + more).min(DECIMAL128_MAX_PRECISION);
        match self {
            Self::Signed => [DataType::Int64, DataType::Float64],
            Self::Unsigned => [DataType::UInt64, DataType::Float64],
            Self::Float(_) => [DataType::Float64, DataType::Float64],
            Self::Decimal { precision, scale } => [
                DataType::Decimal128(wider(precision, 10), scale),
                DataType::Decimal128(
                    wider(precision, 4),
                    (scale + 4).min(DECIMAL128_MAX_PRECISION as i8),
                ),
            ],
        }
    }

    fn float_sum(self, sums: &RectangleTotals) -> f64 {
        let unit = if let Self::Float(Some(unit)) = self { unit } else { 1.0 };
        sums.odd.iter().fold(sums.total.sum as f64 * unit, |sum, odd| sum + odd)
    }

    /// The `sum` of each rectangle.
    pub fn sums(self, all: &[RectangleTotals]) -> ArrayRef {
        let each = || all.iter().map(|sums| Some(sums).filter(|sums| sums.values() > 0));
        match self {
            Self::Signed => {
                Arc::new(each().map(|it| Some(it?.total.sum as i64)).collect::<Int64Array>())
            }
            Self::Unsigned => {
                Arc::new(each().map(|it| Some(it?.total.sum as u64)).collect::<UInt64Array>())
            }
            Self::Float(_) => {
                Arc::new(each().map(|it| Some(self.float_sum(it?))).collect::<Float64Array>())
            }
            Self::Decimal { .. } => {
                let sums: Decimal128Array = each().map(|it| Some(it?.total.sum)).collect();
                Arc::new(sums.with_data_type(self.result_types()[0].clone()))
            }
        }
    }

    /// The `avg` of each rectangle.
    pub fn averages(self, all: &[RectangleTotals]) -> Result<ArrayRef> {
        let each = all.iter().map(|sums| Some(sums).filter(|sums| sums.values() > 0));
        let [DataType::Decimal128(_, scale), result @ DataType::Decimal128(_, finer)] =
            self.result_types()
        else {
            return Ok(Arc::new(
                each.map(|it| Some(self.float_sum(it?) / it?.values() as f64))
                    .collect::<Float64Array>(),
            ));
        };
        let factor = i256::from(10).wrapping_pow(finer.abs_diff(scale).into());
        let mean = |sums: &RectangleTotals| {
            let mean = i256::from_i128(sums.total.sum) * factor / i256::from(sums.values());
            mean.to_i128().ok_or_else(|| exec_datafusion_err!("avg overflows {result}"))
        };
        let means =
            each.map(|sums| sums.map(mean).transpose()).collect::<Result<Decimal128Array>>()?;
        Ok(Arc::new(means.with_data_type(result)))
    }
}
