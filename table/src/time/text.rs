//! Reads dates and times as people and databases spell them.

use std::sync::LazyLock;

use chrono::format::{Item, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime};

use super::zone::to_nanos;
use super::{NANOS_PER_SECOND, Zone};

pub(super) type Pattern = Vec<Item<'static>>;

fn patterns<const N: usize>(texts: [&'static str; N]) -> [Pattern; N] {
    texts.map(|text| StrftimeItems::new(text).collect())
}

static PLAIN_DATES: LazyLock<[Pattern; 9]> = LazyLock::new(|| {
    patterns([
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d %B %Y",
        "%d-%B-%Y",
        "%d/%B/%Y",
        "%B %d, %Y",
        "%B %d %Y",
        "%Y-%B-%d",
    ])
});
static DAY_FIRST: LazyLock<[Pattern; 3]> =
    LazyLock::new(|| patterns(["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y"]));
static MONTH_FIRST: LazyLock<[Pattern; 3]> =
    LazyLock::new(|| patterns(["%m/%d/%Y", "%m.%d.%Y", "%m-%d-%Y"]));
static CLOCKS: LazyLock<[Pattern; 7]> = LazyLock::new(|| {
    patterns([
        "%I:%M:%S%.f %p",
        "%I.%M.%S%.f %p",
        "%I:%M %p",
        "%H:%M:%S%.f",
        "%H.%M.%S%.f",
        "%H:%M",
        "%H%M%S%.f",
    ])
});
static OFFSET: LazyLock<[Pattern; 1]> = LazyLock::new(|| patterns([" %#z"]));

/// How to read a date such as 03/04/2024.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DateOrder {
    /// 3 April.
    DayFirst,
    /// 4 March.
    MonthFirst,
}

/// A date, perhaps with a time of day and an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    /// What the calendar and the clock show.
    pub local: NaiveDateTime,
    /// Whether a time of day was written.
    pub has_time: bool,
    /// Seconds east of UTC.
    pub offset: Option<i32>,
    /// Whether it was read by the given [`DateOrder`].
    pub needs_order: bool,
}

impl Moment {
    /// Reads `text`, which is trimmed. With no `order`, a date that needs one is not read. Nor is a
    /// year of two digits, whose century would be a guess.
    pub fn read(text: &str, order: Option<DateOrder>) -> Option<Self> {
        if let Some((date, rest)) = leading_iso_date(text) {
            return with_clock(date, rest);
        }
        let read = |pattern: &Pattern| {
            let mut parsed = Parsed::new();
            let rest = parse_and_remainder(&mut parsed, text, pattern.iter()).ok()?;
            let date = parsed.to_naive_date().ok()?;
            let has_full_year = date.year() >= 1000
                || text[..text.len() - rest.len()].contains(&format!("{:04}", date.year()));
            with_clock(date, rest).filter(|_| has_full_year)
        };
        let ordered: &[Pattern] = match order {
            Some(DateOrder::DayFirst) => &*DAY_FIRST,
            Some(DateOrder::MonthFirst) => &*MONTH_FIRST,
            None => &[],
        };
        let by_order =
            ordered.iter().find_map(read).map(|moment| Self { needs_order: true, ..moment });
        by_order.or_else(|| PLAIN_DATES.iter().find_map(read))
    }

    /// Nanoseconds since 1970. With no offset of its own, it is on the wall clock in `zone`.
    pub fn instant(self, zone: &Zone) -> Option<i128> {
        match self.offset {
            Some(offset) => Some(to_nanos(self.local) - i128::from(offset) * NANOS_PER_SECOND),
            None => zone.instant(self.local),
        }
    }
}

fn number(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |value, digit| {
        digit.is_ascii_digit().then(|| value * 10 + u32::from(digit - b'0'))
    })
}

/// `2024-01-31` or `20240131`. Nearly every file has these, and patterns are ten times slower.
fn leading_iso_date(text: &str) -> Option<(NaiveDate, &str)> {
    let (year, month, day, length) = match text.as_bytes() {
        [a, b, c, d, b'-', e, f, b'-', g, h, ..] => ([*a, *b, *c, *d], [*e, *f], [*g, *h], 10),
        [a, b, c, d, e, f, g, h, ..] => ([*a, *b, *c, *d], [*e, *f], [*g, *h], 8),
        _ => return None,
    };
    let date = NaiveDate::from_ymd_opt(number(&year)? as i32, number(&month)?, number(&day)?)?;
    Some((date, &text[length..]))
}

pub(super) fn with_clock(date: NaiveDate, rest: &str) -> Option<Moment> {
    if rest.is_empty() {
        return Some(Moment {
            local: date.into(),
            has_time: false,
            offset: None,
            needs_order: false,
        });
    }
    let clock = rest.strip_prefix(['T', 't', ' ', '-', ','])?.trim_start();
    if let [a, b, b':', c, d, b':', e, f] = *clock.as_bytes() {
        let time = number(&[a, b]).zip(number(&[c, d])).zip(number(&[e, f]));
        if let Some(time) =
            time.and_then(|((hour, minute), second)| NaiveTime::from_hms_opt(hour, minute, second))
        {
            return with_offset(date.and_time(time), "");
        }
    }
    // Only a clock that ends in AM or PM can fit the first patterns.
    let twelve_hour = if clock.contains(['M', 'm']) { 0 } else { 3 };
    CLOCKS[twelve_hour..].iter().find_map(|pattern| {
        let mut parsed = Parsed::new();
        let rest = parse_and_remainder(&mut parsed, clock, pattern.iter()).ok()?;
        with_offset(date.and_time(parsed.to_naive_time().ok()?), rest)
    })
}

pub(super) fn with_offset(local: NaiveDateTime, rest: &str) -> Option<Moment> {
    let offset = match rest.trim_start() {
        "" => None,
        "Z" | "UTC" | "GMT" => Some(0),
        _ => {
            let mut parsed = Parsed::new();
            chrono::format::parse(&mut parsed, rest, OFFSET[0].iter()).ok()?;
            Some(parsed.offset()?)
        }
    };
    Some(Moment { local, has_time: true, offset, needs_order: false })
}
