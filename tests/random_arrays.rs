//! Seeded arrays of any Arrow type.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, TimeUnit};
use fastrand::Rng;

pub struct RandomArrays {
    pub rng: Rng,
    /// Whether a value may be any bits, even those that its type rules out.
    pub any_bits: bool,
}

/// How many values a dictionary with these keys can have, if that is few enough to try.
pub fn key_capacity(keys: &DataType) -> Option<usize> {
    let bits = 8 * keys.primitive_width()? - usize::from(keys.is_signed_integer());
    (bits <= 16).then(|| 1 << bits)
}

impl RandomArrays {
    /// A dictionary in it uses every key, if there are enough rows.
    pub fn array(&mut self, data_type: &DataType, rows: usize, nullable: bool) -> ArrayRef {
        let nulls: Option<NullBuffer> =
            nullable.then(|| (0..rows).map(|_| self.rng.u8(..8) > 0).collect());
        let data = ArrayData::builder(data_type.clone()).len(rows).nulls(nulls.clone());
        let data = match data_type {
            Null | Union(..) | RunEndEncoded(..) => return new_null_array(data_type, rows),
            Boolean => data.add_buffer(self.bytes(rows)),
            FixedSizeBinary(width) => data.add_buffer(self.bytes(rows * *width as usize)),
            Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView => {
                let texts = (0..rows).map(|row| {
                    let text = format!("{}{}", "é".repeat(self.rng.usize(..9)), self.rng.u64(..));
                    nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(text)
                });
                return cast(&texts.collect::<StringArray>(), data_type).unwrap();
            }
            Dictionary(keys, values) => {
                let count = key_capacity(keys).unwrap_or(200);
                let mut next = (0..count as u64).cycle();
                let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
                let numbers: UInt64Array =
                    (0..rows).map(|row| is_valid(row).then(|| next.next().unwrap())).collect();
                let has_null_values = nullable && self.rng.u8(..4) == 0;
                let values = self.array(values, count, has_null_values).to_data();
                let keys = cast(&numbers, keys).unwrap().to_data();
                keys.into_builder().data_type(data_type.clone()).add_child_data(values)
            }
            List(item) | Map(item, _) => {
                let offsets = OffsetBuffer::<i32>::from_lengths((0..rows).map(|row| row % 4));
                let items = self.child(item, offsets[rows] as usize);
                data.add_buffer(offsets.into_inner().into_inner()).add_child_data(items)
            }
            LargeList(item) | ListView(item) | LargeListView(item) => {
                let list = self.array(&List(Arc::clone(item)), rows, nullable);
                return cast(&list, data_type).unwrap();
            }
            FixedSizeList(item, size) => {
                data.add_child_data(self.child(item, rows * *size as usize))
            }
            Struct(fields) => {
                data.child_data(fields.iter().map(|field| self.child(field, rows)).collect())
            }
            _ => data.add_buffer(self.numbers(data_type, rows)),
        };
        make_array(data.align_buffers(true).build().unwrap())
    }

    fn child(&mut self, field: &Field, rows: usize) -> ArrayData {
        self.array(field.data_type(), rows, field.is_nullable()).to_data()
    }

    fn bytes(&mut self, count: usize) -> Buffer {
        (0..count).map(|_| self.rng.u8(..)).collect()
    }

    fn numbers(&mut self, data_type: &DataType, rows: usize) -> Buffer {
        let width = data_type.primitive_width().unwrap();
        let range = match data_type {
            _ if self.any_bits => return self.bytes(rows * width),
            Decimal32(digits, _)
            | Decimal64(digits, _)
            | Decimal128(digits, _)
            | Decimal256(digits, _) => {
                let limit = 10_i128.pow(u32::from(*digits).min(38));
                1 - limit..limit
            }
            Time32(_) => 0..86_400,
            Timestamp(TimeUnit::Second, _) => -(1 << 40)..1 << 40,
            _ => return self.bytes(rows * width),
        };
        let numbers = (0..rows).map(|_| arrow::datatypes::i256::from(self.rng.i128(range.clone())));
        numbers.flat_map(|number| number.to_le_bytes().into_iter().take(width)).collect()
    }
}
