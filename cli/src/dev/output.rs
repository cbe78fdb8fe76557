//! Standard output, written by a thread of its own so that a reader who stops reading does not stop the cache.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::{io, thread};

use cistern_operator::model::Notice;

use crate::{harmless, print};

/// How many texts may wait for the reader. Later ones are dropped.
const BACKLOG: usize = 4096;

#[derive(Clone)]
pub struct Output(SyncSender<String>);

impl Output {
    pub fn start() -> io::Result<Self> {
        let (sender, texts) = sync_channel::<String>(BACKLOG);
        thread::Builder::new().name("output".into()).spawn(move || texts.iter().for_each(|text| _ = print(&text)))?;
        Ok(Self(sender))
    }

    pub fn write(&self, text: String) {
        _ = self.0.try_send(text);
    }

    pub fn tell(&self, Notice { kind, name, message, .. }: &Notice, process_id: Option<u32>) {
        let process = process_id.map(|id| format!(" Its pid is {id}.")).unwrap_or_default();
        self.write(format!("{kind} {name}: {}{process}\n", harmless(message)));
    }
}
