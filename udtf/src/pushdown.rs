//! Works out what the indexes can do for a `WHERE` clause.

use std::ops::Bound;
use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, ident, lit};
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, Region};
use datafusion_bitemporal_physical::{ScanExec, ScanLookup};
use datafusion_bitemporal_table::{KeyRange, PeriodColumns, RangeIndex, Rectangle, Snapshot};

use crate::key_set::key_set;
use crate::{Comparison, ImpliedBounds, can_evaluate, predicate};

/// Whether an index may narrow the rows that `filter` has to test.
pub fn helps(snapshot: &Snapshot, indexes: &[Arc<RangeIndex>], filter: &Expr) -> bool {
    let limits_key =
        |index: &Arc<RangeIndex>| KeyReader::of(snapshot, index.definition.key).is_exact(filter);
    can_evaluate(filter)
        && (region_of(snapshot, filter).region != Region::ALL
            || !key_ranges(snapshot, [filter]).is_empty()
            || key_values(snapshot, filter).is_some()
            || indexes.iter().any(limits_key))
}

/// The indexed column that `filter` keeps to some values, and those.
fn key_values<'a>(snapshot: &Snapshot, filter: &'a Expr) -> Option<(usize, &'a ArrayRef)> {
    let (name, values) = key_set(filter)?;
    let is_named = |&column: &usize| snapshot.schema().field(column).name() == name;
    Some((snapshot.layout().ordered_keys().find(is_named)?, values))
}

/// `scan`, looking up the fewest key values that one of `filters` lists, if that is quicker than reading.
pub fn with_key_values(scan: ScanExec, filters: &[Expr]) -> Result<ScanExec> {
    let listed = filters.iter().filter_map(|filter| key_values(scan.snapshot(), filter));
    match listed.min_by_key(|(_, values)| values.len()) {
        Some((column, values)) if scan.pays_to_look_up(values.len()) => {
            scan.with_key_values(column, values)
        }
        _ => Ok(scan),
    }
}

/// Which versions of its rows a scan sees.
#[derive(Clone, Copy, Debug)]
pub enum Visible {
    /// Every row that was loaded.
    All,
    /// The rows with an open system end.
    Current,
    /// The rows that `FOR` clauses ask for.
    Within(Region),
}

/// How to find the `visible` rows that pass `filters`, or `None` if those are all rows.
pub fn lookup(
    session: &dyn Session,
    snapshot: &Snapshot,
    indexes: &[Arc<RangeIndex>],
    visible: Visible,
    filters: &[Expr],
) -> Result<Option<ScanLookup>> {
    let (is_implicit, mut filters) = (filters.is_empty(), filters.to_vec());
    let mut within = None;
    match visible {
        Visible::All if is_implicit => return Ok(None),
        Visible::All => {}
        Visible::Current => filters.extend(is_current(snapshot)?),
        Visible::Within(region) => within = Some(region),
    }
    let filters = filters.as_slice();
    let (mut region, mut residual) = (within.unwrap_or(Region::ALL), Vec::new());
    for filter in filters {
        let part = region_of(snapshot, filter);
        region = region.intersect(&part.region);
        if !part.is_exact {
            residual.push(filter.clone());
        }
    }
    let helps = indexes_all_in(snapshot, &region) && region != Region::ALL;
    let is_region_exact = within.is_some() || !snapshot.has_timeless_rows();
    let rectangles = indexes
        .iter()
        .filter(|_| is_region_exact)
        .filter_map(|index| rectangle(session, snapshot, index, &region, &residual));
    Ok(Some(ScanLookup {
        rectangles: rectangles.map(Arc::new).collect(),
        within,
        is_implicit,
        is_current: matches!(visible, Visible::Current),
        predicate: predicate(session, snapshot.schema(), filters.to_vec())?,
        region: Some(region).filter(|_| helps || within.is_some()),
        residual: predicate(session, snapshot.schema(), residual)?,
        keys: key_ranges(snapshot, filters),
    }))
}

