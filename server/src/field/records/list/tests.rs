//! Tests of how SQLite finds a page.

use super::*;
use crate::base::db::{Connector, Db, Location};
use crate::field::records::selection::Span;

#[tokio::test]
async fn a_page_within_some_days_starts_at_its_cursor_and_not_at_the_first_day() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(&Location::Sqlite(folder.path().join("hub.db")), Connector::Command).await.unwrap();
    let days = Span(Timestamp::from_millis(1), Timestamp::from_millis(9));
    for (order, seek) in [
        (Order::OldestFirst, "(captured_at,position)>(?,?) AND captured_at<?"),
        (Order::NewestFirst, "captured_at>? AND (captured_at,position)<(?,?)"),
    ] {
        let query = Sql::new("EXPLAIN QUERY PLAN SELECT * FROM records WHERE set_id = 1");
        let query = days.narrow_captured_at(query, Some(order));
        let query = order_from(query, SetId(1), "5.1.5".parse().ok(), order);
        let (_, _, _, plan): (i64, i64, i64, String) = query.one(&mut db.read()).await.unwrap();
        assert!(plan.contains(seek), "{plan}");
    }
}
