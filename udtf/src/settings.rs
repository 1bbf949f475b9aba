//! What `SET bitemporal.*` changes.

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard};

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion_bitemporal_table::lock;

/// A session's settings.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The most steps that a path may have.
    pub max_steps: u64,
    /// The longest statement that is parsed.
    pub max_sql_bytes: usize,
    /// The longest chain of operators, joins or unions in one.
    pub max_sql_depth: usize,
    /// Whether small steps share a batch even where a caller can see that.
    pub pack_steps: bool,
    /// Whether an ordinary join on overlapping periods may be swept.
    pub interval_joins: bool,
    /// Whether a join below `GROUP BY step` may be made on a window's spans.
    pub span_joins: bool,
    /// Whether a materialized view may be refreshed from its tables' changes.
    pub incremental_refresh: bool,
    /// The next write's system time.
    pub commit_time: CommitTime,
}

/// A setting that a write uses up. A statement runs on a copy of the settings, so copies share it.
#[derive(Clone, Debug, Default)]
pub struct CommitTime(Arc<Mutex<Option<String>>>);

impl CommitTime {
    /// The time as it was given, if it has not been used.
    pub fn get(&self) -> Option<String> {
        self.lock().clone()
    }

    /// Leaves later writes to take their own time.
    pub fn use_up(&self) {
        self.lock().take();
    }

    fn lock(&self) -> MutexGuard<'_, Option<String>> {
        lock(&self.0)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_steps: 100_000_000,
            max_sql_bytes: 16 << 20,
            max_sql_depth: 1_000,
            pack_steps: false,
            interval_joins: true,
            span_joins: true,
            incremental_refresh: true,
            commit_time: CommitTime::default(),
        }
    }
}

impl Settings {
    /// The session's settings, or the defaults if it has none.
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    /// Gives the setting `key`, which has no prefix, its default.
    pub fn reset(options: &mut ConfigOptions, key: &str) -> Result<()> {
        let key = format!("{}.{key}", Self::PREFIX);
        let default = Self::default().entries().into_iter().find(|entry| entry.key == key);
        options.set(&key, &default.and_then(|entry| entry.value).unwrap_or_default())
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "bitemporal";
}

// DataFusion's macro for this would list the keys without their prefix, so `SHOW` could not find them.
impl ExtensionOptions for Settings {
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
        let wrong = |wanted: &str| {
            config_datafusion_err!("bitemporal.{key} must be {wanted}, but it is '{value}'")
        };
        let truth = || value.to_lowercase().parse().map_err(|_| wrong("true or false"));
        let count_from = |least: i64| {
            let count = value.parse::<i64>().ok().filter(|&count| count >= least);
            let wrong = || wrong(&format!("an integer of {least} or more"));
            count.map(i64::unsigned_abs).ok_or_else(wrong)
        };
        match key {
            "max_steps" => self.max_steps = count_from(1)?,
            // Lower limits could refuse the statement that raises them again.
            "max_sql_bytes" => self.max_sql_bytes = count_from(100)? as usize,
            "max_sql_depth" => self.max_sql_depth = count_from(100)? as usize,
            "pack_steps" => self.pack_steps = truth()?,
            "interval_joins" => self.interval_joins = truth()?,
            "span_joins" => self.span_joins = truth()?,
            "incremental_refresh" => self.incremental_refresh = truth()?,
            "commit_time" => {
                let time = Some(value.trim().to_owned()).filter(|time| !time.is_empty());
                self.commit_time = CommitTime(Arc::new(Mutex::new(time)));
            }
            _ => {
                let known: Vec<_> = self.entries().into_iter().map(|entry| entry.key).collect();
                return config_err!(
                    "there is no setting bitemporal.{key}: the settings are {}",
                    known.join(", ")
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value: String, description| ConfigEntry {
            key: format!("{}.{name}", Self::PREFIX),
            value: Some(value),
            description,
        };
        vec![
            entry(
                "max_steps",
                self.max_steps.to_string(),
                "The most steps that a window's path may have",
            ),
            entry("max_sql_bytes", self.max_sql_bytes.to_string(), "The longest statement"),
            entry(
                "max_sql_depth",
                self.max_sql_depth.to_string(),
                "The longest chain of operators, joins or unions in a statement",
            ),
            entry(
                "pack_steps",
                self.pack_steps.to_string(),
                "Let small steps share a record batch",
            ),
            entry(
                "interval_joins",
                self.interval_joins.to_string(),
                "Let an ordinary join on overlapping periods take the plan of temporal_join",
            ),
            entry(
                "span_joins",
                self.span_joins.to_string(),
                "Join each row of a window once, and not at each of its steps",
            ),
            entry(
                "incremental_refresh",
                self.incremental_refresh.to_string(),
                "Let a materialized view be refreshed from its tables' changes alone",
            ),
            ConfigEntry {
                value: self.commit_time.get(),
                ..entry(
                    "commit_time",
                    String::new(),
                    "The system time of the next write, which uses it up",
                )
            },
        ]
    }
}
