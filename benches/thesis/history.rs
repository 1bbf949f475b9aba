//! A history in the style of TPC-BiH: TPC-H orders at system time 1, then one update scenario at
//! each later system time. The scenarios are those that touch orders, in a mix of our own.

use datafusion_bitemporal_index::{OPEN, PerAxis, Period, Tick};
use fastrand::Rng;
use tpchgen::dates::{MIN_GENERATE_DATE, TOTAL_DATE_RANGE};
use tpchgen::distribution::Distributions;
use tpchgen::generators::{OrderGenerator, OrderStatus};
use tpchgen::text::TextPool;

use super::{Event, Point, Row};

pub struct History {
    /// In the order in which they were recorded.
    pub rows: Vec<Row>,
    /// Every start and end in system time, in order: what a stream of commits would deliver.
    pub log: Vec<(Tick, Event)>,
    pub last: Point,
}

struct Generator {
    history: History,
    rng: Rng,
    now: Tick,
    /// The current rows of orders that are not yet delivered, and of those that are.
    open: Vec<u32>,
    delivered: Vec<u32>,
}

impl Generator {
    fn insert(&mut self, application: Period) {
        let row = self.history.rows.len() as u32;
        self.history
            .rows
            .push(PerAxis { system: Period { from: self.now, to: OPEN }, application });
        self.history.log.push((self.now, Event::new(row, true)));
        if application.to == OPEN { &mut self.open } else { &mut self.delivered }.push(row);
    }

    /// Supersedes a random order's current row, and returns its application period.
    fn close(&mut self, delivered: bool) -> Option<Period> {
        let orders = if delivered { &mut self.delivered } else { &mut self.open };
        let row = orders.swap_remove(self.rng.choice(0..orders.len())?);
        self.history.rows[row as usize].system.to = self.now;
        self.history.log.push((self.now, Event::new(row, false)));
        Some(self.history.rows[row as usize].application)
    }

    fn lasting_from(&mut self, from: Tick) -> Period {
        Period { from, to: from + self.rng.i64(1..=self.history.last.application / 5) }
    }
}

pub fn generate(rows: usize) -> History {
    let ticks = rows as Tick;
    let history = History {
        rows: Vec::new(),
        log: Vec::new(),
        last: PerAxis { system: 1, application: ticks },
    };
    let mut generator = Generator {
        history,
        rng: Rng::with_seed(1),
        now: 1,
        open: Vec::new(),
        delivered: Vec::new(),
    };

    // Comments are not used, so a small pool of text for them will do.
    let (distributions, scale) =
        (Distributions::static_default(), rows as f64 / f64::from(OrderGenerator::SCALE_BASE));
    let text = TextPool::new(1 << 16, distributions);
    let mut orders =
        OrderGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, &text)
            .into_iter();
    let ticks_per_day = (ticks / Tick::from(TOTAL_DATE_RANGE)).max(1);
    let mut next_order = |rng: &mut Rng| {
        let order = orders.next().expect("there is an order for every row");
        let day = Tick::from(order.o_orderdate.into_inner()) % Tick::from(MIN_GENERATE_DATE);
        (day * ticks_per_day + rng.i64(0..ticks_per_day), order.o_orderstatus)
    };

    for _ in 0..rows * 15 / 100 {
        let (from, status) = next_order(&mut generator.rng);
        let period = if status == OrderStatus::Pending {
            Period { from, to: OPEN }
        } else {
            generator.lasting_from(from)
        };
        generator.insert(period);
    }
    while generator.history.rows.len() < rows {
        generator.now += 1;
        let next_version = match generator.rng.u8(..100) {
            // A new order
            0..30 => Some(Period { from: next_order(&mut generator.rng).0, to: OPEN }),
            // A cancellation
            30..33 => generator.close(false).and(None),
            // A delivery, which ends the order's period
            33..58 => generator.close(false).map(|period| generator.lasting_from(period.from)),
            // A payment, which changes no period
            58..85 => generator.close(true),
            // A correction to the past
            _ => generator.close(true).map(|period| generator.lasting_from(period.from)),
        };
        next_version.into_iter().for_each(|period| generator.insert(period));
    }
    generator.history.last.system = generator.now;
    generator.history
}
