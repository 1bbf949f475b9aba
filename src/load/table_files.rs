//! The files and options of a `CREATE EXTERNAL TABLE`, and the columns that its folders give.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::config::ExtensionOptions;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::CreateExternalTable;

use super::layout::check_periods;
use super::listing::list;
use super::names::loosely_equal;
use super::path_times::PathTimes;
use super::source_file::{Format, SourceFile};
use super::text::TextSettings;
use super::{TableOptions, text};

pub(super) struct TableFiles {
    pub options: TableOptions,
    pub format_options: HashMap<String, String>,
    pub files: Vec<SourceFile>,
    pub settings: Arc<TextSettings>,
    declared: SchemaRef,
    /// The columns that folders such as `year=2024` give.
    folder_columns: Vec<String>,
    path_times: Option<PathTimes>,
}

impl TableFiles {
    pub async fn new(session: &dyn Session, command: &CreateExternalTable) -> Result<Self> {
        check_prefixes(session, &command.options)?;
        let (options, format_options) = split_options(&command.options, command.schema.as_arrow())?;
        if options.all_periods().next().is_none()
            && !options.is_debezium
            && options.time_from_path.is_none()
        {
            return plan_err!(
                "no stored table is at '{}': check the path. Over plain files, a bitemporal table needs system_time, \
                 application_time or both, as in OPTIONS ('bitemporal.system_time' 'sys_from,sys_to')",
                command.locations.join("', '")
            );
        }
        if options.all_periods().next().is_some() {
            check_periods(&options)?;
        }
        let (files, declared) = (list(session, &command.locations).await?, command.schema.inner());
        let mut folder_columns = Vec::new();
        for folder in files.iter().flat_map(|file| &file.folder_values) {
            if !folder_columns.contains(&folder.column) {
                folder_columns.push(folder.column.clone());
            }
        }
        folder_columns.retain(|name| declared.fields().is_empty() || has_column(declared, name));
        let path_times = PathTimes::of(&files, &options)?;
        let from_path = path_times.as_ref().map(|it| &it.column);
        folder_columns.retain(|name| from_path.is_none_or(|it| !loosely_equal(it, name)));
        let is_text = matches!(files[0].format, Format::Csv | Format::Json);
        let settings = TextSettings::new(
            &options,
            &if is_text { format_options.clone() } else { HashMap::new() },
            session.config_options().catalog.has_header,
            Arc::clone(declared),
            folder_columns.iter().chain(from_path).cloned().collect(),
        )?;
        let (settings, declared) = (Arc::new(settings), Arc::clone(declared));
        Ok(Self { options, format_options, files, settings, declared, folder_columns, path_times })
    }

    /// The column list, without the folders' columns.
    pub fn declared_in_files(&self) -> Schema {
        let stored = self.declared.fields().iter().filter(|field| {
            let mut added =
                self.folder_columns.iter().chain(self.path_times.iter().map(|it| &it.column));
            !added.any(|name| loosely_equal(name, field.name()))
        });
        Schema::new(stored.cloned().collect::<Vec<_>>())
    }

    /// The files' columns, then the folders' unless the files have them too, and then the time from
    /// the path. With it come each added column's values, one for each file.
    pub fn with_folder_columns(&self, schema: &Schema) -> Result<(SchemaRef, Vec<ArrayRef>)> {
        let (mut fields, mut by_file) = (schema.fields().to_vec(), Vec::new());
        for name in self.folder_columns.iter().filter(|name| !has_column(schema, name)) {
            let value = |file: &SourceFile| {
                file.folder_values.iter().find(|folder| folder.column == *name)?.value.clone()
            };
            let written: Vec<_> = self.files.iter().map(value).collect();
            let values = text::type_values(name, &written, &self.settings)?;
            fields.push(Arc::new(Field::new(name, values.data_type().clone(), true)));
            by_file.push(values);
        }
        if let Some(PathTimes { column, values }) = &self.path_times {
            if has_column(schema, column) {
                return plan_err!(
                    "time_from_path gives the column \"{column}\", which the files have already: leave it out, or give another name in system_time"
                );
            }
            fields.push(Arc::new(Field::new(column, values.data_type().clone(), true)));
            by_file.push(Arc::clone(values));
        }
        Ok((Arc::new(Schema::new(fields)), by_file))
    }
}

fn has_column(schema: &Schema, name: &str) -> bool {
    schema.fields().iter().any(|field| loosely_equal(field.name(), name))
}

/// Whether an option is about the table, rather than its object store.
pub(crate) fn describes_table(key: &str) -> bool {
    key.starts_with("bitemporal.") || key.starts_with("format.")
}

/// Whether an option says how to hold a table, and changes none of its answers.
pub(crate) fn is_about_loading(key: &str) -> bool {
    matches!(key, "bitemporal.load" | "bitemporal.index_location")
}

/// Fails on an option that neither we nor an object store will read, as a slip in typing would give.
pub(crate) fn check_prefixes(session: &dyn Session, given: &HashMap<String, String>) -> Result<()> {
    let mut others = given.iter().filter(|(key, _)| !describes_table(key));
    others.try_for_each(|(key, value)| {
        session.table_options().clone().set(key, value).map_err(|error| {
            plan_datafusion_err!(
                "the option '{key}' is refused: check its name and value. Ours start with 'bitemporal.'. {}",
                error.message()
            )
        })
    })
}

/// Picks out the `bitemporal.*` options and the `format.*` ones. The rest are an object store's.
pub(super) fn split_options(
    given: &HashMap<String, String>,
    declared: &Schema,
) -> Result<(TableOptions, HashMap<String, String>)> {
    let mut options =
        TableOptions { declared: declared.fields().clone(), ..TableOptions::default() };
    let mut format_options = HashMap::new();
    for (key, value) in given {
        if key.starts_with("bitemporal.") {
            options.set(key, value)?;
        } else if let Some(name) = key.strip_prefix("format.") {
            if name != "date_format" && TableOptions::default().set(name, value).is_ok() {
                return plan_err!(
                    "the option '{name}' needs its prefix: write 'bitemporal.{name}'"
                );
            }
            format_options.insert(key.clone(), value.clone());
        }
    }
    options.read_open_end()?;
    Ok((options, format_options))
}
