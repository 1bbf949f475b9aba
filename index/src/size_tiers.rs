//! Decides when the small pieces that commits leave behind are merged.

/// A row is copied again only once this many times as many rows have piled up from its piece on.
const GROWTH: usize = 8;

/// Where the run of last pieces that should become one begins. `sizes` are oldest first, and no
/// merge makes a piece larger than `limit`. The last piece alone means that none is due.
pub fn merge_from(sizes: &[usize], limit: usize) -> usize {
    let (mut first, mut total) = (sizes.len().saturating_sub(1), 0);
    for (place, &size) in sizes.iter().enumerate().rev() {
        total += size;
        if total > limit {
            break;
        }
        if size * GROWTH <= total {
            first = place;
        }
    }
    first
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_commits_merge_as_an_octal_counter_carries() {
        let mut sizes = Vec::new();
        for commits in 1..=0o1234 {
            sizes.push(1);
            let merged = sizes.drain(merge_from(&sizes, usize::MAX)..).sum();
            sizes.push(merged);
            let digits = format!("{commits:o}");
            assert_eq!(sizes.len(), digits.bytes().map(|digit| usize::from(digit - b'0')).sum());
        }
    }
}
