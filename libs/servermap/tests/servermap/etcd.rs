//! What depends on etcd's users. The simulation's tests have the rest, since they run on its model too.

use cistern_harness::{Server, eventually, free_address};
use cistern_servermap::etcd::{Client, Connector, Keys, Mirror, Options};
use cistern_servermap::{Incarnation, ServerMap, SlotId};
use etcd_client::Permission;

fn start_etcd() -> Server {
    let etcd = Server::etcd(&["--bcrypt-cost=4"]);
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let answers = || runtime().block_on(async { connector(&etcd).open("other").await.map(drop) });
    std::thread::scope(|scope| scope.spawn(|| eventually("etcd has a leader", || answers().ok())).join().unwrap());
    etcd
}

fn connector(etcd: &Server) -> Connector {
    Connector::new(Options { endpoints: vec![etcd.url()], ..Options::default() })
}

fn slot(generation: u32) -> SlotId {
    SlotId { pool: "main".into(), number: 0, generation }
}

async fn sign_in(etcd: &Server, user: &str) -> Client {
    connector(etcd).connect_as(Some((user.into(), "password".into()))).await.unwrap()
}

/// Turns authentication on, and follows namespace `n` with a router's rights.
async fn open_as_router(etcd: &Server) -> Mirror {
    let keys = Keys::new("n");
    let mut root = connector(etcd).connect().await.unwrap();
    for name in ["root", "router"] {
        root.role_add(name).await.unwrap();
        root.user_add(name, "password", None).await.unwrap();
        root.user_grant_role(name, name).await.unwrap();
    }
    for permission in [Permission::read(keys.root()), Permission::read_write(keys.live())] {
        root.role_grant_permission("router", permission.with_prefix()).await.unwrap();
    }
    root.auth_enable().await.unwrap();
    Mirror::open(sign_in(etcd, "router").await, "n").await.unwrap()
}

#[tokio::test]
async fn a_mirror_is_not_disturbed_when_the_users_of_other_namespaces_come_and_go() {
    let etcd = start_etcd();
    let mut mirror = open_as_router(&etcd).await;
    let mut root = sign_in(&etcd, "root").await;
    for round in 0..100 {
        let (added, recorded) = tokio::join!(root.role_add(format!("other-{round}")), async {
            mirror.record_debt(&slot(round), Incarnation(1), 1).await?;
            mirror.confirm().await
        });
        added.unwrap();
        recorded.unwrap();
    }
    assert_eq!(mirror.live.outages.len(), 100);
}

#[tokio::test]
async fn a_user_who_may_write_only_live_records_can_keep_debts_but_not_the_map() {
    let etcd = start_etcd();
    let mut mirror = open_as_router(&etcd).await;
    mirror.record_debt(&slot(0), Incarnation(1), 1).await.unwrap();
    mirror.clear_debt(&slot(0), Incarnation(1)).await.unwrap();
    assert!(mirror.live.outages.is_empty());
    assert!(mirror.publish(&ServerMap::default()).await.unwrap_err().to_string().contains("permission denied"));
}

#[tokio::test]
async fn a_mirror_opens_past_members_that_are_silent_or_gone_wherever_it_starts() {
    let (etcd, silent) = (start_etcd(), std::net::TcpListener::bind(free_address()).unwrap());
    let [silent_url, gone_url] = [silent.local_addr().unwrap(), free_address()].map(|it| format!("http://{it}"));
    let open = async |endpoints: &[String]| {
        Connector::new(Options { endpoints: endpoints.to_vec(), ..Options::default() }).open("n").await.map(drop)
    };
    let all = [silent_url, gone_url, etcd.url()];
    // Each connector starts at a member of its own choice.
    for _ in 0..12 {
        open(&all).await.unwrap();
    }
    let error = open(&all[..2]).await.unwrap_err().to_string();
    assert!(error.starts_with(&format!("{}: etcd did not answer in time; {}: ", all[0], all[1])), "{error}");
}
