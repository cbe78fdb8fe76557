//! What kind of op a request is, and the answers for one that cannot be carried out as it stands.

use cistern_protocol::{Fault, Fields, Get, Mode, Op, Outcome, Status, Store, VOID_TOKEN, View};

use crate::link::Reply;

/// Whether the op changes what the key should hold, as a fill does not.
#[inline]
pub fn is_news(op: &Op) -> bool {
    op.is_write() && !is_fill(op)
}

#[inline]
pub fn is_fill(op: &Op) -> bool {
    matches!(op, Op::Store(Store { mode: Mode::Fill, .. }))
}

/// Whether the op's result depends on what is stored.
pub fn is_conditional(op: &Op) -> bool {
    match op {
        Op::Store(store) => store.mode != Mode::Set || store.compare.is_some(),
        Op::Delete(delete) => delete.compare.is_some(),
        Op::Count(_) => true,
        Op::Get(_) | Op::Inspect | Op::Oversized { .. } => false,
    }
}

/// Whether the op may be sent again when it is not known to have run. A set may not: a delete could have come between.
pub fn is_repeatable(op: &Op) -> bool {
    !is_conditional(op) && !matches!(op, Op::Store(_))
}

/// Whether any copy of an item answers this read as well as the primary does.
#[inline]
pub fn is_simple(get: &Get) -> bool {
    get.timing.refresh.is_none()
        && (get.view == View::Lease || !(get.fields.has(Fields::FETCHED) || get.fields.has(Fields::IDLE)))
}

/// The answer to a request that can go nowhere: a read misses, a fill is not stored, and a write fails.
pub fn refusal(op: &Op, fault: Fault) -> Reply {
    match op {
        _ if is_fill(op) => Status::NotStored.into(),
        Op::Oversized { removes: false } => Fault::TooLarge.into(),
        _ if op.is_write() => fault.into(),
        Op::Get(get) if get.leases() => Outcome { won: true, cas: VOID_TOKEN, ..Status::Done.into() }.into(),
        _ => Status::Miss.into(),
    }
}

/// What to tell a client whose op was turned into an invalidation. Each is what it would have heard had the item been
/// evicted just before or after.
pub fn as_if_evicted(op: &Op) -> Reply {
    match op {
        Op::Store(Store { mode: Mode::Set, compare: None, .. }) => Status::Done.into(),
        Op::Store(Store { compare: None, .. } | Store { mode: Mode::Append | Mode::Prepend, .. }) => {
            Status::NotStored.into()
        }
        Op::Oversized { .. } => Fault::TooLarge.into(),
        _ => Status::Miss.into(),
    }
}
