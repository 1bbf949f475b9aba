//! Makes and drops a table's range-aggregate indexes.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_table::{RangeDefinition, RangeIndex};

use super::BitemporalTable;
use crate::load::find_column;
use crate::memory::blocking;

impl BitemporalTable {
    /// Builds an index that gives the count, sum and average of the column `value`, over any range
    /// of the column `key` and of system time, or of the table's only axis. A stored table keeps it.
    ///
    /// ```
    /// # use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// # use datafusion::prelude::*;
    /// # use datafusion_bitemporal::*;
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let ctx = SessionContext::new();
    /// let rows = record_batch!(
    ///     ("id", Int64, [1, 2]), ("fee", Int64, [5, 7]), ("from", Int64, [1, 4]), ("to", Int64, [3, 6])
    /// )?;
    /// let table = BitemporalTable::builder(rows.schema()).system_time("from", "to").build([rows])?;
    /// table.create_range_index(&ctx, "fees", "id", "fee").await?;
    ///
    /// let probes = record_batch!(
    ///     ("key_from", Int64, [0]), ("key_to", Int64, [9]), ("time_from", Int64, [2]), ("time_to", Int64, [5])
    /// )?;
    /// let totals = table.range_aggregate(ctx.read_batch(probes)?, "fees")?;
    /// assert_eq!(totals.filter(col("sum").eq(lit(12)))?.count().await?, 1);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn create_range_index(
        &self,
        ctx: &SessionContext,
        name: &str,
        key: &str,
        value: &str,
    ) -> Result<()> {
        if self.is_on_cluster() {
            return plan_err!(
                "a table on a cluster has no range-aggregate index: use a plain aggregate, or a session with no workers"
            );
        }
        let table = self.source.latest().await?;
        let stored = &table.layout().stored;
        let (key, value) =
            (find_column(stored, "the index", key)?, find_column(stored, "INCLUDE", value)?);
        let index = Arc::new(RangeIndex::new(
            RangeDefinition { name: name.to_owned(), key, value },
            table.layout(),
        )?);
        let (building, pool) = (Arc::clone(&index), Arc::clone(&ctx.runtime_env().memory_pool));
        blocking(move || building.build(&table, &pool)).await?;
        self.change_range_indexes(|indexes| {
            if indexes.iter().any(|other| has_name(other, name)) {
                return plan_err!(
                    "the table already has an index '{name}': drop it, or choose another name"
                );
            }
            indexes.push(Arc::clone(&index));
            Ok(())
        })
        .await
    }

    /// Removes the index `name`.
    pub async fn drop_range_index(&self, name: &str) -> Result<()> {
        self.change_range_indexes(|indexes| {
            match indexes.iter().position(|index| has_name(index, name)) {
                Some(at) => {
                    indexes.remove(at);
                    Ok(())
                }
                None => plan_err!("the table has no index '{name}': check the name"),
            }
        })
        .await
    }

    pub(crate) async fn has_range_index(&self, name: &str) -> Result<bool> {
        self.source.latest().await?;
        Ok(self.source.range_indexes().all().iter().any(|index| has_name(index, name)))
    }

    async fn change_range_indexes(
        &self,
        change: impl Fn(&mut Vec<Arc<RangeIndex>>) -> Result<()> + Sync,
    ) -> Result<()> {
        match &self.live {
            Some(live) => live.change_range_indexes(&change).await,
            None => self.source.range_indexes().change(change),
        }
    }
}

fn has_name(index: &RangeIndex, name: &str) -> bool {
    index.definition.name.to_lowercase() == name.to_lowercase()
}
