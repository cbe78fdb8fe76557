//! Which keys a transaction invalidates.

use cistern_harness::eventually;

use crate::site::{RULE, Site, USERS};

#[test]
fn comments_name_keys_in_every_binlog_format_and_only_when_they_commit() {
    let site = Site::with_a_user(&[], &[]);
    for format in ["ROW", "STATEMENT"] {
        let sql = format!(
            r"SET binlog_format = {format};
            UPDATE users SET name = 'a' /* cistern:invalidate user:1 feed:7 */;
            /* cistern:invalidate first */ UPDATE users SET name = 'it\'s /* cistern:invalidate literal */';
            BEGIN; UPDATE users SET name = 'b' /* cistern:invalidate rolled-back */; ROLLBACK;
            BEGIN; UPDATE users SET name = 'c' /* cistern:invalidate one */;
            UPDATE users SET name = 'd' /* cistern:invalidate-hex 612a2f62 */; COMMIT;
            SET sql_mode = NO_BACKSLASH_ESCAPES;
            UPDATE users SET name = CONCAT('\', '/* cistern:invalidate literal */') /* cistern:invalidate plain */"
        );
        site.expect(&sql, &["user:1", "feed:7", "first", "one", "a*/b", "plain"], &["literal", "rolled-back"]);
    }
    assert_eq!(site.invalidator.metric("gaps_total", ""), 0.0);
}

#[test]
fn a_rule_applies_to_the_row_before_and_after_through_schema_changes_and_compression() {
    let site = Site::start(&["--log-bin-compress-min-len=10"], &[RULE, "--rule=shop.users=name:{name} all"]);
    site.database.sql(&format!("{USERS}; CREATE TABLE other LIKE users"));
    site.expect("INSERT INTO users VALUES (1, 'ada'), (2, NULL)", &["user:1", "user:2", "name:ada", "all"], &["name:"]);
    let update = "UPDATE users SET id = 3, name = 'bob' WHERE id = 1; INSERT INTO other VALUES (2, 'x')";
    site.expect(update, &["user:1", "user:3", "name:ada", "name:bob"], &["user:2"]);
    let altered = "ALTER TABLE users ADD COLUMN age INT DEFAULT 2 FIRST; DELETE FROM users WHERE id = 3";
    site.expect(altered, &["user:3", "name:bob"], &["user:2"]);
    let compressed = "SET GLOBAL log_bin_compress = ON; UPDATE users SET name = 'a-name-long-enough-to-compress';
        SET binlog_format = STATEMENT; INSERT INTO other VALUES (5, 'x') /* cistern:invalidate squeezed */";
    site.expect(compressed, &["user:2", "name:a-name-long-enough-to-compress", "squeezed"], &["user:3"]);

    // Only the meta and binary protocols can name a key with a space.
    let mut client = site.cluster.node.client();
    assert_eq!(client.ask("ms bmFtZTphIGI= 1 b\r\nx"), "HD");
    site.expect("UPDATE users SET name = 'a b'", &["user:2"], &["name:a", "b"]);
    assert_eq!(client.ask("mg bmFtZTphIGI= b"), "EN");
    assert_eq!(site.invalidator.metric("gaps_total", ""), 0.0);
}

#[test]
fn a_column_is_written_in_a_key_as_select_shows_it_whatever_comes_before_it() {
    const UUID: &str = "123e4567-e89b-12d3-a456-426655440000";
    let skipped = [
        ("FLOAT", "1.5"),
        ("DOUBLE", "1.5"),
        ("BIT(11)", "5"),
        ("TIME(3)", "'1:2:3'"),
        ("DATETIME(6)", "NOW()"),
        ("TIMESTAMP(1) NULL", "NOW()"),
        ("SET('a','b')", "'b'"),
        ("POINT", "POINT(1, 2)"),
        ("JSON", "'[1]'"),
        ("INET6", "'::1'"),
        ("TEXT COMPRESSED", "REPEAT('x', 500)"),
        ("VARCHAR(255) COMPRESSED", "REPEAT('x', 200)"),
        ("INT", "NULL"),
        // This row does not fit one packet.
        ("LONGBLOB", "REPEAT('x', 17000000)"),
    ];
    let quoted_uuid = format!("'{UUID}'");
    let keyed = [
        ("YEAR", "2026", "", "2026"),
        ("TINYINT", "-128", "", "-128"),
        ("SMALLINT UNSIGNED", "65535", "", "65535"),
        ("MEDIUMINT", "-2", "", "-2"),
        ("BIGINT UNSIGNED", "18446744073709551615", "", "18446744073709551615"),
        ("BIGINT", "-9223372036854775808", "", "-9223372036854775808"),
        ("DECIMAL(12, 2)", "-10.5", "", "-10.50"),
        ("DECIMAL(20, 0)", "7", "", "7"),
        ("DECIMAL(30, 11)", "-0.001", "", "-0.00100000000"),
        ("DECIMAL(30, 11)", "1000000001.00000000001", "", "1000000001.00000000001"),
        ("DECIMAL(3, 3)", "0", "", "0.000"),
        ("DATE", "'2026-01-31'", "", "2026-01-31"),
        ("ENUM('s','m')", "'m'", "", "m"),
        ("CHAR(100)", "'é'", "", "é"),
        ("VARCHAR(300)", "'long'", "", "long"),
        ("TEXT", "'text'", "", "text"),
        ("BINARY(3)", "X'AB00'", ":hex", "ab0000"),
        ("UUID", &quoted_uuid, ":uuid", UUID),
    ];
    let rule: String = keyed.iter().enumerate().map(|(at, column)| format!(" {at}={{c{at}{}}}", column.2)).collect();
    let site = Site::start(
        &["--max-allowed-packet=64M", "--character-set-server=utf8mb4"],
        &[&format!("--rule=shop.t={rule}")],
    );
    let skipped = skipped.iter().enumerate().map(|(at, (kind, value))| (format!("s{at} {kind}"), *value));
    let (columns, values): (Vec<_>, Vec<_>) =
        skipped.chain(keyed.iter().enumerate().map(|(at, column)| (format!("c{at} {}", column.0), column.1))).unzip();
    let keys: Vec<_> = keyed.iter().enumerate().map(|(at, column)| format!("{at}={}", column.3)).collect();
    let sql =
        format!("CREATE TABLE t ({}) ENGINE = MyISAM; INSERT INTO t VALUES ({})", columns.join(","), values.join(","));
    site.expect(&sql, &Vec::from_iter(keys.iter().map(String::as_str)), &[]);
    assert_eq!(site.invalidator.metric("gaps_total", ""), 0.0);
}

#[test]
fn a_change_whose_keys_cannot_be_known_is_reported_and_holds_up_nothing() {
    let site = Site::with_a_user(&[], &[RULE, "--rule=shop.users=name:{name}"]);
    for (sql, message) in [
        ("SET binlog_row_image = MINIMAL; UPDATE users SET name = 'a'", "binlog_row_image=FULL"),
        ("UPDATE users SET name = 'b' /* cistern:invalidat x */", "is not understood"),
        ("TRUNCATE users", "changed shop.users without logging its rows"),
        ("ALTER TABLE users CHANGE name nick TEXT; INSERT INTO users VALUES (1, 'c')", "it has no column name"),
    ] {
        site.expect(sql, &[], &[]);
        assert!(site.invalidator.log().contains(message), "{sql}");
    }
    site.expect("DELETE FROM users", &["user:1"], &[]);
    assert_eq!(site.invalidator.metric("gaps_total", ""), 5.0);
    eventually("the record shows the gap", || site.invalidator.checkpoint().contains("no column name").then_some(()));
}
