//! Refuses SQL that is too long or too deep, before it is parsed.
//!
//! The parser's own limit counts brackets. But a chain such as `1 + 1 + ..` or `.. UNION ..` is read
//! in a loop into a tree as deep as it is long, which later steps overflow the stack on, or take hours over.

use std::ops::ControlFlow;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{self, Visit, Visitor};
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;
use datafusion_bitemporal_udtf::Settings;

use super::depth::depth_of;

#[derive(Clone, Copy)]
pub(super) struct SqlLimits {
    bytes: usize,
    depth: usize,
}

impl SqlLimits {
    pub fn of(options: &ConfigOptions) -> Self {
        let settings = Settings::of(options);
        Self { bytes: settings.max_sql_bytes, depth: settings.max_sql_depth }
    }

    pub fn check_length(self, what: &str, sql: &str) -> Result<()> {
        if sql.len() <= self.bytes {
            return Ok(());
        }
        plan_err!(
            "{what} is longer than {} bytes: split it, load its values from a file, or raise bitemporal.max_sql_bytes",
            self.bytes
        )
    }

    pub fn check_tokens(self, what: &str, tokens: &[TokenWithSpan]) -> Result<()> {
        self.check_depth(what, depth_of(tokens.iter().map(|token| &token.token)))
    }

    /// For SQL that DataFusion has parsed, and that we have yet to copy.
    pub fn check_tree(self, what: &str, tree: &impl Visit) -> Result<()> {
        let mut descent = DepthCheck { depth: 0, limit: self.depth };
        let _ = tree.visit(&mut descent);
        self.check_depth(what, descent.depth)
    }

    fn check_depth(self, what: &str, depth: usize) -> Result<()> {
        if depth <= self.depth {
            return Ok(());
        }
        plan_err!(
            "{what} chains or nests more than {} operators, joins and unions: use IN or VALUES for a long list, or raise bitemporal.max_sql_depth",
            self.depth
        )
    }
}

/// Stops in the first expression that lies deeper than `limit`.
struct DepthCheck {
    depth: usize,
    limit: usize,
}

impl Visitor for DepthCheck {
    type Break = ();

    fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
        self.depth += 1;
        if self.depth > self.limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}
