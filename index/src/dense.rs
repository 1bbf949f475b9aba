//! Sweeps all of some consecutive rows of a bucket, with vector instructions.
//!
//! Where a good share of the rows is wanted, working out every row's span and then packing the wanted
//! ones together is quicker than picking those out first.
#![cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]

use std::ops::Range;

use crate::code::Code;
use crate::step_lookup::EvenLookup;
use crate::{Span, SpannedRows};

/// What one column of times does to each row's span.
#[derive(Clone, Copy)]
pub(crate) enum Effect {
    /// Empties it, unless the code is from `least` to `distance` above that.
    Test { least: u64, distance: u64 },
    /// Puts off its start until an edge has passed the time.
    Admit(EvenLookup),
    /// Ends it once an edge has passed the time.
    Expel(EvenLookup),
}

#[derive(Clone, Copy)]
pub(crate) enum Codes<'a> {
    Narrow(&'a [u32]),
    Medium(&'a [[u16; 3]]),
}

pub(crate) struct DenseSweep<'a> {
    pub places: Range<usize>,
    pub first_slot: u32,
    /// Each row's span, before any column has had its effect.
    pub span: Span,
    /// Rows with a longer span are left out.
    pub longest: u32,
    pub columns: Vec<DenseColumn<'a>>,
}

pub(crate) struct DenseColumn<'a> {
    pub codes: Codes<'a>,
    pub effect: Effect,
    /// The same column of the next bucket. It is too short for the processor to learn to prefetch it.
    pub upcoming: Option<Codes<'a>>,
}

impl Codes<'_> {
    /// The memory of the codes at `places`, which need not exist.
    fn addresses(self, places: &Range<usize>) -> impl Iterator<Item = *const i8> {
        const CACHE_LINE: usize = 64;
        let (first, width) = match self {
            Self::Narrow(all) => (all.as_ptr().cast::<i8>(), size_of::<u32>()),
            Self::Medium(all) => (all.as_ptr().cast::<i8>(), size_of::<[u16; 3]>()),
        };
        (places.start * width..places.end * width)
            .step_by(CACHE_LINE)
            .map(move |at| first.wrapping_add(at))
    }
}

impl Effect {
    // Only if it is inlined is it compiled for the caller's processor.
    #[inline(always)]
    fn apply<C: Code>(self, codes: &[C], enters: &mut [u32], exits: &mut [u32]) {
        match self {
            Self::Test { least, distance } => {
                for (exit, code) in exits.iter_mut().zip(codes) {
                    *exit &= u32::from(code.is_near(least, distance)).wrapping_neg();
                }
            }
            Self::Admit(lookup) => {
                for (enter, code) in enters.iter_mut().zip(codes) {
                    *enter = lookup.step_after(code.get()).max(*enter);
                }
            }
            Self::Expel(lookup) => {
                for (exit, code) in exits.iter_mut().zip(codes) {
                    *exit = lookup.step_after(code.get()).min(*exit);
                }
            }
        }
    }
}

impl DenseSweep<'_> {
    /// Appends the rows that have a span, and returns true, if the processor has the instructions.
    #[cfg(target_arch = "x86_64")]
    #[expect(unsafe_code, reason = "it takes over a third off a long slide's sweep")]
    pub fn run(&self, found: &mut SpannedRows) -> bool {
        let has_all = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt");
        if has_all {
            // SAFETY: the processor has the features that this function is compiled for.
            unsafe { avx2::run(self, found) };
        }
        has_all
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn run(&self, _: &mut SpannedRows) -> bool {
        false
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    use super::{Codes, DenseColumn, DenseSweep};
    use crate::select::SET_BITS;
    use crate::{Span, SpannedRows};

    const LANES: usize = 8;
    const BLOCK: usize = 256;

    #[target_feature(enable = "avx2,popcnt")]
    pub fn run(sweep: &DenseSweep, found: &mut SpannedRows) {
        let (mut slots, mut spans) = ([0; BLOCK + LANES], [Span::default(); BLOCK + LANES]);
        let longest = _mm256_set1_epi32(sweep.longest.min(i32::MAX as u32) as i32);
        for first in sweep.places.clone().step_by(BLOCK) {
            let places = first..sweep.places.end.min(first + BLOCK);
            let (mut enters, mut exits) = ([sweep.span.enter; BLOCK], [sweep.span.exit; BLOCK]);
            exits[places.len()..].fill(0);
            for &DenseColumn { codes, effect, upcoming } in &sweep.columns {
                if let Some(upcoming) = upcoming {
                    upcoming.addresses(&places).for_each(|line| _mm_prefetch::<_MM_HINT_T1>(line));
                }
                match codes {
                    Codes::Narrow(all) => {
                        effect.apply(&all[places.clone()], &mut enters, &mut exits)
                    }
                    Codes::Medium(all) => {
                        effect.apply(&all[places.clone()], &mut enters, &mut exits)
                    }
                }
            }

            let (mut count, mut slot) = (0, sweep.first_slot + first as u32);
            let eights = enters.as_chunks::<LANES>().0.iter().zip(exits.as_chunks::<LANES>().0);
            for (&enters, &exits) in eights.take(places.len().div_ceil(LANES)) {
                let [enters, exits]: [__m256i; 2] = [cast(enters), cast(exits)];
                let is_long = _mm256_cmpgt_epi32(_mm256_sub_epi32(exits, enters), longest);
                let is_kept = _mm256_andnot_si256(is_long, _mm256_cmpgt_epi32(exits, enters));
                let bits = _mm256_movemask_ps(_mm256_castsi256_ps(is_kept)) as u8;
                let lanes = _mm256_cvtepu16_epi32(cast(SET_BITS[usize::from(bits)]));
                let kept = _mm256_add_epi32(lanes, _mm256_set1_epi32(slot as i32));
                slots[count..count + LANES].copy_from_slice(&cast::<_, [u32; LANES]>(kept));
                // Unpacking works within each half, so the lanes go to the halves two by two.
                let lanes = _mm256_permute4x64_epi64::<0b11_01_10_00>(lanes);
                let [enters, exits] = [
                    _mm256_permutevar8x32_epi32(enters, lanes),
                    _mm256_permutevar8x32_epi32(exits, lanes),
                ];
                let kept =
                    [_mm256_unpacklo_epi32(enters, exits), _mm256_unpackhi_epi32(enters, exits)];
                let kept = cast::<_, [[u32; 2]; LANES]>(kept);
                for (span, [enter, exit]) in spans[count..count + LANES].iter_mut().zip(kept) {
                    *span = Span { enter, exit };
                }
                (count, slot) = (count + bits.count_ones() as usize, slot + LANES as u32);
            }
            found.rows.extend_from_slice(&slots[..count]);
            found.spans.extend_from_slice(&spans[..count]);
        }
    }
}
