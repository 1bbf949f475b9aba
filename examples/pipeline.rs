//! An Arrow pipeline with no SQL: batches go in, and one batch for each day comes out.
//!
//! Run it with `cargo run --example pipeline`.

use arrow::datatypes as arrow_schema;
use arrow::util::pretty::print_batches;
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::{SessionContext, col};
use datafusion_bitemporal::{AxisWindow, BitemporalTable, Window};
use futures::TryStreamExt;

#[tokio::main]
async fn main() -> Result<()> {
    // Positions by trading day. On day 3, the position in ACME since day 1 is found to be 80.
    let positions = arrow::array::record_batch!(
        ("symbol", Utf8, ["ACME", "ACME", "BOLT"]),
        ("shares", Int64, [100, 80, 50]),
        ("held_from", Int64, [1, 1, 2]),
        ("held_to", Int64, [None, None, Some(4)]),
        ("known_from", Int64, [1, 3, 2]),
        ("known_to", Int64, [Some(3), None, None])
    )?;
    let schema = positions.schema();
    let feed =
        RecordBatchStreamAdapter::new(schema.clone(), futures::stream::iter([Ok(positions)]));
    let table = BitemporalTable::builder(schema)
        .system_time("known_from", "known_to")
        .application_time("held_from", "held_to")
        .build_from_stream(Box::pin(feed))
        .await?;

    // Each day's holdings, as they were known on that day.
    let daily = AxisWindow::new().start(1).slide(1);
    let window = Window::new().system(daily.clone()).application(daily).slides(3);
    let holdings = table
        .window_aggregate(
            &SessionContext::new(),
            window,
            [col("symbol")],
            [sum(col("shares")).alias("shares")],
        )?
        .select([col("app_window_end").alias("day"), col("symbol"), col("shares")])?;

    let mut days = holdings.execute_stream().await?;
    while let Some(day) = days.try_next().await? {
        print_batches(&[day])?;
    }
    Ok(())
}
