//! Integers that sort as the values of any column do.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type, Decimal256Type, Float64Type};
use datafusion::common::Result;

/// The key of the integer zero.
pub(crate) const SIGN: u64 = 1 << 63;

/// A normalised key for each row: a value that sorts later never has a lesser one, in any batch.
pub(crate) struct SortKeys {
    pub keys: Vec<u64>,
    /// Whether only equal values have equal keys.
    pub is_exact: bool,
}

/// Maps a float's bits to a signed integer in IEEE total order, and back.
#[inline]
pub(crate) fn total_order(bits: u64) -> u64 {
    bits ^ ((bits as i64 >> 63) as u64 >> 1)
}

impl SortKeys {
    pub fn new(values: &ArrayRef, options: SortOptions) -> Result<Self> {
        let Self { mut keys, mut is_exact } = Self::ascending(values)?;
        if options.descending {
            keys.iter_mut().for_each(|key| *key = !*key);
        }
        if let Some(nulls) = values.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            let null = if options.nulls_first { 0 } else { u64::MAX };
            for (key, is_valid) in keys.iter_mut().zip(&nulls) {
                is_exact &= !is_valid || *key != null;
                *key = if is_valid { *key } else { null };
            }
        }
        Ok(Self { keys, is_exact })
    }

    fn ascending(values: &ArrayRef) -> Result<Self> {
        use DataType::*;
        let signed = |value: i64| value as u64 ^ SIGN;
        Ok(match values.data_type() {
            Int8 => Self::of_natives(values, |it: i8| signed(it.into())),
            Int16 => Self::of_natives(values, |it: i16| signed(it.into())),
            Int32 | Date32 | Time32(_) | Decimal32(..) => {
                Self::of_natives(values, |it: i32| signed(it.into()))
            }
            Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => {
                Self::of_natives(values, signed)
            }
            UInt64 => Self::of_natives(values, |it: u64| it),
            Boolean | UInt8 | UInt16 | UInt32 => Self::ascending(&cast(values, &Int64)?)?,
            Float16 | Float32 | Float64 => {
                let floats = cast(values, &Float64)?;
                let floats = floats.as_primitive::<Float64Type>().values().iter();
                Self {
                    keys: floats.map(|it| total_order(it.to_bits()) ^ SIGN).collect(),
                    is_exact: true,
                }
            }
            Decimal128(..) => {
                Self::of_wide(values.as_primitive::<Decimal128Type>().values().iter().copied())
            }
            Decimal256(..) => {
                Self::of_wide(values.as_primitive::<Decimal256Type>().values().iter().map(|it| {
                    it.to_i128().unwrap_or(if it.is_negative() { i128::MIN } else { i128::MAX })
                }))
            }
            Utf8 => Self::of_text(values.as_string::<i32>()),
            LargeUtf8 => Self::of_text(values.as_string::<i64>()),
            Utf8View => Self::of_text(values.as_string_view()),
            Dictionary(_, plain) if !plain.is_nested() => Self::ascending(&cast(values, plain)?)?,
            _ => Self { keys: vec![1; values.len()], is_exact: false },
        })
    }

    fn of_natives<T: ArrowNativeType>(values: &ArrayRef, key: impl Fn(T) -> u64) -> Self {
        let data = values.to_data();
        let keys = data.buffer::<T>(0)[..values.len()].iter().map(|&value| key(value)).collect();
        Self { keys, is_exact: true }
    }

    fn of_wide(values: impl Iterator<Item = i128>) -> Self {
        let mut is_exact = true;
        let key = |value: i128| {
            let narrow = value.clamp(i64::MIN.into(), i64::MAX.into());
            is_exact &= narrow == value;
            narrow as u64 ^ SIGN
        };
        Self { keys: values.map(key).collect(), is_exact }
    }

    /// Seven bytes, and then the length, which tells a short text from one that goes on with zeros.
    fn of_text<'a>(values: impl IntoIterator<Item = Option<&'a str>>) -> Self {
        let mut is_exact = true;
        let key = |text: Option<&str>| {
            let (text, mut key) = (text.unwrap_or_default().as_bytes(), [0; 8]);
            key.iter_mut().zip(text).for_each(|(slot, &byte)| *slot = byte);
            key[7] = text.len().min(8) as u8;
            is_exact &= text.len() < 8;
            u64::from_be_bytes(key)
        };
        Self { keys: values.into_iter().map(key).collect(), is_exact }
    }
}
