//! Any aggregate that ignores the order of its rows, by a segment tree of its accumulator's states.
//!
//! A row is added to the few nodes that its span covers and whose parents it does not. A node starts
//! from its parent's state. The tree is walked depth first, so only one path of states is held.

use std::iter::repeat_n;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{take, take_arrays};
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion_bitemporal_index::Span;

struct StateTree<'a> {
    function: &'a AggregateFunctionExpr,
    spans: &'a [Span],
    arguments: &'a [ArrayRef],
    values: Vec<ScalarValue>,
    /// Which of `values` each segment so far has.
    picks: Vec<u32>,
}

/// The value of `function` in each of `segments`, over rows with these `spans` and `arguments`.
pub(super) fn by_state_tree(
    function: &AggregateFunctionExpr,
    spans: &[Span],
    arguments: &[ArrayRef],
    segments: usize,
) -> Result<ArrayRef> {
    let mut tree = StateTree { function, spans, arguments, values: Vec::new(), picks: Vec::new() };
    tree.visit(Span { enter: 0, exit: segments as u32 }, (0..spans.len() as u32).collect(), None)?;
    Ok(take(&ScalarValue::iter_to_array(tree.values)?, &UInt32Array::from(tree.picks), None)?)
}

impl StateTree<'_> {
    /// `rows` are those that meet `node` and are not in the `inherited` state.
    fn visit(&mut self, node: Span, rows: Vec<u32>, inherited: Option<&[ArrayRef]>) -> Result<()> {
        let spans = self.spans;
        let span = |row: &u32| spans[*row as usize];
        let (covering, rest): (Vec<_>, Vec<_>) = rows
            .into_iter()
            .partition(|it| span(it).enter <= node.enter && node.exit <= span(it).exit);
        let mut own = None;
        if !covering.is_empty() || rest.is_empty() {
            let mut accumulator = self.function.create_accumulator()?;
            inherited.map(|state| accumulator.merge_batch(state)).transpose()?;
            if !covering.is_empty() {
                let rows = take_arrays(self.arguments, &UInt32Array::from(covering), None)?;
                accumulator.update_batch(&rows)?;
            }
            if rest.is_empty() {
                self.picks
                    .extend(repeat_n(self.values.len() as u32, (node.exit - node.enter) as usize));
                self.values.push(accumulator.evaluate()?);
                return Ok(());
            }
            own = Some(
                accumulator
                    .state()?
                    .iter()
                    .map(ScalarValue::to_array)
                    .collect::<Result<Vec<_>>>()?,
            );
        }
        let (state, middle) = (own.as_deref().or(inherited), node.enter.midpoint(node.exit));
        let earlier = rest.iter().copied().filter(|it| span(it).enter < middle).collect();
        self.visit(Span { exit: middle, ..node }, earlier, state)?;
        let later = rest.into_iter().filter(|it| span(it).exit > middle).collect();
        self.visit(Span { enter: middle, ..node }, later, state)
    }
}
