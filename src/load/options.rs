//! A table's `bitemporal.*` options.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion_bitemporal_index::PerAxis;

const KNOWN: &str =
    "system_time, application_time, key, history, checkpoint_interval and partition_rows";

/// The names of a period's columns.
#[derive(Clone, Debug)]
pub(crate) struct PeriodOption {
    pub from: String,
    pub to: String,
}

#[derive(Clone, Debug)]
pub(crate) struct TableOptions {
    pub periods: PerAxis<Option<PeriodOption>>,
    pub key: Vec<String>,
    pub history: bool,
    pub checkpoint_interval: Option<usize>,
    pub partition_rows: Option<usize>,
}

impl Default for TableOptions {
    fn default() -> Self {
        Self {
            periods: PerAxis::default(),
            key: Vec::new(),
            history: true,
            checkpoint_interval: None,
            partition_rows: None,
        }
    }
}

impl ConfigExtension for TableOptions {
    const PREFIX: &'static str = "bitemporal";
}

impl ExtensionOptions for TableOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let wrong =
            |wanted: &str| config_datafusion_err!("{key} must be {wanted}, but it is '{value}'");
        let names = || value.split(',').map(|name| name.trim().to_owned()).collect::<Vec<_>>();
        let period = || match <[String; 2]>::try_from(names()) {
            Ok([from, to]) => Ok(Some(PeriodOption { from, to })),
            Err(_) => Err(wrong("two column names, such as 'valid_from,valid_to'")),
        };
        let count = || value.trim().parse().map(Some).map_err(|_| wrong("a positive integer"));
        match key.strip_prefix("bitemporal.").unwrap_or(key) {
            "system_time" => self.periods.system = period()?,
            "application_time" => self.periods.application = period()?,
            "key" => self.key = names(),
            "history" => {
                self.history =
                    value.trim().to_lowercase().parse().map_err(|_| wrong("true or false"))?
            }
            "checkpoint_interval" => self.checkpoint_interval = count()?,
            "partition_rows" => self.partition_rows = count()?,
            _ => {
                return config_err!(
                    "there is no option {key}: after 'bitemporal.' the options are {KNOWN}"
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}
