//! A delete waits until readers can see its commit.

use cistern_harness::eventually;

use crate::site::{RULE, Site, name_in, rename};

/// With no replica to answer, each commit waits after it has been logged and before the engine has it.
const HOLD_COMMITS: &str = "SET GLOBAL rpl_semi_sync_master_wait_point = AFTER_SYNC,
    GLOBAL rpl_semi_sync_master_timeout = 600000, GLOBAL rpl_semi_sync_master_enabled = ON";

#[test]
fn a_commit_that_is_logged_and_not_yet_visible_deletes_nothing_even_if_it_fills_its_file() {
    let site = Site::with_a_user(&["--max-binlog-size=16K"], &[RULE]);
    for (old, new, padding) in [("old", "new", 0), ("new", "newer", 20_000)] {
        site.cluster.cache(&["user:1"]);
        site.database.sql(HOLD_COMMITS);
        std::thread::scope(|scope| {
            scope.spawn(|| rename(&site.database, new, &format!("/* {} */", "x".repeat(padding))));
            // A lag shows that the commit is in the log, and the wait gives a premature delete time to happen.
            let outcome = eventually("the invalidator lags, or deletes", || {
                let (lag, held) = (site.invalidator.metric("lag_seconds", ""), site.cluster.held(&["user:1"]));
                (lag > 0.5 || held.is_empty()).then(|| (name_in(&site.database), held))
            });
            site.database.sql("SET GLOBAL rpl_semi_sync_master_enabled = OFF");
            assert_eq!(outcome, (old.to_owned(), vec!["user:1"]));
        });
        site.cluster.await_gone(&["user:1"]);
        site.settle();
    }
}

#[test]
fn an_xa_transaction_counts_when_it_commits_even_across_a_restart() {
    let mut site = Site::with_a_user(&[], &[RULE]);
    for (name, id) in [("kept", 2), ("dropped", 3)] {
        let prepare =
            format!("XA START '{name}'; INSERT INTO users VALUES ({id}, ''); XA END '{name}'; XA PREPARE '{name}'");
        site.expect(&prepare, &[], &["user:2", "user:3"]);
    }
    assert!(site.invalidator.terminate().success());
    site.invalidator.restart_with(&[]);
    site.expect("XA COMMIT 'kept'; XA ROLLBACK 'dropped'", &["user:2"], &["user:3"]);
    site.expect("XA START 'a'; DELETE FROM users; XA END 'a'; XA COMMIT 'a' ONE PHASE", &["user:1"], &[]);
    site.invalidator.await_checkpoint(&site.database);
}
