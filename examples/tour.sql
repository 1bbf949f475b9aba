-- An invented subscription ledger. Each row says what a contract paid a month from valid_from to
-- valid_to, as the ledger had it from the day it was recorded until it was superseded.
CREATE EXTERNAL TABLE contracts STORED AS BITEMPORAL LOCATION 'examples/contracts.csv'
OPTIONS ('bitemporal.system_time' 'recorded,superseded',
         'bitemporal.application_time' 'valid_from,valid_to');

-- Revenue on the first of each month: as it was reported that day, and as we know it now.
SELECT app_window_end AS month,
       reported.revenue AS first_reported,
       corrected.revenue AS after_corrections
FROM window_aggregate(contracts,
       sys_start => '2024-01-01', sys_slide => '1 month',
       app_start => '2024-01-01', app_slide => '1 month',
       slides => 5, aggregates => 'sum(fee) AS revenue') AS reported
JOIN window_aggregate(contracts,
       app_start => '2024-01-01', app_slide => '1 month',
       slides => 5, aggregates => 'sum(fee) AS revenue') AS corrected
USING (app_window_end)
ORDER BY month;

-- Why did March change? Every later correction to it, with the day on which it was made.
SELECT sys_window_end AS corrected_on, contract, change * fee AS march_revenue_change
FROM window_changes(contracts,
       sys_start => '2024-03-01', sys_slide => '1 day', app_start => '2024-03-01')
WHERE step > 0;
