//! Everything that the user has said about how to read text.

use std::collections::HashMap;

use arrow::datatypes::{Field, SchemaRef};
use datafusion::common::config::{ConfigField, CsvOptions};
use datafusion::common::{Result, config_datafusion_err};
use datafusion_bitemporal_table::{DateFormat, Zone};
use encoding_rs::Encoding;
use regex::Regex;

use super::number::Mark;
use crate::load::TableOptions;
use crate::load::names::loosely_equal;

pub(in crate::load) struct TextSettings {
    pub(super) csv: CsvOptions,
    /// The separator, if it is not to be detected.
    pub(super) delimiter: Option<u8>,
    pub(super) has_header: bool,
    /// Replaces the usual spellings of NULL.
    pub(super) null_pattern: Option<Regex>,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) date_format: Option<DateFormat>,
    pub(super) decimal_mark: Option<Mark>,
    pub(super) zone: Option<Zone>,
    pub(super) options: TableOptions,
    /// The column list, and those of its columns that are not in the files.
    declared: SchemaRef,
    from_folders: Vec<String>,
}

impl TextSettings {
    pub fn new(
        options: &TableOptions,
        format_options: &HashMap<String, String>,
        has_header: bool,
        declared: SchemaRef,
        from_folders: Vec<String>,
    ) -> Result<Self> {
        let mut csv = CsvOptions::default();
        for (key, value) in format_options {
            // JSON files may be lines or an array, whatever this says.
            if let Some(name) =
                key.strip_prefix("format.").filter(|&name| name != "newline_delimited")
            {
                csv.set(name, if value == "\\t" { "\t" } else { value })?;
            }
        }
        let null_pattern = csv
            .null_regex
            .clone()
            .or_else(|| csv.null_value.as_ref().map(|null| format!("^{}$", regex::escape(null))));
        let null_pattern = null_pattern.map(|pattern| {
            Regex::new(&pattern)
                .map_err(|error| config_datafusion_err!("format.null_regex: {error}"))
        });
        let encoding = options.encoding.as_ref().map(|label| {
            // Python's names are `latin-1` and `utf-8-sig`.
            let plain = label.to_lowercase().replace("latin-", "latin").replace("-sig", "");
            Encoding::for_label_no_replacement(plain.as_bytes()).ok_or_else(|| {
                config_datafusion_err!("encoding '{label}' is not known: use a name such as 'utf-8', 'utf-16le', 'windows-1252' or 'shift_jis'")
            })
        });
        Ok(Self {
            delimiter: format_options.contains_key("format.delimiter").then_some(csv.delimiter),
            has_header: csv.has_header.unwrap_or(has_header),
            null_pattern: null_pattern.transpose()?,
            encoding: encoding.transpose()?,
            date_format: options
                .date_format
                .as_ref()
                .or(csv.date_format.as_ref())
                .map(|pattern| DateFormat::new(pattern))
                .transpose()?,
            decimal_mark: options
                .decimal_comma
                .map(|comma| if comma { Mark::Comma } else { Mark::Point }),
            zone: options.zone()?,
            options: options.clone(),
            csv,
            declared,
            from_folders,
        })
    }

    /// The column list's names for the columns of each file.
    pub(super) fn declared_names(&self) -> Vec<String> {
        let names = self.declared.fields().iter().map(|field| field.name().clone());
        names
            .filter(|name| !self.from_folders.iter().any(|folder| loosely_equal(folder, name)))
            .collect()
    }

    pub(super) fn declared(&self, name: &str) -> Option<&Field> {
        let loose = || {
            self.declared
                .fields()
                .iter()
                .map(AsRef::as_ref)
                .find(|field| loosely_equal(field.name(), name))
        };
        self.declared.field_with_name(name).ok().or_else(loose)
    }
}
