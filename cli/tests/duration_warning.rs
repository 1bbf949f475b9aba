//! What an aggregate by duration says of windows that share a tick.

use crate::run::{repository, run};

#[test]
fn a_tick_that_two_windows_count_brings_a_warning() {
    let stderr = |window: &str| {
        let sql = format!(
            "CREATE TABLE t (v INT, f INT, e INT, PERIOD FOR p (f, e)) AS VALUES (1, 0, 30); \
             SELECT * FROM window_aggregate(t, app_start => 10, app_match => 'overlaps', slides => 1, \
             {window}, aggregates => 'duration_sum(v)')"
        );
        let outcome = run(repository(), &["-q", "-c", &sql]);
        assert!(outcome.succeeded, "{}", outcome.stderr);
        outcome.stderr
    };
    for slide in [10, -10] {
        let window = format!("app_range => 10, app_slide => {slide}");
        assert!(stderr(&window).contains("app_closed => 'left'"), "{window}");
        assert_eq!(stderr(&format!("{window}, app_closed => 'left'")), "");
    }
    for window in [
        "app_range => 10, app_slide => 3",
        "app_range => 11, app_slide => 10, app_closed => 'left'",
        "app_range => 1, app_slide => 2, app_start_slide => 0, app_closed => 'left'",
    ] {
        assert_eq!(stderr(window), "", "{window}");
    }
}
