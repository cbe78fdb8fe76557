//! Requests, each with the exact reply that is due.

/// The lengths of a key and its value. A key is a number, and its value starts with it.
#[derive(Clone, Copy)]
pub struct Shape {
    pub key: usize,
    pub value: usize,
}

impl Shape {
    pub const SMALL: Self = Self { key: 20, value: 32 };

    pub fn write_value(self, key: &[u8], out: &mut Vec<u8>) {
        let end = out.len() + self.value;
        out.extend_from_slice(key);
        out.resize(end, b'v');
        out.extend_from_slice(b"\r\n");
    }
}

#[derive(Clone, Copy)]
pub enum Command {
    /// A get of this many keys, which must all hit.
    Get(usize),
    Set,
}

#[derive(Clone, Copy)]
pub enum Keys {
    /// Drawn evenly from those below this.
    Random(u64),
    /// Counted up from this.
    From(u64),
}

#[derive(Clone, Copy)]
pub struct Work {
    pub command: Command,
    /// Commands in a batch. A connection sends a batch, and waits for all of its replies.
    pub depth: usize,
    pub connections: usize,
    pub keys: Keys,
    pub shape: Shape,
}

impl Work {
    pub const KEYS: u64 = 1_000_000;
    pub const SINGLE: Self = Self {
        command: Command::Get(1),
        depth: 1,
        connections: 32,
        keys: Keys::Random(Self::KEYS),
        shape: Shape::SMALL,
    };
    pub const MULTI: Self = Self { command: Command::Get(10), ..Self::SINGLE };
    pub const PIPELINED: Self = Self { depth: 32, ..Self::SINGLE };
    /// Sets of keys that are all but certain to be new.
    pub const SETS: Self = Self { command: Command::Set, keys: Keys::Random(1 << 40), ..Self::PIPELINED };
    pub const GETS: [(&str, Self); 3] = [
        ("single gets", Self::SINGLE),
        ("10-key multi-gets", Self::MULTI),
        ("gets pipelined 32 deep", Self::PIPELINED),
    ];

    pub fn items_in_batch(&self) -> u64 {
        (self.depth * if let Command::Get(keys) = self.command { keys } else { 1 }) as u64
    }
}

pub struct Batches {
    work: Work,
    random: fastrand::Rng,
    key: Vec<u8>,
    /// What follows a key in a hit, and in a set.
    hit_tail: String,
    set_tail: String,
}

impl Batches {
    pub fn new(work: Work) -> Self {
        let Shape { key, value } = work.shape;
        let (hit_tail, set_tail) = (format!(" 0 {value}\r\n"), format!(" 0 0 {value}\r\n"));
        Self { work, random: fastrand::Rng::new(), key: vec![b'0'; key], hit_tail, set_tail }
    }

    fn next_key(&mut self) {
        let mut number = match &mut self.work.keys {
            Keys::Random(count) => self.random.u64(..*count),
            Keys::From(next) => std::mem::replace(next, *next + 1),
        };
        self.key.fill(b'0');
        for digit in self.key.iter_mut().rev() {
            *digit += (number % 10) as u8;
            number /= 10;
            if number == 0 {
                break;
            }
        }
    }

    fn write_item(&self, verb: &[u8], tail: &str, out: &mut Vec<u8>) {
        out.extend_from_slice(verb);
        out.extend_from_slice(&self.key);
        out.extend_from_slice(tail.as_bytes());
        self.work.shape.write_value(&self.key, out);
    }

    /// Replaces `request` with the next batch, and `reply` with its answer.
    pub fn next(&mut self, request: &mut Vec<u8>, reply: &mut Vec<u8>) {
        request.clear();
        reply.clear();
        for _ in 0..self.work.depth {
            if let Command::Get(keys) = self.work.command {
                request.extend_from_slice(b"get");
                for _ in 0..keys {
                    self.next_key();
                    request.push(b' ');
                    request.extend_from_slice(&self.key);
                    self.write_item(b"VALUE ", &self.hit_tail, reply);
                }
                request.extend_from_slice(b"\r\n");
                reply.extend_from_slice(b"END\r\n");
            } else {
                self.next_key();
                self.write_item(b"set ", &self.set_tail, request);
                reply.extend_from_slice(b"STORED\r\n");
            }
        }
    }
}
