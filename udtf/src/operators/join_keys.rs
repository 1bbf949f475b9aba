//! The argument `keys` of a join.

use datafusion::common::{Result, plan_datafusion_err};
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion_bitemporal_physical::Details;

use super::Operand;
use crate::expressions::{check, typed_value};

/// For each input, its keys, in the same types as the other's.
pub(super) type JoinKeys = [Vec<Expr>; 2];

pub(super) fn typed_keys(pairs: &[[Expr; 2]], operands: &[Operand]) -> Result<JoinKeys> {
    let (schemas, mut keys) =
        ([operands[0].columns()?, operands[1].columns()?], JoinKeys::default());
    for pair in pairs {
        pair.iter().try_for_each(|key| check("keys", key, false))?;
        let [left, right] =
            [0, 1].map(|input| typed_value("keys", pair[input].clone(), &schemas[input]));
        let (left, right) = (left?, right?);
        let types = [left.get_type(&schemas[0])?, right.get_type(&schemas[1])?];
        let common = comparison_coercion(&types[0], &types[1]).ok_or_else(|| {
            plan_datafusion_err!(
                "keys compares {} with {}, which hold {} and {}: cast one",
                pair[0],
                pair[1],
                types[0],
                types[1]
            )
        })?;
        keys[0].push(left.cast_to(&common, &schemas[0])?);
        keys[1].push(right.cast_to(&common, &schemas[1])?);
    }
    Ok(keys)
}

pub(super) fn show_keys([left, right]: &JoinKeys, details: &mut Details) {
    let shown = |(a, b): (&Expr, &Expr)| format!("{} = {}", a.human_display(), b.human_display());
    details.add_list("keys", left.iter().zip(right).map(shown));
}
