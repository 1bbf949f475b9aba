//! Carries out a `CREATE TABLE` that has periods, options or system versioning.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::config::ExtensionOptions;
use datafusion::common::{Constraint, Result, exec_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{CreateMemoryTable, DdlStatement, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, ColumnOption, CreateTable, Ident, NullsDistinctOption, TableConstraint,
};
use datafusion_bitemporal_udtf::Settings;

use super::column_types::respell_type;
use super::create_syntax::{KeySyntax, PeriodSyntax, TableSyntax};
use super::names::is_to_be_made;
use super::refusals::foreign_key;
use crate::live::ColumnDefault;
use crate::load::{PeriodOption, TableOptions, UniqueOption};
use crate::storage::Log;
use crate::table::SYSTEM_TIME;
use crate::write::with_nullable_values;
use crate::{BitemporalTable, BitemporalTableBuilder};

/// Gives a plan the values of its parameters.
pub type Bind<'a> = &'a (dyn Fn(LogicalPlan) -> Result<LogicalPlan> + Sync);

pub(super) async fn create_table(
    ctx: &SessionContext,
    mut statement: Statement,
    syntax: TableSyntax,
    sql: &str,
    bind: Bind<'_>,
) -> Result<()> {
    let state = ctx.state();
    let misplaced = || plan_err!("periods and system versioning belong in CREATE TABLE");
    let Statement::Statement(inner) = &mut statement else { return misplaced() };
    let ast::Statement::CreateTable(written) = inner.as_mut() else { return misplaced() };
    written.columns.iter_mut().for_each(respell_type);
    check_options(written)?;
    let written = written.clone();
    let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(command)) =
        bind(state.statement_to_plan(statement).await?)?
    else {
        return misplaced();
    };
    if !syntax.versioned && written.query.is_some() && syntax.location.is_some() {
        return plan_err!(
            "AS SELECT makes a history that cannot be written or stored: add WITH SYSTEM VERSIONING, or list the \
             columns and then INSERT the rows"
        );
    }

    if !is_to_be_made(ctx, &command.name, command.if_not_exists, command.or_replace)? {
        return Ok(());
    }

    let normalizer =
        IdentNormalizer::new(state.config_options().sql_parser.enable_ident_normalization);
    let plan = TablePlan {
        command: &command,
        written: &written,
        syntax: &syntax,
        state: &state,
        normalizer,
    };
    let table = match &syntax.location {
        Some(location)
            if command.if_not_exists
                && Log::at(&state, location)?.last_sequence().await?.is_some() =>
        {
            let stored =
                BitemporalTable::open_in(&state, location, plan.options()?.on_demand).await?;
            plan.check_is_alike(stored, location)?
        }
        _ => plan.build(ctx).await?,
    };
    ctx.deregister_table(command.name.clone())?;
    ctx.register_table(
        command.name.clone(),
        Arc::new(table.with_definition(Some(sql.trim().to_owned()))),
    )?;
    Ok(())
}

/// A statement as DataFusion planned it, as it parsed it, and with the parts that it never saw.
struct TablePlan<'a> {
    command: &'a CreateMemoryTable,
    written: &'a CreateTable,
    syntax: &'a TableSyntax,
    state: &'a SessionState,
    normalizer: IdentNormalizer,
}

