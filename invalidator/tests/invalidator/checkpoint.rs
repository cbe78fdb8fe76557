//! Where the invalidator goes on from.

use std::io::Write;
use std::time::{Duration, SystemTime};

use cistern_harness::eventually;

use crate::site::{RULE, Site, refusal, rename};

#[test]
fn what_is_committed_while_it_is_dead_is_deleted_through_rotation_a_crash_and_a_schema_change() {
    let mut site = Site::with_a_user(&[], &[RULE]);
    site.invalidator.await_checkpoint(&site.database);
    site.invalidator.kill();
    site.cluster.cache(&["user:1", "user:2", "user:3", "user:4", "user:5"]);
    site.database.sql(
        "INSERT INTO users VALUES (2, ''); SET GLOBAL binlog_checksum = NONE;
         ALTER TABLE users ADD COLUMN age INT FIRST; INSERT INTO users VALUES (1, 3, ''); FLUSH BINARY LOGS;
         INSERT INTO users VALUES (1, 4, '')",
    );
    let file = site.database.file(site.database.position().split(':').next().unwrap());
    site.database.kill();
    // The crash came in the middle of writing an event of 200 bytes.
    let half = [&[0, 0, 0, 0, 2, 1, 0, 0, 0, 200][..], &[0; 30]].concat();
    std::fs::File::options().append(true).open(file).unwrap().write_all(&half).unwrap();
    site.database.restart();
    site.database.sql("INSERT INTO users VALUES (1, 5, '')");

    site.invalidator.restart_with(&[]);
    site.cluster.await_gone(&["user:2", "user:3", "user:4", "user:5"]);
    assert_eq!(site.cluster.held(&["user:1"]), ["user:1"]);

    assert!(site.database.terminate().success());
    eventually("it turns unready", || site.invalidator.page("/readyz").contains("database").then_some(()));
    site.database.restart();
    site.expect("DELETE FROM users WHERE id = 1", &["user:1"], &["user:2"]);
    site.invalidator.await_ready();
    site.invalidator.await_checkpoint(&site.database);
}

#[test]
fn a_replay_starts_from_a_position_or_a_time_and_an_id_is_obeyed_once() {
    let mut site = Site::with_a_user(&[], &[]);
    let keys = ["first", "second", "third"];
    let positions = keys.map(|key| {
        let before = site.database.position();
        rename(&site.database, key, &format!("/* cistern:invalidate {key} */"));
        before
    });
    let (file, offset) = positions[1].split_once(':').unwrap();
    let inside = format!("{file}:{}", offset.parse::<u32>().unwrap() + 5);
    for (from, id, kept) in [
        (&*positions[2], "a", &keys[..2]),
        (&*positions[0], "a", &keys[..]),
        (&inside, "b", &keys[..1]),
        ("oldest", "c", &[]),
        ("end", "d", &keys[..]),
    ] {
        site.settle();
        assert!(site.invalidator.terminate().success());
        site.cluster.cache(&keys);
        site.invalidator.restart_with(&["--replay-from", from, "--replay-id", id]);
        site.settle();
        assert_eq!(site.cluster.held(&keys), kept, "{from}");
    }

    rename(&site.database, "early", "/* cistern:invalidate first */");
    site.settle();
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 1);
    eventually("the next second begins", || time.elapsed().ok().filter(|past| past.as_millis() > 20));
    rename(&site.database, "late", "/* cistern:invalidate second */; FLUSH BINARY LOGS");
    rename(&site.database, "later", "/* cistern:invalidate third */");
    site.settle();
    site.invalidator.await_checkpoint(&site.database);
    site.cluster.cache(&keys);
    site.invalidator.restart_with(&["--replay-from", &humantime::format_rfc3339(time).to_string()]);
    site.settle();
    assert_eq!(site.cluster.held(&keys), ["first"]);
}

#[test]
fn a_replay_from_after_the_checkpoint_skips_nothing() {
    let mut site = Site::with_a_user(&[], &[]);
    site.invalidator.kill();
    site.cluster.cache(&["waiting"]);
    rename(&site.database, "new", "/* cistern:invalidate waiting */");
    site.invalidator.restart_with(&["--replay-from", &site.database.position()]);
    site.cluster.await_gone(&["waiting"]);
}

#[test]
fn a_log_that_was_purged_or_reset_is_never_skipped_in_silence() {
    let mut site = Site::with_a_user(&[], &[]);
    assert!(refusal(&site.invalidator.arguments()).contains("another invalidator is using"));
    site.invalidator.kill();
    let saved = site.invalidator.checkpoint();
    site.database.sql("FLUSH BINARY LOGS");
    eventually("the first file is purged", || {
        let files = site.database.sql("PURGE BINARY LOGS TO 'binlog.000002'; SHOW BINARY LOGS");
        (!files.contains("000001")).then_some(())
    });
    let message = refusal(&site.invalidator.arguments());
    assert!(message.contains("binlog.000001 has been purged") && message.contains("--replay-from"), "{message}");
    let too_early = [site.invalidator.arguments(), vec!["--replay-from=2020-01-01T00:00:00Z"]].concat();
    assert!(refusal(&too_early).contains("has been purged"));

    // The new log has a file of the old name, which is long enough to hold the old offset.
    site.database.sql("SET GLOBAL server_id = 7; RESET MASTER; INSERT INTO fence SELECT seq FROM seq_1_to_5000");
    assert!(refusal(&site.invalidator.arguments()).contains("was reset or is another's"));
    assert_eq!(site.invalidator.checkpoint(), saved);

    site.invalidator.restart_with(&["--replay-from=oldest"]);
    site.settle();
    site.invalidator.kill();
    std::fs::write(site.invalidator.checkpoint_file(), "{").unwrap();
    assert!(refusal(&site.invalidator.arguments()).contains("cannot read the checkpoint"));
}
