//! Size-tiered merging: decides when the small pieces that commits leave behind become one.

/// A piece is merged once it and the later ones together are this many times its size.
const GROWTH: usize = 8;

/// The first piece to merge with all those after it, or the last piece if no merge is due. `sizes`
/// are oldest first, and no merge makes a piece larger than `limit`.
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
