//! Every time that safety or recovery depends on, for routers, the operator and the client library alike.
//!
//! The inequalities at the end say why each is what it is, and a build fails if one does not hold. The two that users
//! set, a router's `--timeout` and `--deadline`, are checked by [`check_deadline`] when it starts.

use std::time::Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

// What is promised.

/// While something is failing, an old value may be read for this long after its invalidation was acknowledged.
pub const STALENESS: Duration = ms(1000);
/// Every slot serves again this long after the last fault has ended.
pub const RECOVERY: Duration = ms(5000);
/// The default for `--deadline`: every request is answered within it.
pub const DEADLINE: Duration = ms(2000);
/// The default for `--timeout`: a node that moves no byte for this long has failed.
pub const TIMEOUT: Duration = ms(500);
/// The rates of two machines' clocks may differ by this many parts in a hundred. Their readings need not agree.
pub const DRIFT_PERCENT: u32 = 2;

// What a router knows, and for how long.

/// A router asks etcd this often whether it has missed anything.
pub const CONFIRM_INTERVAL: Duration = ms(200);
/// An answer from etcd, or from most of the witnesses, is good for this long from when it was asked for.
pub const TRUST: Duration = ms(900);
/// A router that has not acknowledged an outage or a map in this time has stopped trusting its own view.
pub const SETTLE: Duration = ms(1000);
/// A router leaves a member of etcd that takes longer than this to confirm. It replaces a lease whose renewal does.
pub const CONFIRM_TIMEOUT: Duration = ms(700);
/// A program that is connecting to etcd, or a router that needs it, tries a second member once the first has been silent
/// for this long.
pub const SPARE_AFTER: Duration = ms(250);
/// Any program leaves a member of etcd that takes longer than this over a call.
pub const ETCD_TIMEOUT: Duration = ms(1500);
/// A router whose word from etcd is this old asks the witnesses, which are some of its nodes.
pub const WITNESSES_AFTER: Duration = ms(350);
/// It gives them this long to answer, and rests for [`TICK`] before it asks again.
pub const WITNESS_TIMEOUT: Duration = ms(300);
/// The pause in a router's loops that wait for a link or for the witnesses.
pub const TICK: Duration = ms(50);
/// News goes to the witnesses once etcd has outlived it by this long, so that etcd's end leaves no router behind.
pub const NEWS_DELAY: Duration = ms(100);
/// After a freeze, the witnesses' word is taken only once this has passed and an attempt to reach etcd has failed.
pub const THAW: Duration = ms(500);
/// A write that took longer than this looks whether the map has moved on without its router.
pub const PROMPT: Duration = ms(100);
/// For this long after a router's trust ends, reads wait for it to return. A stall then causes no misses.
pub const READ_GRACE: Duration = ms(1000);
/// For this long after it loses etcd, writes wait for it, up to their deadlines. That covers an election.
const WRITE_GRACE: Duration = ms(4000);

/// A longer `--deadline` extends that, up to twice. An election can lead a router to the frozen leader more than once.
pub fn write_grace(deadline: Duration) -> Duration {
    deadline.clamp(WRITE_GRACE, WRITE_GRACE * 2)
}

// A router's presence in etcd.

/// A router that is silent for this long is gone, and the operator settles its debts.
pub const LEASE_TTL: Duration = ms(4000);
/// The same for routers of the releases that speak link version 1.
const EARLIER_LEASE_TTL: Duration = ms(5000);
pub const RENEW_INTERVAL: Duration = ms(500);
/// A router counts on its lease, and so on its debts' records, for this long after it asked to renew it.
pub const LEASE_TRUST: Duration = ms(3500);
/// After etcd is wiped, routers give each other this long to come back.
pub const ROUTERS_ROLL_CALL: Duration = EARLIER_LEASE_TTL;
/// The operator gives them this long before it settles a missing one's debts.
pub const DEBTORS_ROLL_CALL: Duration = ms(5500);
/// It gives them this long before a planned change goes on without one.
pub const ROLL_CALL: Duration = ms(10_000);

// A slot in trouble.

/// A failed link is tried again after the first of these, and then at pauses that double up to the second.
pub const RECONNECT: [Duration; 2] = [ms(50), ms(400)];
/// A link that was given up as too slow is left alone for this long.
pub const REST: Duration = ms(500);
/// How long a router waits for a peer to run its errand before it records a debt.
pub const PEER_WAIT: Duration = ms(150);
/// The same, once a peer has run one for a slot with no outage. A debt would take that healthy node out of service.
pub const PROVEN_PEER_WAIT: Duration = ms(700);
/// How long a request waits for an outage to settle. That takes a few milliseconds, unless a router has just died.
pub const OPENING_WAIT: Duration = ms(100);
/// A router that has needed its peers for this long is the fault, and turns unready.
pub const CUT_OFF_AFTER: Duration = ms(1000);
/// A node must answer for the first of these before a debt is cleared. Each relapse doubles that, up to the second.
pub const PROBATION: [Duration; 2] = [ms(500), ms(4000)];
/// A slot that fails this soon after it recovered has relapsed.
pub const RELAPSE: Duration = ms(5000);
/// The operator keeps a slot down for at least this long, since its rank and contents may change when it comes up.
pub const LEAST_DOWN: Duration = ms(1200);
/// Emptying a node closes its links. Keys move to it only this long afterwards, when no errand is left to remove them.
pub const RELINK: Duration = ms(500);

// A node that is told to stop.