/// The rows in `region` that pass `others`, if `index` can give exactly those.
fn rectangle(
    session: &dyn Session,
    snapshot: &Snapshot,
    index: &Arc<RangeIndex>,
    region: &Region,
    others: &[Expr],
) -> Option<Rectangle> {
    let [from, to] = Endpoint::of(RangeIndex::axis(snapshot.layout()));
    let (started_by, not_ended_by) = (region[from].max, region[to].min.saturating_sub(1));
    let mut covered = Region::ALL;
    (covered[from].max, covered[to].min) = (started_by, region[to].min);
    let (column, covered) = (index.definition.key, covered.intersect(&snapshot.extent()));
    let reader = KeyReader::of(snapshot, column);
    let is_exact = !region.is_empty()
        && region.covers(&covered)
        && not_ended_by <= started_by.saturating_add(1)
        && others.iter().all(|filter| reader.is_exact(filter))
        && (!others.is_empty() || snapshot.null_count(column) == 0);
    let all = KeyRange { column, low: Bound::Unbounded, high: Bound::Unbounded };
    is_exact.then(|| Rectangle {
        index: Arc::clone(index),
        pool: Arc::clone(&session.runtime_env().memory_pool),
        keys: reader.range(others).unwrap_or(all),
        started_by,
        not_ended_by,
    })
}

/// Whether the index has every row in `region`, which it may not if it was built with no history.
pub fn indexes_all_in(snapshot: &Snapshot, region: &Region) -> bool {
    snapshot.layout().history || region[Endpoint::SystemTo].min > snapshot.times(Axis::System).max
}

fn is_current(snapshot: &Snapshot) -> Result<Option<Expr>> {
    let Some(period) = &snapshot.layout().periods.system else { return Ok(None) };
    let (end, time) = (ident(snapshot.schema().field(period.columns[1]).name()), &period.types[1]);
    if !snapshot.has_sentinels(Axis::System) {
        return Ok(Some(end.is_null()));
    }
    let sentinel = ScalarValue::try_from_array(&time.array(vec![period.open_from()].into())?, 0)?;
    Ok(Some(end.clone().is_null().or(end.gt_eq(lit(sentinel)))))
}

/// A region that holds every indexed row that passes a filter.
struct FilterRegion {
    region: Region,
    /// Whether every row in it passes.
    is_exact: bool,
}

fn region_of(snapshot: &Snapshot, filter: &Expr) -> FilterRegion {
    let mut enclosure = FilterRegion { region: Region::ALL, is_exact: false };
    for axis in Axis::BOTH {
        let Some(period) = &snapshot.layout().periods[axis] else { continue };
        let implied = |side: usize| {
            let name = snapshot.schema().field(period.columns[side]).name();
            let time = &period.types[side];
            (time.same_ticks(&period.time) && !time.names_days())
                .then(|| ImpliedBounds::by(filter, name, time))
        };
        let sides =
            [implied(0), implied(1).map(|stored| as_indexed(stored, snapshot, axis, period))];
        for (endpoint, implied) in Endpoint::of(axis).into_iter().zip(sides) {
            if let Some(implied) = implied {
                enclosure.region[endpoint] = implied.ticks;
                enclosure.is_exact |= implied.is_exact;
            }
        }
    }
    enclosure
}

/// Restates a condition on stored ends as one on indexed ends, where NULL and every sentinel are one tick.
fn as_indexed(
    stored: ImpliedBounds,
    snapshot: &Snapshot,
    axis: Axis,
    period: &PeriodColumns,
) -> ImpliedBounds {
    let sentinels = Bounds::at_least(period.open_from());
    let (has_nulls, has_sentinels) =
        (snapshot.null_count(period.columns[1]) > 0, snapshot.has_sentinels(axis));
    let some_open_pass =
        stored.null || !stored.ticks.intersect(sentinels).is_empty() && has_sentinels;
    let all_open_pass =
        (stored.null || !has_nulls) && (stored.ticks.covers(sentinels) || !has_sentinels);

    let mut finite = stored.ticks.intersect(Bounds::at_most(sentinels.min.saturating_sub(1)));
    let reaches_open = finite.is_empty() || finite.max + 1 == sentinels.min;
    if finite.is_empty() {
        finite = Bounds::EMPTY;
    } else if period.inclusive_end {
        finite = Bounds { min: finite.min + i64::from(finite.min > i64::MIN), max: finite.max + 1 };
    }
    match some_open_pass {
        true => ImpliedBounds {
            ticks: finite.hull(Bounds::exactly(OPEN)),
            is_exact: stored.is_exact && all_open_pass && reaches_open,
            ..stored
        },
        false => ImpliedBounds { ticks: finite, ..stored },
    }
}

