//! Tells with one read that a partition lacks a key, as most partitions do.

/// A word of the filter serves this many keys, for about one false positive in 150.
const KEYS_PER_WORD: usize = 4;

/// A register-blocked Bloom filter: each key's bits are in one word. Rising hashes read rising words.
#[derive(Debug)]
pub(crate) struct KeyFilter(Vec<u64>);

impl KeyFilter {
    pub fn new(hashes: impl ExactSizeIterator<Item = u32>) -> Self {
        let mut filter = Self(vec![0; hashes.len() / KEYS_PER_WORD + 1]);
        for hash in hashes {
            let word = filter.word(hash);
            filter.0[word] |= bits(hash);
        }
        filter
    }

    pub fn words(&self) -> &[u64] {
        &self.0
    }

    fn word(&self, hash: u32) -> usize {
        Self::word_among(self.0.len(), hash)
    }

    /// Where `hash` is, in a filter of this many words.
    pub fn word_among(words: usize, hash: u32) -> usize {
        ((u64::from(hash) * words as u64) >> u32::BITS) as usize
    }

    /// Whether the word at which `hash` is may hold it.
    pub fn may_be_in(word: u64, hash: u32) -> bool {
        bits(hash) & !word == 0
    }

    pub fn may_hold(&self, hash: u32) -> bool {
        Self::may_be_in(self.0[self.word(hash)], hash)
    }

    /// The candidates among `hashes` that the filter may hold. No read waits for another, since there
    /// is no branch on them.
    pub fn candidates(&self, hashes: &[u32]) -> Vec<u32> {
        let (mut kept, mut count) = (vec![0; hashes.len()], 0);
        for &hash in hashes {
            kept[count] = hash;
            count += usize::from(self.may_hold(hash));
        }
        kept.truncate(count);
        kept
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(self.0.as_slice())
    }
}

fn bits(hash: u32) -> u64 {
    // The hash's high bits have chosen the word, so its low ones are moved up to choose these.
    let mixed = hash.wrapping_mul(0x9e37_79b9);
    1 << (mixed >> 26) | 1 << (mixed >> 20 & 63) | 1 << (mixed >> 14 & 63) | 1 << (mixed >> 8 & 63)
}
