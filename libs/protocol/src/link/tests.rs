//! An op must reach the node unchanged, and all of its outcome that the client is shown must come back.

use proptest::prelude::*;
use proptest::{collection, option, sample};

use super::*;
use crate::{
    Count, DEFAULT_ITEM_LIMIT, Decoder, Delete, Fault, Fields, Filler, Get, Hello, MAX_KEY, Message, Mode, Op, Outcome,
    Reader, Request, Role, Status, Step, Store, Timing, Ttl, View, encode,
};

fn key() -> impl Strategy<Value = Vec<u8>> {
    let length = || prop_oneof![1..10usize, 180..=MAX_KEY].boxed();
    let bytes = |byte: BoxedStrategy<u8>| length().prop_flat_map(move |length| collection::vec(byte.clone(), length));
    prop_oneof![bytes((b'!'..=b'~').boxed()), bytes(any::<u8>().boxed())]
}

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![0..3u64, any::<u64>(), Just(u64::MAX)]
}

fn small() -> impl Strategy<Value = u32> {
    number().prop_map(|number| number as u32)
}

fn fields() -> impl Strategy<Value = Fields> {
    let chosen = sample::subsequence(Fields::LETTERS.to_vec(), 0..=6);
    let any = chosen.prop_map(|chosen| chosen.into_iter().fold(Fields::NONE, |all, (_, field)| all.with(field)));
    prop_oneof![Just(Fields::ITEM), any]
}

fn timing() -> impl Strategy<Value = Timing> {
    let step = (0..4usize, small().prop_map(Ttl))
        .prop_map(|(kind, ttl)| [Step::Report, Step::Touch(ttl), Step::Vivify(ttl), Step::Refresh(ttl)][kind]);
    collection::vec(step, 0..5).prop_map(|steps| steps.into_iter().fold(Timing::default(), Timing::then))
}

/// Any op that a decoder yields, but for an oversized store.
fn op() -> impl Strategy<Value = Op> {
    let view = sample::select(&[View::Plain, View::Meta, View::Lease]);
    let mode = sample::select(&[Mode::Set, Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend, Mode::Fill]);
    let numbers = (number(), number(), number(), option::of(number()), small(), option::of(small()));
    (0..5, view, mode, fields(), timing(), any::<[bool; 2]>(), numbers).prop_map(
        |(kind, view, mode, fields, timing, [a, b], (new_cas, delta, initial, compare, flags, ttl))| {
            let (ttl, nonzero) = (ttl.map(Ttl), compare.filter(|cas| *cas != 0));
            let joins = matches!(mode, Mode::Append | Mode::Prepend);
            let filler = ttl.map(|_| Filler { token: delta, last_set_wins: a, kept_in_doubt: b, overtaken: joins });
            match kind {
                0 => Op::Get(Get {
                    view,
                    fields,
                    peek: a,
                    timing,
                    new_cas: if timing.is_empty() && b { 0 } else { new_cas },
                    transparent: compare.map(|it| Reader { role: Role::LETTERS[it as usize % 4].1, wait_ms: flags }),
                    inquiry: filler,
                }),
                1 => {
                    let compare = if joins { nonzero } else { compare.filter(|_| mode != Mode::Add) };
                    let (ttl, vivify) = (ttl.unwrap_or_default(), joins && b);
                    Op::Store(Store {
                        mode,
                        fields,
                        flags,
                        ttl,
                        compare,
                        invalidate: a,
                        vivify,
                        new_cas,
                        transparent: filler,
                    })
                }
                2 => Op::Delete(Delete { compare, hold_off: flags, invalidate: a, ttl, empty: b, new_cas }),
                3 => {
                    let fields = fields.with(Fields::VALUE);
                    Op::Count(Count { decrement: a, fields, delta, initial, timing, compare: nonzero, new_cas })
                }
                _ => Op::Inspect,
            }
        },
    )
}

