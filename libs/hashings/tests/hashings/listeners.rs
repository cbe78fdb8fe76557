//! Servers that miss every `get` and note its keys, for clients that cannot be asked where a key goes.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::client::Trial;
use crate::keys::KEYS;

const NOWHERE: usize = usize::MAX;

static NUMBERS: LazyLock<HashMap<&str, usize>> = LazyLock::new(|| KEYS.iter().map(String::as_str).zip(0..).collect());

/// Listens as the trial's fleet while `get_every_key` runs, and returns the place of the server that saw each key.
pub fn observe(trial: &Trial, get_every_key: impl FnOnce()) -> Vec<usize> {
    let chosen: Vec<_> = KEYS.iter().map(|_| AtomicUsize::new(NOWHERE)).collect();
    let addresses: Vec<_> = trial.fleet.members.iter().map(|(_, address)| *address).collect();
    let listeners: Vec<_> = addresses.iter().map(|address| TcpListener::bind(address).unwrap()).collect();
    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop { stopped: &stopped, addresses };
        for (place, listener) in listeners.iter().enumerate() {
            let (chosen, stopped) = (&chosen, &stopped);
            scope.spawn(move || {
                for stream in listener.incoming().flatten().take_while(|_| !stopped.load(SeqCst)) {
                    serve(&stream, |key| chosen[NUMBERS[&key[trial.prefix.len()..]]].store(place, SeqCst));
                }
            });
        }
        get_every_key();
    });
    chosen.into_iter().map(AtomicUsize::into_inner).collect()
}

fn serve(mut stream: &TcpStream, note: impl Fn(&str)) {
    stream.set_nodelay(true).unwrap();
    for line in BufReader::new(stream).lines().map_while(Result::ok) {
        let Some(keys) = line.strip_prefix("get ") else { return };
        keys.split_ascii_whitespace().for_each(&note);
        stream.write_all(b"END\r\n").unwrap();
    }
}

/// Ends the listeners, also when the test is failing.
struct Stop<'a> {
    stopped: &'a AtomicBool,
    addresses: Vec<SocketAddr>,
}

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        self.addresses.iter().for_each(|address| drop(TcpStream::connect(address)));
    }
}