fn key_ranges<'a>(
    snapshot: &Snapshot,
    filters: impl IntoIterator<Item = &'a Expr> + Copy,
) -> Vec<KeyRange> {
    let range_of = |&column: &usize| KeyReader::of(snapshot, column).range(filters);
    snapshot.layout().key.iter().filter_map(range_of).collect()
}

type ValueBounds<'a> = [Bound<&'a ScalarValue>; 2];

struct KeyReader<'a> {
    column: usize,
    name: &'a str,
    data_type: &'a arrow::datatypes::DataType,
}

impl<'a> KeyReader<'a> {
    fn of(snapshot: &'a Snapshot, column: usize) -> Self {
        let field = snapshot.schema().field(column);
        Self { column, name: field.name(), data_type: field.data_type() }
    }

    /// The range that the key is within wherever all of `filters` are true.
    fn range<'e>(&self, filters: impl IntoIterator<Item = &'e Expr>) -> Option<KeyRange> {
        let ranges = filters.into_iter().filter_map(|filter| self.read(filter));
        let [low, high] = ranges
            .reduce(|a, b| combine(a, b, true))
            .filter(|_| KeyRange::suits(self.data_type))?;
        Some(KeyRange { column: self.column, low: low.cloned(), high: high.cloned() })
    }

    /// Whether `filter` is true of every key in its range.
    fn is_exact(&self, filter: &Expr) -> bool {
        Comparison::of(filter).is_some() && self.range([filter]).is_some()
    }

    /// Limits that the key is within wherever `filter` is true.
    fn read<'e>(&self, filter: &'e Expr) -> Option<ValueBounds<'e>> {
        use Bound::{Excluded, Included, Unbounded};
        let is_key = |expr: &Expr| expr.try_as_col().is_some_and(|column| column.name == self.name);
        let comparable = |value: &'e ScalarValue| {
            (!value.is_null() && value.data_type() == *self.data_type).then_some(value)
        };
        match filter {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => [left, right]
                .into_iter()
                .filter_map(|side| self.read(side))
                .reduce(|a, b| combine(a, b, true)),
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                Some(combine(self.read(left)?, self.read(right)?, false))
            }
            Expr::InList(list) if !list.negated && is_key(&list.expr) => {
                let points = list
                    .list
                    .iter()
                    .map(|item| Some([Included(comparable(item.as_literal()?)?); 2]));
                points.reduce(|a, b| Some(combine(a?, b?, false)))?
            }
            _ => {
                let Comparison { op, value, .. } =
                    Comparison::of(filter).filter(|comparison| is_key(comparison.subject))?;
                let value = comparable(value)?;
                Some(match op {
                    Operator::Lt => [Unbounded, Excluded(value)],
                    Operator::LtEq => [Unbounded, Included(value)],
                    Operator::Gt => [Excluded(value), Unbounded],
                    Operator::GtEq => [Included(value), Unbounded],
                    _ => [Included(value); 2],
                })
            }
        }
    }
}

/// On each side, the tighter of two limits if `both` must hold, and else the looser.
fn combine<'a>(a: ValueBounds<'a>, b: ValueBounds<'a>, both: bool) -> ValueBounds<'a> {
    use Bound::{Excluded, Included, Unbounded};
    [0, 1].map(|side| {
        let a_is_tighter = match (a[side], b[side]) {
            (Unbounded, _) => false,
            (_, Unbounded) => true,
            (Included(x) | Excluded(x), Included(y) | Excluded(y)) if x != y => {
                (x > y) == (side == 0)
            }
            (limit, _) => matches!(limit, Excluded(_)),
        };
        if a_is_tighter == both { a[side] } else { b[side] }
    })
}
