//! Other engines' names for column types.

use datafusion::sql::sqlparser::ast::{ColumnDef, DataType, TimezoneInfo};

/// Turns `DATETIME` and `datetime2` into a `TIMESTAMP` with their digits or more. With none given it has
/// microseconds, which reach the year 9999 as those types do.
pub(super) fn respell_type(column: &mut ColumnDef) {
    let digits = match &column.data_type {
        DataType::Datetime(digits) => *digits,
        DataType::Custom(name, given) if name.to_string().eq_ignore_ascii_case("datetime2") => {
            match given.as_slice() {
                [] => None,
                [digits] if digits.parse::<u8>().is_ok() => digits.parse().ok(),
                _ => return,
            }
        }
        _ => return,
    };
    let digits = digits.map_or(6, |digits| digits.min(u8::MAX.into()).next_multiple_of(3));
    column.data_type = DataType::Timestamp(Some(digits), TimezoneInfo::None);
}
