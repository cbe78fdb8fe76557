//! Follows the manifests as they are edited. It has a thread of its own, so a slow disk holds up no round.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use anyhow::{Result, anyhow};
use tokio::sync::watch;

use super::output::Output;
use super::plan::Plan;
use crate::harmless;
use crate::manifests::{self, File};

/// Contents count once two readings this far apart agree, since an editor may save in several steps.
const POLL: Duration = Duration::from_millis(250);

enum Source {
    /// A file or a folder. It is opened by name each time, since many editors save by renaming a new file.
    Path(PathBuf),
    /// What can be read only once: standard input, a pipe, or the built-in example.
    Fixed(Vec<File>),
}

#[derive(Clone, PartialEq)]
struct Reading {
    files: Result<Vec<File>, String>,
    /// So that manifests which were refused for want of a Secret are taken when it arrives.
    secrets: Vec<(PathBuf, Option<SystemTime>)>,
}

pub struct Follower {
    sources: Vec<Source>,
    secrets: Option<PathBuf>,
}

impl Follower {
    /// Fails if the manifests are of no use now.
    pub fn start(paths: &[PathBuf], secrets: Option<PathBuf>, output: Output) -> Result<watch::Receiver<Plan>> {
        let source = |path: &PathBuf| match path != Path::new("-") && (path.is_file() || path.is_dir()) {
            true => Ok(Source::Path(path.clone())),
            false => manifests::read(path).map(Source::Fixed),
        };
        let example = ("the built-in example".to_owned(), include_bytes!("example.yaml").to_vec());
        let example = paths.is_empty().then(|| Ok(Source::Fixed(vec![example])));
        let follower = Self { sources: paths.iter().map(source).chain(example).collect::<Result<_>>()?, secrets };
        let first = follower.read();
        let (plans, receiver) = watch::channel(follower.parse(&first)?);
        thread::Builder::new().name("manifests".into()).spawn(move || follower.run(first, &plans, &output))?;
        Ok(receiver)
    }

    fn run(&self, mut judged: Reading, plans: &watch::Sender<Plan>, output: &Output) {
        let (mut previous, mut was_refused) = (judged.clone(), false);
        while !plans.is_closed() {
            thread::sleep(POLL);
            let reading = self.read();
            if reading == previous && reading != judged {
                let in_force = plans.borrow().clone();
                let next = self.parse(&reading).and_then(|next| in_force.check_change(&next).map(|()| next));
                match &next {
                    Ok(next) if was_refused || *next != in_force => {
                        output.write("The changed manifests are in force.\n".to_owned());
                        plans.send_replace(next.clone());
                    }
                    Ok(_) => {}
                    Err(error) => complain(error),
                }
                (judged, was_refused) = (reading.clone(), next.is_err());
            }
            previous = reading;
        }
    }

    fn read(&self) -> Reading {
        let files = self.sources.iter().map(|source| match source {
            Source::Path(path) => manifests::read(path).map_err(|error| format!("{error:#}")),
            Source::Fixed(files) => Ok(files.clone()),
        });
        let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let dated = |file: PathBuf| (file.clone(), file.metadata().and_then(|file| file.modified()).ok());
        Reading {
            files: files.collect::<Result<Vec<_>, _>>().map(|files| files.concat()),
            secrets: self.secrets.iter().cloned().flat_map(entries).flat_map(entries).map(dated).collect(),
        }
    }

    fn parse(&self, reading: &Reading) -> Result<Plan> {
        Plan::parse(reading.files.as_ref().map_err(|error| anyhow!("{error}"))?, self.secrets.as_deref())
    }
}

/// `eprintln` would panic if nobody reads standard error any more.
fn complain(error: &anyhow::Error) {
    let lines = String::from_iter(format!("{error:#}").lines().map(|line| format!("error: {}\n", harmless(line))));
    _ = io::stderr().write_all((lines + "note: the last good manifests stay in force.\n").as_bytes());
}
