//! Every named argument, with its name in SQL and the kind of value that it takes.

use std::fmt::{self, Display, Formatter};

use datafusion::logical_expr::Expr;
use datafusion_bitemporal_index::{Axis, Closed, PerAxis, Ratio};
use datafusion_bitemporal_physical::{JoinKind, Ranking};

use super::words::{Matching, WordSlot};

/// The arguments of a call. Times, lengths and counts stay expressions until a query runs, so that
/// a view reads `now()` afresh.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Arguments {
    /// The `sys_` and `app_` arguments.
    pub axes: PerAxis<AxisArguments>,
    /// Where a window's input has its periods, if it is not read as a bitemporal table.
    pub periods: PerAxis<Option<[usize; 2]>>,
    /// The turns that the axes take.
    pub ratio: Option<Ratio>,
    /// The most slides to make.
    pub slides: Option<Expr>,
    /// The name of the application period to use.
    pub app_period: Option<String>,
    /// The zone of calendar slides, and of times that name none.
    pub time_zone: Option<String>,
    /// Whether an edge that starts on a month's last day stays on last days.
    pub month_end: bool,
    /// Whether to stay open, with a step for each commit.
    pub follow: bool,
    /// What is said of the first input, and of any second.
    pub inputs: [InputArguments; 2],
    /// Expressions over aggregates of the input's columns.
    pub aggregates: Vec<Expr>,
    /// Expressions over the input's columns.
    pub group_by: Vec<Expr>,
    /// Whether a step with an empty window has no row, as under `GROUP BY step`.
    pub skips_empty_steps: bool,
    /// The axis or period that an operator works along.
    pub over: Option<String>,
    /// How far back each instant looks.
    pub range: Option<Expr>,
    /// Pairs of a left and a right expression.
    pub keys: Vec<[Expr; 2]>,
    /// The kind of join.
    pub how: Option<JoinKind>,
    /// Where each left row of an as-of join looks.
    pub times: PerAxis<Option<Expr>>,
    /// How far before its application time a left row looks.
    pub lookback: Option<Expr>,
    /// Whether a join with no system time takes the superseded rows too.
    pub all_versions: bool,
    /// What a pair of an as-of join must pass, over the result's columns.
    pub condition: Option<Expr>,
    /// The longest gap that coalescing bridges.
    pub gap: Option<Expr>,
    /// Expressions over each input, whose values make up a set, or the keys of changes.
    pub columns: Vec<Expr>,
    /// The system time that changes come after.
    pub since: Option<Expr>,
    /// The last system time of changes.
    pub until: Option<Expr>,
    /// Whether changes that cancel out are left out.
    pub net: bool,
    /// If given, only the top rows of each step are needed. `columns` has the keys.
    pub ranking: Option<Ranking>,
    /// The name of a range-aggregate index.
    pub index: Option<String>,
    /// Tests of the result that read no column. DataFusion pushes those into any node.
    pub result_filters: Vec<Expr>,
}

/// The arguments that say which rows of one input count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InputArguments {
    /// Where the period's columns are, in an input that is not a bitemporal table.
    pub period: Option<[usize; 2]>,
    /// The time on a table's other axis.
    pub as_of: Option<Expr>,
    /// A predicate on the input's columns.
    pub filter: Option<Expr>,
    /// Whether its last column breaks ties as a table's `row_id` does, though it is no table.
    pub has_row_ids: bool,
}

/// The arguments of a window on one axis.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AxisArguments {
    /// The first window's start.
    pub start: Option<Expr>,
    /// The first window's length.
    pub range: Option<Expr>,
    /// How far a slide moves the window.
    pub slide: Option<Expr>,
    /// How far a slide moves the window's start, if that differs.
    pub start_slide: Option<Expr>,
    /// Which ends belong to the window.
    pub closed: Option<Closed>,
    /// Which rows are in the window.
    pub matches: Option<Matching>,
    /// The time that the window's end does not pass.
    pub until: Option<Expr>,
}

