//! The index against the definitions of the matches, on random rows and paths.

use std::sync::Arc;

use datafusion_bitemporal_index::{
    Axis, AxisPath, Bisw, Bounds, Closed, EvenTrack, IndexWithDeltas, Match, OPEN, Path, PerAxis,
    Period, PeriodReader, RowClose, SpannedRows, Tick, Tuning,
};
use fastrand::Rng;

type Row = PerAxis<Period>;

/// Small times with many ties, or the same spread out so that they pack in each other way.
struct Times {
    scale: Tick,
    jitter: Tick,
}

impl Times {
    fn random(rng: &mut Rng) -> Self {
        let (scale, jitter) =
            rng.choice([(1, 1), (1 << 40, 1), (1 << 40, 3), (1 << 55, 3)]).unwrap();
        Self { scale, jitter }
    }

    fn pick(&self, rng: &mut Rng, from: Tick, to: Tick) -> Tick {
        rng.i64(from..to) * self.scale + rng.i64(0..self.jitter)
    }

    fn period(&self, rng: &mut Rng) -> Period {
        let from = self.pick(rng, -20, 20);
        Period { from, to: if rng.u8(..5) == 0 { OPEN } else { from + self.pick(rng, 1, 12) } }
    }

    fn axis_path(&self, rng: &mut Rng) -> AxisPath {
        let slide = self.pick(rng, -3, 4).into();
        let track = EvenTrack {
            start: self.pick(rng, -22, 22),
            range: self.pick(rng, 0, 9).into(),
            start_slide: if rng.bool() { slide } else { self.pick(rng, -3, 4).into() },
            end_slide: slide,
            axis: Bounds::ALL,
        };
        match rng.u8(..8) {
            0 => AxisPath::All,
            1 => AxisPath::Current,
            _ => AxisPath::Sliding {
                track: Arc::new(track),
                closed: rng.choice(Closed::ALL).unwrap(),
                matches: (0..rng.u8(1..3)).map(|_| rng.choice(Match::ALL).unwrap()).collect(),
            },
        }
    }
}

fn is_inside(path: &Path, axis: Axis, step: u64, Period { from, to }: Period) -> bool {
    let (closed, matches) = match &path.axes[axis] {
        AxisPath::All => return true,
        AxisPath::Current => return to == OPEN,
        AxisPath::Sliding { closed, matches, .. } => (*closed, matches),
    };
    let window = path.window(axis, step).unwrap();
    let first = window.start + Tick::from(closed == Closed::Right);
    let last = window.end - Tick::from(closed == Closed::Left);
    first <= last
        && matches.iter().all(|test| match test {
            Match::AtEnd => from <= last && last < to,
            Match::Overlaps => from <= last && to > first,
            Match::Starts => first <= from && from <= last,
            Match::Ends => first <= to && to <= last,
            Match::Covers => from <= first && last < to,
        })
}

fn random_rows(rng: &mut Rng, times: &Times) -> Vec<Row> {
    (0..rng.usize(..300)).map(|_| PerAxis::from_fn(|_| times.period(rng))).collect()
}

fn random_tuning(rng: &mut Rng) -> Tuning {
    let bucket_rows = rng.choice([1, 3, 20, 150, 4096]).unwrap();
    Tuning { bucket_rows, checkpoint_interval: rng.usize(1..20) }
}

fn reader(rows: &[Row]) -> PeriodReader {
    let rows = rows.to_vec();
    Arc::new(move |wanted| wanted.iter().map(|&row| rows[row as usize]).collect())
}

fn built(rows: &[Row], tuning: Tuning) -> IndexWithDeltas {
    let index = Bisw::new(0..rows.len() as u32, |row| rows[row as usize], tuning);
    IndexWithDeltas::new(index, reader(rows), tuning)
}

/// Sweeps a random chunk, and counts the matches.
fn check(index: &IndexWithDeltas, rows: &[Row], times: &Times, rng: &mut Rng) -> usize {
    let seed = rng.get_seed();
    let ratio = PerAxis { system: rng.u32(0..4), application: rng.u32(1..4) };
    let axes = PerAxis::from_fn(|_| times.axis_path(rng));
    let path = Path { axes, ratio: rng.bool().then_some(ratio), steps: 30 };
    let first = rng.u64(..5);
    let chunk = path.chunk(first..first + rng.u64(1..25));

    let (mut steady, mut moving, mut matched) = (Vec::new(), SpannedRows::default(), 0);
    for share in index.morsels(chunk.hull()) {
        steady.extend(index.rows_at(&share, index.slots_in(&share, chunk.core())));
        let changes = index.changes(&share, &chunk);
        moving.rows.extend(index.rows_at(&share, changes.rows));
        moving.spans.extend(changes.spans);
    }
    assert!(moving.spans.iter().all(|span| span.enter < span.exit && *span != chunk.span()));
    for (at, step) in (0..).zip(chunk.steps()) {
        let runs = moving.rows.iter().zip(&moving.spans);
        let inside = runs.filter(|(_, span)| (span.enter..span.exit).contains(&at));
        let mut found: Vec<_> = inside.map(|(row, _)| row).chain(&steady).copied().collect();
        found.sort_unstable();
        let expected: Vec<_> = (0..rows.len() as u32)
            .filter(|&row| {
                Axis::BOTH.iter().all(|&a| is_inside(&path, a, step, rows[row as usize][a]))
            })
            .collect();
        assert_eq!(found, expected, "seed {seed}, step {step}");
        let hull = path.hull(chunk.steps());
        assert!(found.iter().all(|&row| hull.holds(&rows[row as usize])), "seed {seed}");
        matched += found.len();
    }
    matched
}

#[test]
fn rows_can_be_closed_in_any_order_and_folded_in() {
    let (mut matched, mut folds) = (0, 0);
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let (times, tuning) = (Times::random(rng), random_tuning(rng));
        let finished = random_rows(rng, &times);
        let (mut rows, mut closes) = (finished.clone(), Vec::new());
        for (row, periods) in (0..).zip(&mut rows).filter(|(_, it)| it.system.to > 0) {
            let end = std::mem::replace(&mut periods.system.to, OPEN);
            closes.extend((end != OPEN).then_some(RowClose { row, end }));
        }
        if rng.bool() {
            closes.sort_by_key(|close| close.end);
        }
        let mut index = built(&rows, tuning);
        if rng.u8(..4) == 0 {
            index = IndexWithDeltas::deferred(
                rows.len() as u32,
                *index.extent(),
                reader(&rows),
                tuning,
            );
        }
        for commit in closes.chunks(rng.usize(1..40)) {
            commit.iter().for_each(|it| rows[it.row as usize].system.to = it.end);
            index = index.with_closed(commit.to_vec());
            assert!(commit.iter().all(|it| index.closed_at(it.row) == Some(it.end)));
            if rng.u8(..3) == 0 {
                (index, folds) = (index.folded(reader(&rows)), folds + 1);
            }
            if rng.u8(..4) == 0 {
                matched += check(&index, &rows, &times, rng);
            }
        }
        matched += check(&index, &finished, &times, rng);
    }
    assert!(matched > 50_000 && folds > 500, "only {matched} matches and {folds} folds");
}

#[test]
fn a_chunk_gives_each_row_the_steps_at_which_it_matches() {
    let mut matched = 0;
    for seed in 0..3000 {
        let rng = &mut Rng::with_seed(seed);
        let times = Times::random(rng);
        let rows = random_rows(rng, &times);
        matched += check(&built(&rows, random_tuning(rng)), &rows, &times, rng);
    }
    assert!(matched > 100_000, "the paths should meet rows, but met only {matched}");
}