impl TablePlan<'_> {
    fn name(&self, name: &Ident) -> String {
        self.normalizer.normalize(name.clone())
    }

    async fn build(&self, ctx: &SessionContext) -> Result<BitemporalTable> {
        let state = ctx.state();
        let (mut options, setting) =
            (self.options()?, Settings::of(state.config_options()).commit_time);
        // Rows that come with no system time are the first commit.
        let is_write = self.syntax.versioned
            && self.written.query.is_some()
            && options.periods.system.is_none();
        options.commit_time = setting.get().filter(|_| is_write);
        self.warn_of_null_ends();
        let rows =
            DataFrame::new(state, with_nullable_values(self.command.input.as_ref().clone())?);
        let on_demand = options.on_demand;
        let builder = BitemporalTableBuilder::new(Arc::new(self.schema()), options);
        let mut table =
            builder.build_from_dataframe(rows).await?.with_defaults(&self.defaults()?)?;
        if let Some(location) = &self.syntax.location {
            table = table.into_stored(ctx, location).await?;
            if on_demand {
                table = BitemporalTable::open_on_demand(ctx, location).await?;
            }
        }
        if is_write {
            setting.use_up();
        }
        Ok(table)
    }

    /// In other engines a current row's system end is the greatest time, and queries count on that.
    fn warn_of_null_ends(&self) {
        let system =
            self.syntax.periods.iter().find(|it| it.name.value.eq_ignore_ascii_case(SYSTEM_TIME));
        let Some(PeriodSyntax { to: end, .. }) = system.filter(|_| self.syntax.versioned) else {
            return;
        };
        let is_required =
            self.schema().field_with_name(&self.name(end)).is_ok_and(|it| !it.is_nullable());
        if is_required || self.syntax.generated[1].iter().any(|it| self.name(it) == self.name(end))
        {
            log::warn!(
                "{end} is NULL in the rows that are current, whatever its declaration, so {end} > now() \
                 finds none of them: write ({end} IS NULL OR {end} > now()), or just the table's name"
            );
        }
    }

    fn options(&self) -> Result<TableOptions> {
        let mut options =
            TableOptions { versioned: self.syntax.versioned, ..TableOptions::default() };
        // SQL:2011's ends are exclusive, so there is no other reading to warn of.
        if self.syntax.versioned || !self.syntax.periods.is_empty() {
            (options.inclusive_end.system, options.inclusive_end.application) =
                (Some(false), Some(false));
        }
        for (key, value) in &self.syntax.options {
            if !key.starts_with("bitemporal.") {
                return plan_err!(
                    "CREATE TABLE takes only options that start with 'bitemporal.', and '{key}' does not"
                );
            }
            options.set(key, value)?;
        }
        options.read_open_end()?;
        if options.on_demand && self.syntax.location.is_none() || options.index_location.is_some() {
            return plan_err!(
                "this table has no files to read on demand: write the query with COPY .. STORED AS BITEMPORAL and read that \
                 folder, or leave out 'bitemporal.load' and 'bitemporal.index_location'"
            );
        }
        if options.time_from_path.is_some() {
            return plan_err!(
                "time_from_path reads the names of files, and a query has none: use CREATE EXTERNAL TABLE"
            );
        }
        let mut names = Vec::new();
        for PeriodSyntax { name, from, to } in &self.syntax.periods {
            let (name, columns) = (
                name.value.to_lowercase(),
                PeriodOption::Both { from: self.name(from), to: self.name(to) },
            );
            if names.contains(&name) || name == SYSTEM_TIME && options.periods.system.is_some() {
                return plan_err!("PERIOD FOR {name} is given twice: keep one, or name them apart");
            }
            names.push(name.clone());
            if name == SYSTEM_TIME {
                options.periods.system = Some(columns);
            } else if options.periods.application.is_none() {
                (options.periods.application, options.application_name) =
                    (Some(columns), Some(name));
            } else {
                options.further.insert(name, columns);
            }
        }
        let system =
            self.syntax.periods.iter().find(|it| it.name.value.eq_ignore_ascii_case(SYSTEM_TIME));
        let is_system = |column: &&Ident| {
            system.is_some_and(|it| {
                [&it.from, &it.to].iter().any(|end| self.name(end) == self.name(column))
            })
        };
        if let Some(column) =
            self.syntax.generated.iter().flatten().find(|column| !is_system(column))
        {
            return plan_err!(
                "{column} is generated as a row's start or end: name it in PERIOD FOR SYSTEM_TIME"
            );
        }

        options.copy_on_write = !self.syntax.versioned && self.written.query.is_none();
        if options.copy_on_write && options.periods.system.is_some() {
            return plan_err!("only commits set a system period: add WITH SYSTEM VERSIONING");
        }

        for KeySyntax { columns, period, .. } in &self.syntax.keys {
            let columns = columns.iter().map(|column| self.name(column)).collect();
            options.unique.push(UniqueOption { columns, period: Some(period.value.clone()) });
        }
        for Constraint::PrimaryKey(columns) | Constraint::Unique(columns) in
            self.command.constraints.iter()
        {
            let name = |&column: &usize| self.command.input.schema().field(column).name().clone();
            options
                .unique
                .push(UniqueOption { columns: columns.iter().map(name).collect(), period: None });
        }
        for column in options.unique.iter().flat_map(|unique| &unique.columns) {
            if !options.key.contains(column) {
                options.key.push(column.clone());
            }
        }
        Ok(options)
    }

    /// A column is `NOT NULL` only where the statement says so, whatever its query happens to give.
    fn schema(&self) -> Schema {
        let given = self.command.input.schema();
        let in_primary_key = |place: usize| {
            let keys = self.syntax.keys.iter().filter(|key| key.is_primary);
            keys.flat_map(|key| &key.columns)
                .any(|column| self.name(column) == *given.field(place).name())
                || self
                    .command
                    .constraints
                    .iter()
                    .any(|it| matches!(it, Constraint::PrimaryKey(key) if key.contains(&place)))
        };
        let field = |(place, field): (usize, &Arc<Field>)| {
            let options =
                self.written.columns.get(place).into_iter().flat_map(|column| &column.options);
            let is_required = options.into_iter().any(|it| it.option == ColumnOption::NotNull);
            Field::clone(field).with_nullable(!is_required && !in_primary_key(place))
        };
        Schema::new(given.fields().iter().enumerate().map(field).collect::<Vec<_>>())
    }

    fn defaults(&self) -> Result<Vec<ColumnDefault>> {
        let default = |(column, value): &(String, datafusion::logical_expr::Expr)| {
            let written = self.written.columns.iter().find(|it| self.name(&it.name) == *column)?;
            let written = written.options.iter().find_map(|it| match &it.option {
                ColumnOption::Default(value) => Some(value),
                _ => None,
            });
            Some(ColumnDefault::new(column, written?, value.clone(), self.state))
        };
        self.command.column_defaults.iter().filter_map(default).collect()
    }

    /// Refuses a stored table that `IF NOT EXISTS` has found, unless this statement would make its like.
    fn check_is_alike(&self, stored: BitemporalTable, location: &str) -> Result<BitemporalTable> {
        let declared =
            BitemporalTableBuilder::new(Arc::new(self.schema()), self.options()?).build([])?;
        let declared = declared.with_defaults(&self.defaults()?)?;
        if declared.schema().fields() != stored.schema().fields()
            || !declared.stored_form().means(&stored.stored_form())
        {
            return exec_err!(
                "'{location}' holds a table with other columns, periods, keys or defaults: declare it as it was made, \
                 open it with CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL, or choose an empty folder"
            );
        }
        Ok(stored)
    }
}

/// Refuses what DataFusion would pass over in silence.
fn check_options(written: &CreateTable) -> Result<()> {
    use ColumnOption::{Comment, Default, NotNull, Null, PrimaryKey, Unique};
    let refuse = |part: &dyn std::fmt::Display| {
        plan_err!("a bitemporal table does not take {part}: leave it out")
    };
    if written.constraints.iter().any(|it| matches!(it, TableConstraint::ForeignKey(_))) {
        return Err(foreign_key());
    }
    for option in written.columns.iter().flat_map(|column| &column.options) {
        if matches!(option.option, ColumnOption::ForeignKey(_)) {
            return Err(foreign_key());
        }
        if !matches!(
            option.option,
            Null | NotNull | Default(_) | PrimaryKey(_) | Unique(_) | Comment(_)
        ) {
            return refuse(option);
        }
    }
    let equates_nulls = |constraint: &&TableConstraint| matches!(constraint, TableConstraint::Unique(key) if key.nulls_distinct == NullsDistinctOption::NotDistinct);
    written.constraints.iter().find(equates_nulls).map_or(Ok(()), |constraint| refuse(constraint))
}