/// Sends an op down a link, and gives `then` what the node decoded.
fn sent(key: &[u8], op: &Op, value: &[u8], then: impl FnOnce(Request<'_>, Expect)) {
    let (mut decoder, mut wire) = (Decoder::new(DEFAULT_ITEM_LIMIT), Vec::new());
    decoder.next(Hello { version: VERSION, owner: 1, sequence: 1 }.to_string().as_bytes());
    let expect = write_request(&mut wire, Peer::Cistern, key, op, value).unwrap();
    match decoder.next(&wire) {
        Some((Message::Request(request), length)) if length == wire.len() => then(request, expect),
        other => panic!("{} was read as {other:?}", wire.escape_ascii()),
    }
}

/// What a node would say of `op`, less what the client did not ask to see.
fn shown(op: &Op, full: Outcome, value: &[u8]) -> Outcome {
    let (fields, timing, seen) = match *op {
        _ if full.status != Status::Done => return full.status.into(),
        Op::Inspect => return Outcome { flags: 0, number: 0, won: false, waiting: false, stale: false, ..full },
        Op::Get(get) => (get.fields, get.timing, Outcome { size: value.len() as u32, number: 0, class: 0, ..full }),
        Op::Count(Count { fields, timing, .. }) => {
            let (Outcome { cas, number, ttl, won, .. }, size) = (full, full.number.to_string().len() as u32);
            (fields, timing, Outcome { cas, number, ttl, won, size, ..Status::Done.into() })
        }
        Op::Store(store) => {
            let size = if store.fields.has(Fields::SIZE) { full.size } else { 0 };
            (store.fields, Timing::default(), Outcome { cas: full.cas, size, ..Status::Done.into() })
        }
        _ => return Status::Done.into(),
    };
    Outcome {
        cas: if fields.has(Fields::CAS) { seen.cas } else { 0 },
        flags: if fields.has(Fields::FLAGS) { seen.flags } else { 0 },
        size: if fields.has(Fields::SIZE) || fields.has(Fields::VALUE) { seen.size } else { 0 },
        idle: if fields.has(Fields::IDLE) { seen.idle } else { 0 },
        fetched: fields.has(Fields::FETCHED) && seen.fetched,
        ttl: seen.ttl.filter(|_| timing.steps().any(|step| step == Step::Report)),
        ..seen
    }
}

fn outcome() -> impl Strategy<Value = Outcome> {
    let faults = sample::select(&[Fault::NotANumber, Fault::TooLarge, Fault::OutOfMemory]);
    let status = prop_oneof![6 => Just(Status::Done), 1 => Just(Status::Miss), 1 => faults.prop_map(Status::Failed)];
    (status, [number(), number()], [small(), small(), small()], option::of(small()), any::<([bool; 4], u8)>()).prop_map(
        |(status, [cas, number], [flags, size, idle], ttl, ([fetched, won, waiting, stale], class))| Outcome {
            status,
            cas,
            number,
            flags,
            ttl,
            size,
            idle,
            fetched,
            won,
            waiting,
            stale,
            class,
        },
    )
}

#[test]
fn too_long_a_reply_line_is_garbled_whether_or_not_its_end_has_come() {
    let line = format!("HD{}\r\n", " ".repeat(crate::MAX_LINE));
    for input in [&line[..], line.trim_end_matches('\n')] {
        assert_eq!(parse_reply(input.as_bytes(), Expect::Item), Err(Garbled));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(500))]

    #[test]
    fn an_op_reaches_the_node_unchanged(key in key(), op in op(), value in collection::vec(any::<u8>(), 0..20)) {
        let value = if matches!(op, Op::Store(_)) { &value[..] } else { &[] };
        sent(&key, &op, value, |request, _| assert_eq!((&*request.key, request.op, request.value), (&*key, op, value)));
    }

    #[test]
    fn an_outcome_comes_back_and_no_part_of_its_reply_is_taken_for_all(
        op in op(),
        outcome in outcome(),
        value in collection::vec(any::<u8>(), 0..20),
    ) {
        let outcome = shown(&op, outcome, &value);
        sent(b"k", &op, b"", |request, expect| {
            let mut wire = Vec::new();
            encode::reply(&mut wire, &request, &outcome, &value[..]);
            assert!((0..wire.len()).all(|cut| parse_reply(&wire[..cut], expect) == Ok(None)));
            let reply = parse_reply(&wire, expect).unwrap().unwrap();
            assert_eq!((reply.outcome, reply.length), (outcome, wire.len()), "{}", wire.escape_ascii());
            if matches!(op, Op::Get(get) if get.fields.has(Fields::VALUE)) && outcome.status == Status::Done {
                assert_eq!(reply.value, value);
            }
        });
    }

    #[test]
    fn greetings_and_probes_are_read_back_with_words_of_later_versions(numbers in any::<[u64; 4]>()) {
        let [identity, items, hits, misses] = numbers;
        let curve = (hits % 2 == 0).then_some(Curve { lost_at_half: !hits, won_at_double: 0, won_at_quadruple: !misses });
        let (greeting, probe) = (Greeting { version: VERSION, identity, clock: Some(hits) }, Probe { identity, items, hits, misses, evictions: items % 2, curve });
        for ending in ["\r\n", " later\r\n"] {
            assert_eq!(Greeting::parse(greeting.to_string().replace("\r\n", ending).as_bytes()), Some(greeting));
            assert_eq!(Probe::parse(probe.to_string().replace("\r\n", ending).as_bytes()), Some(probe));
        }
    }
}
