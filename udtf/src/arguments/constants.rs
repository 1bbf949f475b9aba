//! Evaluates the arguments that are constants.

use std::sync::Arc;

use arrow::datatypes::DataType;
use chrono::{DateTime, Utc};
use datafusion::catalog::Session;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion_bitemporal_table::{Moment, Zone};

use crate::expressions::{check, query_time};

/// The moment and the settings in which arguments are evaluated.
#[derive(Clone, Copy)]
pub struct Constants<'a> {
    /// The session's settings.
    pub options: &'a ConfigOptions,
    /// What `now()` gives.
    pub now: DateTime<Utc>,
}

/// The value of a constant that is given outside any session, for the option `name`.
pub fn constant(name: &str, expr: &Expr, zone: &Zone) -> Result<ScalarValue> {
    Constants::at_present(&ConfigOptions::default()).value(name, expr, zone)
}

impl<'a> Constants<'a> {
    /// Those of a query that would run now.
    pub fn at_present(options: &'a ConfigOptions) -> Self {
        Self { options, now: std::time::SystemTime::now().into() }
    }

    /// Those of the query that `session` is planning.
    pub fn of(session: &'a dyn Session) -> Self {
        Self { options: session.config_options(), now: query_time(session) }
    }

    /// The value of the argument `name`, which is not NULL. `now()` and today's date are in `zone`.
    pub fn value(&self, name: &str, expr: &Expr, zone: &Zone) -> Result<ScalarValue> {
        self.optional(name, expr, zone)?
            .ok_or_else(|| plan_datafusion_err!("{name} is NULL: give it a value, or leave it out"))
    }

    /// The same, where it may be NULL.
    pub fn optional(&self, name: &str, expr: &Expr, zone: &Zone) -> Result<Option<ScalarValue>> {
        let value = match expr {
            Expr::Literal(value, _) => value.clone(),
            _ => match timestamp_text(expr) {
                Some(text) => text.clone(),
                None => self.fold(name, expr, zone)?,
            },
        };
        Ok(Some(value).filter(|value| !value.is_null()))
    }

    /// The value of an argument that must be a string, such as `example`.
    pub fn text(&self, name: &str, expr: &Expr, example: &str) -> Result<String> {
        let value = self.value(name, expr, &Zone::default())?;
        let text = value.try_as_str().flatten().map(|text| text.trim().to_owned());
        text.ok_or_else(|| {
            plan_datafusion_err!("{name} must be a string such as '{example}', but it is {value}")
        })
    }

    /// The value of an argument that must be true or false.
    pub fn truth(&self, name: &str, expr: &Expr) -> Result<bool> {
        match self.value(name, expr, &Zone::default())? {
            ScalarValue::Boolean(Some(truth)) => Ok(truth),
            other => {
                plan_err!("{name} must be true or false, with no quotes, but it is {other}")
            }
        }
    }

    fn fold(&self, name: &str, expr: &Expr, zone: &Zone) -> Result<ScalarValue> {
        check(name, expr, false)?;
        if let Some(parameter) = super::parameters::find([expr]).first() {
            return plan_err!(
                "{name} holds {parameter}, which has no value here: write the value, or bind it. \
                 Only times, lengths, counts and values in expressions can be parameters or subqueries"
            );
        }
        // DataFusion gives instants in UTC with no zone, which would be misread as a wall clock in ours.
        let instant =
            |nanos: Option<i64>| lit(ScalarValue::TimestampNanosecond(nanos, Some(zone.name())));
        let expr = expr.clone().transform_down(|node| {
            let written = timestamp_text(&node)
                .and_then(|text| Moment::read(text.try_as_str()??.trim(), None));
            let with_offset = written
                .filter(|moment| moment.offset.is_some())
                .and_then(|moment| moment.instant(zone)?.try_into().ok());
            Ok(match node {
                _ if with_offset.is_some() => Transformed::yes(instant(with_offset)),
                Expr::ScalarFunction(call) if call.name() == "now" => {
                    Transformed::yes(instant(self.now.timestamp_nanos_opt()))
                }
                Expr::ScalarFunction(mut call)
                    if call.name() == "from_unixtime" && call.args.len() == 1 =>
                {
                    call.args.push(lit(zone.name().as_ref()));
                    Transformed::yes(Expr::ScalarFunction(call))
                }
                other => Transformed::no(other),
            })
        });
        let mut options = self.options.clone();
        if !zone.is_default() {
            options.execution.time_zone = Some(zone.name().to_string());
        }
        let context = SimplifyContext::builder()
            .with_config_options(Arc::new(options))
            .with_query_execution_start_time(Some(self.now));
        let simplifier = ExprSimplifier::new(context.build());
        let folded = simplifier
            .coerce(expr.data()?, &DFSchema::empty())
            .and_then(|expr| simplifier.simplify(expr));
        match folded.map_err(|error| {
            plan_datafusion_err!("{name} cannot be evaluated: {}", error.strip_backtrace())
        })? {
            Expr::Literal(value, _) => Ok(value),
            other => plan_err!(
                "{name} must be a constant, but {} does not evaluate to one",
                other.human_display()
            ),
        }
    }
}

/// The text of `TIMESTAMP '..'`. As a value it would lose its offset, and any year after 2262.
fn timestamp_text(expr: &Expr) -> Option<&ScalarValue> {
    let Expr::Cast(cast) = expr else { return None };
    let is_zoneless = matches!(cast.field.data_type(), DataType::Timestamp(_, None));
    let text = cast.expr.as_literal().filter(|value| value.try_as_str().is_some());
    text.or_else(|| timestamp_text(&cast.expr)).filter(|_| is_zoneless)
}