/// Where a named argument goes.
#[derive(Debug)]
pub enum Slot<'a> {
    /// A time, a length or a count.
    Value(&'a mut Option<Expr>),
    /// A constant string.
    Word(&'a mut dyn WordSlot),
    /// A constant truth.
    Flag(&'a mut bool),
    /// The names of two columns of the input at this place.
    Period(usize, &'a mut Option<[usize; 2]>),
    /// A time, which may read the first input's columns.
    RowTime(&'a mut Option<Expr>),
    /// An expression over the first input's columns.
    Predicate(&'a mut Option<Expr>),
    /// A list of expressions over the first input's columns.
    List(&'a mut Vec<Expr>),
    /// Equalities between the two inputs.
    Keys(&'a mut Vec<[Expr; 2]>),
}

impl<'a> Slot<'a> {
    fn into_exprs(self) -> &'a mut [Expr] {
        match self {
            Self::Value(expr) | Self::RowTime(expr) | Self::Predicate(expr) => expr.as_mut_slice(),
            Self::List(list) => list,
            Self::Keys(pairs) => pairs.as_flattened_mut(),
            Self::Word(_) | Self::Flag(_) | Self::Period(..) => &mut [],
        }
    }

    /// The value, if one was given.
    fn shown(self) -> Option<String> {
        match self {
            Self::Word(word) => word.shown(),
            Self::Flag(flag) => flag.then(|| "true".to_owned()),
            Self::Period(_, columns) => columns.map(|columns| format!("{columns:?}")),
            other => {
                let all: Vec<_> = other.into_exprs().iter().map(Expr::to_string).collect();
                (!all.is_empty()).then(|| all.join(", "))
            }
        }
    }
}

pub(super) fn name_on(axis: Axis, suffix: &str) -> String {
    format!("{}_{suffix}", axis.prefix())
}

impl AxisArguments {
    fn slots(&mut self, axis: Axis) -> [(&'static str, Slot<'_>); 7] {
        let name = |system, application| PerAxis { system, application }[axis];
        [
            (name("sys_start", "app_start"), Slot::Value(&mut self.start)),
            (name("sys_range", "app_range"), Slot::Value(&mut self.range)),
            (name("sys_slide", "app_slide"), Slot::Value(&mut self.slide)),
            (name("sys_start_slide", "app_start_slide"), Slot::Value(&mut self.start_slide)),
            (name("sys_closed", "app_closed"), Slot::Word(&mut self.closed)),
            (name("sys_match", "app_match"), Slot::Word(&mut self.matches)),
            (name("sys_until", "app_until"), Slot::Value(&mut self.until)),
        ]
    }

    /// The name of the first argument that was given, leaving out `_match` unless `with_match`.
    pub(super) fn first_given(&self, axis: Axis, with_match: bool) -> Option<String> {
        let given = [
            ("start", self.start.is_some()),
            ("range", self.range.is_some()),
            ("slide", self.slide.is_some()),
            ("start_slide", self.start_slide.is_some()),
            ("closed", self.closed.is_some()),
            ("match", self.matches.is_some() && with_match),
            ("until", self.until.is_some()),
        ];
        given.into_iter().find(|(_, is_given)| *is_given).map(|(suffix, _)| name_on(axis, suffix))
    }
}

impl Arguments {
    fn slots(&mut self) -> impl Iterator<Item = (&'static str, Slot<'_>)> {
        let [first, second] = &mut self.inputs;
        let others = [
            ("system_time", Slot::Period(0, &mut self.periods.system)),
            ("application_time", Slot::Period(0, &mut self.periods.application)),
            ("ratio", Slot::Word(&mut self.ratio)),
            ("slides", Slot::Value(&mut self.slides)),
            ("app_period", Slot::Word(&mut self.app_period)),
            ("time_zone", Slot::Word(&mut self.time_zone)),
            ("month_end", Slot::Flag(&mut self.month_end)),
            ("follow", Slot::Flag(&mut self.follow)),
            ("period", Slot::Period(0, &mut first.period)),
            ("right_period", Slot::Period(1, &mut second.period)),
            ("as_of", Slot::Value(&mut first.as_of)),
            ("right_as_of", Slot::Value(&mut second.as_of)),
            ("filter", Slot::Predicate(&mut first.filter)),
            ("right_filter", Slot::Predicate(&mut second.filter)),
            ("aggregates", Slot::List(&mut self.aggregates)),
            ("group_by", Slot::List(&mut self.group_by)),
            ("over", Slot::Word(&mut self.over)),
            ("range", Slot::Value(&mut self.range)),
            ("keys", Slot::Keys(&mut self.keys)),
            ("how", Slot::Word(&mut self.how)),
            ("sys_time", Slot::RowTime(&mut self.times.system)),
            ("app_time", Slot::RowTime(&mut self.times.application)),
            ("lookback", Slot::Value(&mut self.lookback)),
            ("all_versions", Slot::Flag(&mut self.all_versions)),
            ("condition", Slot::Predicate(&mut self.condition)),
            ("gap", Slot::Value(&mut self.gap)),
            ("columns", Slot::List(&mut self.columns)),
            ("since", Slot::Value(&mut self.since)),
            ("until", Slot::Value(&mut self.until)),
            ("net", Slot::Flag(&mut self.net)),
            ("index", Slot::Word(&mut self.index)),
            ("result_filter", Slot::List(&mut self.result_filters)),
        ];
        let axes = self.axes.system.slots(Axis::System).into_iter();
        axes.chain(self.axes.application.slots(Axis::Application)).chain(others)
    }

    /// The place for the argument `name`. Each function lists the names that SQL may give it.
    pub fn slot(&mut self, name: &str) -> Option<Slot<'_>> {
        let name = if name == "left_period" { "period" } else { name };
        self.slots().find(|(known, _)| *known == name).map(|(_, slot)| slot)
    }

    /// The columns that are named as periods of the input at `place`.
    pub fn period_columns(&self, place: usize) -> Vec<usize> {
        let periods = [self.inputs[place].period, self.periods.system, self.periods.application];
        periods.into_iter().flatten().flatten().collect()
    }

    /// Every expression among them.
    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.slots().flat_map(|(_, slot)| slot.into_exprs())
    }
}

impl Display for Arguments {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let mut copy = self.clone();
        let mut given = copy.slots().filter_map(|(name, slot)| Some((name, slot.shown()?)));
        given.try_for_each(|(name, value)| write!(f, " {name}=[{value}]"))
    }
}
