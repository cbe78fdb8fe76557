//! Settings, privileges and credentials.

use cistern_harness::{Certificate, Invalidator, Mariadb, eventually, free_address};
use tempfile::TempDir;

use crate::site::{Cluster, RULE, USERS, refusal};

#[test]
fn a_bad_command_line_is_refused_with_its_cause() {
    let folder = TempDir::new().unwrap();
    let base = format!("--database=mysql://a@{} --checkpoint={}/c", free_address(), folder.path().display());
    for (extra, cause) in [
        ("", "--router"),
        ("--router=nowhere", "not HOST:PORT"),
        ("--router=127.0.0.1:1 --router=127.0.0.1:1", "given twice"),
        ("--router=127.0.0.1:1 --rule=users=u:{id}", "DATABASE.TABLE"),
        ("--router=127.0.0.1:1 --replay-from=yesterday", "expected a position"),
        ("--router=127.0.0.1:1 --replay-from=2999-01-01T00:00:00Z", "in the future"),
        ("--router=127.0.0.1:1 --router-ca=/dev/null", "no PEM certificate"),
        ("--router=127.0.0.1:1 --database-password-file=/no/such/file", "cannot read /no/such/file"),
    ] {
        let message = refusal(&Vec::from_iter(base.split(' ').chain(extra.split_whitespace())));
        assert!(message.contains(cause), "{extra}: {message}");
    }
}

#[test]
fn an_unsuitable_database_is_told_what_to_change() {
    let (database, folder) =
        (Mariadb::start(&["--log-slave-updates=0", "--binlog-ignore-db=logs"]), TempDir::new().unwrap());
    let refuse = |database: &Mariadb, credentials: &str, extra: &str| {
        let url = format!("--database=mysql://{credentials}@{}", database.address);
        let (checkpoint, router) =
            (format!("--checkpoint={}/c", folder.path().display()), format!("--router={}", free_address()));
        refusal(&[&url, &checkpoint, &router, extra])
    };
    database.sql(
        "CREATE USER nobody; CREATE USER watcher; GRANT REPLICATION CLIENT ON *.* TO watcher;
         CREATE USER copier; GRANT REPLICATION SLAVE ON *.* TO copier",
    );
    for (credentials, extra, advice) in [
        ("cistern:wrong", RULE, "Check the user and the password"),
        ("nobody", RULE, "GRANT REPLICATION SLAVE, REPLICATION CLIENT"),
        ("watcher", RULE, "GRANT REPLICATION SLAVE, REPLICATION CLIENT"),
        ("copier", RULE, "GRANT REPLICATION SLAVE, REPLICATION CLIENT"),
        ("cistern:secret", "--rule=logs.lines=line:{id}", "binlog_ignore_db"),
        ("cistern:secret", "--database-tls", "offers no TLS"),
    ] {
        let message = refuse(&database, credentials, extra);
        assert!(message.contains(advice), "{credentials} {extra}: {message}");
    }
    for (change, advice) in [
        ("binlog_format = MIXED", "binlog_format=ROW"),
        ("binlog_row_image = MINIMAL", "binlog_row_image=FULL"),
        ("binlog_row_metadata = NO_LOG", "binlog_row_metadata=FULL"),
        ("binlog_annotate_row_events = OFF", "binlog_annotate_row_events=ON"),
        ("read_only = ON", "log_slave_updates=ON"),
    ] {
        database.sql(&format!("SET GLOBAL {change}"));
        let message = refuse(&database, "cistern:secret", RULE);
        assert!(message.contains(advice), "{change}: {message}");
    }
    assert!(refuse(&Mariadb::start(&["--skip-log-bin"]), "cistern:secret", RULE).contains("set log_bin"));
}

#[test]
fn credentials_come_from_files_and_tls_is_verified() {
    let certificate = Certificate::new(free_address().ip());
    let database = Mariadb::start(&["--ssl-cert", &certificate.file, "--ssl-key", &certificate.key]);
    let (cluster, folder) = (Cluster::start(), TempDir::new().unwrap());
    database.sql(&format!("{USERS}; ALTER USER cistern IDENTIFIED BY 'p@ss word' REQUIRE SSL"));
    let file = |name: &str| folder.path().join(name).display().to_string();
    std::fs::write(file("user"), "cistern\n").and_then(|()| std::fs::write(file("password"), "p@ss word\n")).unwrap();
    let base = [
        format!("--database=mysql://{}", database.address),
        format!("--database-user-file={}", file("user")),
        format!("--database-password-file={}", file("password")),
        format!("--checkpoint={}", file("checkpoint")),
        format!("--router={}", cluster.router.address),
        RULE.to_owned(),
    ];
    let with = |extra: &[&'static str]| Vec::from_iter(base.iter().map(String::as_str).chain(extra.iter().copied()));
    let trusting = [with(&["--database-ca"]), vec![&certificate.file]].concat();
    assert!(refusal(&with(&[])).contains("refused the login"));
    assert!(refusal(&with(&["--database-tls"])).contains("Check --database-ca"));
    assert!(refusal(&trusting).contains("not valid for name"));

    certificate.reissue(database.address.ip());
    database.sql("FLUSH SSL");
    let invalidator = Invalidator::start(&trusting);
    invalidator.await_ready();
    cluster.cache(&["user:1"]);
    database.sql("INSERT INTO users VALUES (1, ''); SET GLOBAL binlog_row_image = MINIMAL");
    cluster.await_gone(&["user:1"]);
    eventually("a changed setting is noticed", || invalidator.page("/readyz").contains("row_image").then_some(()));
    assert!(!invalidator.log().contains("p@ss"));
}
