//! The peers, and how their SQL differs.

/// Whose SQL a query is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    DataFusion,
    DuckDb,
    /// Its table has a far end in place of NULL.
    ClickHouse,
    /// It runs nothing but an as-of join.
    Polars,
    /// Our own package, over a Polars frame.
    Python,
}

impl Dialect {
    pub fn name(self) -> &'static str {
        match self {
            Self::DataFusion => "DataFusion",
            Self::DuckDb => "DuckDB",
            Self::ClickHouse => "ClickHouse",
            Self::Polars => "Polars",
            Self::Python => "Python",
        }
    }

    /// The operator that divides whole numbers.
    pub fn div(self) -> &'static str {
        match self {
            Self::DataFusion | Self::Python => "/",
            Self::DuckDb | Self::Polars => "//",
            Self::ClickHouse => "DIV",
        }
    }

    /// `columns` of each of `rows`, for each `step` from `first` up to `end`.
    pub fn each_step(self, [first, end]: [&str; 2], columns: &str, rows: &str) -> String {
        match self {
            Self::ClickHouse => format!(
                "SELECT step, {columns} FROM {rows} ARRAY JOIN range({first}, {end}) AS step"
            ),
            _ => format!("SELECT unnest(range({first}, {end})) AS step, {columns} FROM {rows}"),
        }
    }
}
