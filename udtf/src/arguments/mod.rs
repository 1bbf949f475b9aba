//! A window function's arguments, as they were written.

mod axis;
mod constants;
mod follow;
mod path;

use datafusion::logical_expr::Expr;
use datafusion_bitemporal_index::{Axis, PerAxis};

pub use constants::{Constants, constant};
pub(crate) use path::{ResolvedPath, choose_period, resolve_path};

/// The arguments stay expressions until a query runs, so that a view reads `now()` afresh.
#[derive(Clone, Debug, Default)]
pub struct Arguments {
    /// The `sys_` and `app_` arguments.
    pub axes: PerAxis<AxisArguments>,
    /// `'M:N'`.
    pub ratio: Option<Expr>,
    /// The most slides to make.
    pub slides: Option<Expr>,
    /// The name of the application period to use.
    pub app_period: Option<Expr>,
    /// The zone of calendar slides, and of times that name none.
    pub time_zone: Option<Expr>,
    /// Whether to stay open, with a step for each commit.
    pub follow: Option<Expr>,
    /// A predicate on the table's columns.
    pub filter: Option<Expr>,
    /// Expressions over aggregates of the table's columns.
    pub aggregates: Vec<Expr>,
    /// Expressions over the table's columns.
    pub group_by: Vec<Expr>,
}

/// One axis's arguments.
#[derive(Clone, Debug, Default)]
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
    pub closed: Option<Expr>,
    /// Which rows are in the window.
    pub matches: Option<Expr>,
    /// The time that the window's end does not pass.
    pub until: Option<Expr>,
}

impl AxisArguments {
    const SUFFIXES: [&str; 7] =
        ["start", "range", "slide", "start_slide", "closed", "match", "until"];

    fn slots(&mut self) -> [&mut Option<Expr>; 7] {
        let Self { start, range, slide, start_slide, closed, matches, until } = self;
        [start, range, slide, start_slide, closed, matches, until]
    }

    /// Those that were given, each with its name.
    fn given(&self, axis: Axis) -> impl Iterator<Item = (String, &Expr)> {
        let Self { start, range, slide, start_slide, closed, matches, until } = self;
        let values = Self::SUFFIXES.into_iter().zip([
            start,
            range,
            slide,
            start_slide,
            closed,
            matches,
            until,
        ]);
        values.filter_map(move |(suffix, value)| Some((name_on(axis, suffix), value.as_ref()?)))
    }
}

fn name_on(axis: Axis, suffix: &str) -> String {
    format!("{}_{suffix}", axis.prefix())
}

/// Where a named argument goes.
#[derive(Debug)]
pub enum Parameter<'a> {
    /// A constant.
    Constant(&'a mut Option<Expr>),
    /// An expression over the table's columns.
    Predicate(&'a mut Option<Expr>),
    /// A list of expressions over the table's columns.
    List(&'a mut Vec<Expr>),
}

impl Arguments {
    fn parameters(&mut self) -> Vec<(String, Parameter<'_>)> {
        let Self {
            axes,
            ratio,
            slides,
            app_period,
            time_zone,
            follow,
            filter,
            aggregates,
            group_by,
        } = self;
        let mut all = Vec::new();
        for (axis, arguments) in
            Axis::BOTH.into_iter().zip([&mut axes.system, &mut axes.application])
        {
            let names = AxisArguments::SUFFIXES.map(|suffix| name_on(axis, suffix));
            all.extend(names.into_iter().zip(arguments.slots().map(Parameter::Constant)));
        }
        let others = [
            ("ratio", Parameter::Constant(ratio)),
            ("slides", Parameter::Constant(slides)),
            ("app_period", Parameter::Constant(app_period)),
            ("time_zone", Parameter::Constant(time_zone)),
            ("follow", Parameter::Constant(follow)),
            ("filter", Parameter::Predicate(filter)),
            ("aggregates", Parameter::List(aggregates)),
            ("group_by", Parameter::List(group_by)),
        ];
        all.extend(others.map(|(name, parameter)| (name.to_owned(), parameter)));
        all
    }

    /// The names in SQL.
    pub fn names() -> Vec<String> {
        Self::default().parameters().into_iter().map(|(name, _)| name).collect()
    }

    /// The place for the argument `name`.
    pub fn parameter(&mut self, name: &str) -> Option<Parameter<'_>> {
        self.parameters().into_iter().find(|(known, _)| known == name).map(|(_, place)| place)
    }
}
