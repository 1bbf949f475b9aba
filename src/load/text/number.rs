//! Numbers, with either decimal mark and with their thousands grouped.

/// What a cell shows about the rival cell type, such as the other decimal mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RivalHint {
    /// The rival gives the same value.
    None,
    /// The rival gives another value.
    Doubt,
    /// The rival does not fit.
    Proof,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mark {
    Point,
    Comma,
}

#[derive(Clone, Copy)]
pub(super) enum Number {
    Whole(i64),
    Float(f64),
}

#[derive(Clone, Copy)]
pub(super) struct NumberStyle {
    pub mark: Mark,
    /// Whether the column is known to hold numbers. If not, what looks like a code is left as text.
    pub is_certain: bool,
    /// Whether 1.234.567 may be a number, rather than a version or an address.
    pub groups_with_points: bool,
}

impl NumberStyle {
    /// Reads a number. `plain` is working space.
    #[inline]
    pub fn read(self, text: &str, plain: &mut String) -> Option<(Number, RivalHint)> {
        let digits = text.as_bytes();
        let point = digits.iter().position(|byte| !byte.is_ascii_digit());
        match (digits, point) {
            ([b'1'..=b'9', ..], None) if digits.len() < 19 => {
                let value =
                    digits.iter().fold(0, |value, digit| value * 10 + i64::from(digit - b'0'));
                return Some((Number::Whole(value), RivalHint::None));
            }
            ([b'1'..=b'9', ..], Some(point))
                if self.mark == Mark::Point && digits[point] == b'.' =>
            {
                let fraction = &digits[point + 1..];
                if !fraction.is_empty()
                    && fraction.len() != 3
                    && fraction.iter().all(u8::is_ascii_digit)
                {
                    return Some((Number::Float(text.parse().ok()?), RivalHint::Proof));
                }
            }
            _ => {}
        }
        let hint = self.spell_plainly(text, plain)?;
        let is_whole = plain.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
        Some(match plain.parse() {
            Ok(whole) => (Number::Whole(whole), hint),
            // An integer too long for 64 bits is an identifier, whose digits a float would lose.
            Err(_) if is_whole && !self.is_certain => return None,
            Err(_) => (Number::Float(plain.parse().ok()?), hint),
        })
    }

    /// Writes `text` to `plain` as Rust and Arrow spell numbers.
    pub fn spell_plainly(self, text: &str, plain: &mut String) -> Option<RivalHint> {
        let unsigned = text.strip_prefix(['-', '−', '+']).unwrap_or(text);
        plain.clear();
        plain.extend(text.starts_with(['-', '−']).then_some('-'));
        if ["nan", "inf", "infinity"].iter().any(|word| unsigned.eq_ignore_ascii_case(word)) {
            plain.push_str(unsigned);
            return Some(RivalHint::None);
        }
        let (decimal, thousands) = if self.mark == Mark::Point { ('.', ',') } else { (',', '.') };
        let (mantissa, exponent) =
            unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
        let (whole, fraction) = mantissa
            .split_once(decimal)
            .map_or((mantissa, None), |(whole, fraction)| (whole, Some(fraction)));
        let separates = |c: char| {
            c == thousands
                || matches!(c, '\u{a0}' | '\u{202f}' | '\'' | '’')
                || (c == ' ' && fraction.is_some())
        };
        let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());

        let mut groups = whole.split(separates);
        let first = groups.next().filter(|first| is_digits(first))?;
        let could_lead = (1..=3).contains(&first.len()) && !first.starts_with('0');
        plain.push_str(first);
        let mut later_groups = 0;
        for group in groups {
            plain.push_str(
                Some(group).filter(|group| could_lead && group.len() == 3 && is_digits(group))?,
            );
            later_groups += 1;
        }
        let is_code = (first.len() > 1 && first.starts_with('0'))
            || (text.starts_with('+') && fraction.is_none() && first.len() > 6)
            || (whole.contains('.')
                && fraction.is_none()
                && later_groups > 1
                && !self.groups_with_points);
        let has_digits = fraction
            .map_or(!first.is_empty(), |fraction| !fraction.is_empty() && is_digits(fraction));
        if !has_digits || (is_code && !self.is_certain) {
            return None;
        }
        plain.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
        plain.push_str(exponent);

        let could_be_either = could_lead
            && exponent.is_empty()
            && fraction.map_or(later_groups == 1, |f| f.len() == 3 && later_groups == 0);
        Some(match mantissa.contains([decimal, thousands]) {
            false => RivalHint::None,
            true if could_be_either => RivalHint::Doubt,
            true => RivalHint::Proof,
        })
    }
}

/// Whether a number is written as `1.10` or `1E5` are, which as keys differ from `1.1` and `100000`, or
/// with a point and more digits than a float holds.
pub(super) fn loses_its_spelling(text: &str) -> bool {
    let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
    let is_rounded = || {
        let digits = text.trim_start_matches(['+', '-']).trim_end_matches(".0");
        digits.parse::<f64>().is_ok_and(|value| value.to_string() != digits)
    };
    text.contains(['e', 'E'])
        || (fraction.len() > 1 && fraction.ends_with('0'))
        || (!fraction.is_empty() && text.len() > f64::DIGITS as usize && is_rounded())
}
