//! Prints results as Markdown, and draws the chart.

use std::fmt::Write;
use std::time::Duration;

/// A figure, and whose it is.
#[derive(Clone)]
pub struct Figure {
    pub who: String,
    pub value: f64,
    pub unit: &'static str,
}

impl Figure {
    pub fn time(who: impl Into<String>, time: Duration) -> Self {
        Self { who: who.into(), value: time.as_secs_f64() * 1e3, unit: "ms" }
    }

    fn amount(&self) -> String {
        format!("{} {}", rounded(self.value), self.unit)
    }
}

fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|&&limit| value < limit).count();
    format!("{value:.decimals$}")
}

pub fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

struct Bar {
    measure: String,
    ratio: f64,
}

#[derive(Default)]
pub struct Report {
    bars: Vec<Bar>,
}

impl Report {
    pub fn heading(&self, suite: &str) {
        println!(
            "\n## {suite}\n\n| Measure | Ours | Best other | Its figure ÷ ours | The rest |\n|---|---|---|---|---|"
        );
    }

    /// Prints our figure beside the least of `others`, and returns their ratio.
    pub fn compare(&self, measure: &str, ours: &Figure, mut others: Vec<Figure>) -> f64 {
        others.sort_by(|a, b| a.value.total_cmp(&b.value));
        let ratio = others[0].value / ours.value;
        let shown: Vec<_> =
            others.iter().map(|other| format!("{} {}", other.who, other.amount())).collect();
        println!(
            "| {measure} | {} | {} | {}× | {} |",
            ours.amount(),
            shown[0],
            rounded(ratio),
            shown[1..].join(", ")
        );
        ratio
    }

    /// The same, with a bar in the chart.
    pub fn chart_and_compare(&mut self, measure: &str, ours: &Figure, others: Vec<Figure>) {
        let ratio = self.compare(measure, ours, others);
        self.bars.push(Bar { measure: measure.to_owned(), ratio });
    }

    pub fn chart(&self) -> String {
        const ROW: usize = 26;
        const LEFT: f64 = 290.0;
        const WIDTH: f64 = 380.0;
        let height = ROW * (self.bars.len() + 2);
        let longest = self.bars.iter().map(|bar| bar.ratio).fold(1.0, f64::max);
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='740' height='{height}' font-family='sans-serif' font-size='13'>\n\
             <rect width='100%' height='100%' fill='white'/>\n\
             <text x='10' y='22' font-weight='bold'>Times faster than the best hand-written SQL on DuckDB, DataFusion or ClickHouse</text>\n"
        );
        for (row, Bar { measure, ratio }) in self.bars.iter().enumerate() {
            let (top, width) = (ROW * row + 38, WIDTH * ratio / longest);
            let baseline = top + 14;
            let _ = writeln!(
                svg,
                "<text x='{}' y='{baseline}' text-anchor='end'>{}</text>\
                 <rect x='{LEFT}' y='{top}' width='{width:.0}' height='18' fill='#2b6cb0'/>\
                 <text x='{:.0}' y='{baseline}'>{}×</text>",
                LEFT - 8.0,
                measure.replace('`', ""),
                LEFT + width + 6.0,
                rounded(*ratio)
            );
        }
        svg + "</svg>\n"
    }
}