/// A cache pod with no setting for it serves for this long after SIGTERM. The rest of its 30 s is for saving the cache.
pub const DEFAULT_LINGER: Duration = ms(20_000);

// Deletes in the region's other clusters.

/// A delete's answer waits at most this long for the other clusters.
pub const SIBLING_WAIT: Duration = ms(10);
/// Another cluster's node that takes longer than this over a delete has failed, whatever `--timeout` is.
pub const SIBLING_TIMEOUT: Duration = ms(400);
/// When more such deletes wait for errands than those can carry in this time, the slot is owed a debt instead.
pub const ERRAND_LAG: Duration = ms(250);

// The client library's defaults.

/// It takes a router to have failed once it has waited this long for the next reply.
pub const CLIENT_TIMEOUT: Duration = ms(4000);
/// A reader waits this long for another's fill, and then reads the database itself.
pub const CLIENT_LEASE_WAIT: Duration = ms(2000);

/// The longest that one clock's `time` can be by another.
const fn drifted(time: Duration) -> u128 {
    time.as_millis() * (100 + DRIFT_PERCENT as u128) / 100
}

const fn sum(times: &[Duration]) -> u128 {
    match times {
        [] => 0,
        [first, rest @ ..] => drifted(*first) + sum(rest),
    }
}

const _: () = {
    assert!(drifted(TRUST) < STALENESS.as_millis(), "a router that hears nothing must stop within the promise");
    assert!(drifted(TRUST) < SETTLE.as_millis(), "a gutter must not open while a router may not know of it");
    assert!(sum(&[TRUST, PROMPT]) < LEAST_DOWN.as_millis(), "no prompt write may use a slot's old rank");
    assert!(CONFIRM_INTERVAL.as_millis() < WITNESSES_AFTER.as_millis(), "a healthy router must ask only etcd");
    assert!(sum(&[WITNESSES_AFTER, TICK, WITNESS_TIMEOUT]) < TRUST.as_millis(), "losing etcd must cost no request");
    assert!(
        sum(&[NEWS_DELAY, CONFIRM_INTERVAL, TICK, WITNESS_TIMEOUT, TICK]) < SETTLE.as_millis(),
        "a router with no etcd must hear of an outage from the witnesses before its gutter opens"
    );
    assert!(drifted(LEASE_TRUST) < LEASE_TTL.as_millis(), "a router must doubt its lease before etcd ends it");
    assert!(
        sum(&[RENEW_INTERVAL, CONFIRM_TIMEOUT, ETCD_TIMEOUT]) < LEASE_TRUST.as_millis(),
        "a lease must outlast a silent member of etcd, and a renewal that is never answered"
    );
    assert!(drifted(LEASE_TTL) < RECOVERY.as_millis(), "a dead router's debts must be settled within the promise");
    assert!(LEASE_TTL.as_millis() <= ROUTERS_ROLL_CALL.as_millis(), "a wipe must not cut a lease short");
    assert!(
        drifted(ROUTERS_ROLL_CALL) < DEBTORS_ROLL_CALL.as_millis(),
        "the operator must be the last to give up a router"
    );
    assert!(
        DEBTORS_ROLL_CALL.as_millis() <= ROLL_CALL.as_millis(),
        "a change must not outrun a missing router's debts"
    );
    assert!(
        sum(&[TIMEOUT, PEER_WAIT, SETTLE]) < DEADLINE.as_millis(),
        "a write must survive the loss of a machine that holds its node and a router"
    );
    assert!(
        sum(&[CONFIRM_INTERVAL, SPARE_AFTER]) < TIMEOUT.as_millis(),
        "if that machine holds a member of etcd too, the member must be in doubt by the time that the node is"
    );
    assert!(
        sum(&[SIBLING_TIMEOUT, ERRAND_LAG, TICK, CONFIRM_INTERVAL]) < STALENESS.as_millis()
            && PEER_WAIT.as_millis() <= ERRAND_LAG.as_millis(),
        "a delete must reach a sibling's node, or put it out of service, within the promise"
    );
    assert!(sum(&[RECONNECT[0], TICK, PEER_WAIT]) < RELINK.as_millis(), "no key may move over a link that is closed");
    assert!(PEER_WAIT.as_millis() < REST.as_millis(), "the peers must have judged a slow node before it is retried");
    assert!(
        sum(&[TIMEOUT, TIMEOUT, RECONNECT[1], LEAST_DOWN, PROBATION[0]]) < RECOVERY.as_millis(),
        "a node that failed once must serve again within the promise"
    );
    assert!(
        sum(&[DEADLINE.saturating_sub(TIMEOUT), DEADLINE]) < CLIENT_TIMEOUT.as_millis(),
        "a client must hear the outcome of a request that waited for memory before its deadline began"
    );
    assert!(
        sum(&[TIMEOUT, PEER_WAIT, SETTLE]) < CLIENT_LEASE_WAIT.as_millis(),
        "readers that are told to wait while a gutter opens must not all give up and read the database"
    );
};

/// A request must have time to wait for a node, and as much again to fail over.
pub fn check_deadline(timeout: Duration, deadline: Duration) -> Result<(), String> {
    if deadline < timeout * 2 {
        return Err(format!(
            "the deadline ({deadline:?}) must be at least twice the time-out ({timeout:?}), to leave time to fail over"
        ));
    }
    Ok(())
}

/// The deadline that goes with a time-out, if none is given.
pub fn default_deadline(timeout: Duration) -> Duration {
    DEADLINE.max(timeout * 2)
}
