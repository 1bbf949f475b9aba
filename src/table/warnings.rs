//! Warns of a versioned table whose periods or keys will not behave as they read.

use std::sync::Arc;

use datafusion_bitemporal_table::Snapshot;

pub(super) fn warn_of_shared_columns(table: &Arc<Snapshot>) {
    let (layout, name) = (table.layout(), |column: usize| table.schema().field(column).name());
    let system = layout.periods.system.iter().flat_map(|period| period.columns);
    for column in system {
        for layout in table.periods().map(|period| period.layout()) {
            if layout.periods.application.as_ref().is_some_and(|it| it.columns.contains(&column)) {
                log::warn!(
                    "\"{}\" is in both the system period and the period {}. Only commits set it, so \
                     FOR PORTION OF cannot split a row there: give {1} a column of its own",
                    name(column),
                    layout.period_name
                );
            }
        }
    }
    for key in &layout.unique {
        let period = key.period.iter().flat_map(|period| period.columns);
        for column in period.filter(|column| key.columns.contains(column)) {
            log::warn!(
                "\"{0}\" is in both a key and its period, so rows that differ in it may overlap: \
                 leave \"{0}\" out of the key",
                name(column)
            );
        }
    }
}
