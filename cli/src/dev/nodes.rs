//! Cache nodes as child processes, each standing where a pod would.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::{env, io, thread};

use anyhow::{Context, Result, bail};
use cistern_crds::Pool;
use cistern_operator::derive::pods::{self, PodStep};
use cistern_operator::model::{Observed, PodState, PodView, Resources};
use kube::ResourceExt;

use super::node;

pub struct Nodes {
    /// Found once, since the system no longer tells the path after a rebuild has replaced the file.
    program: PathBuf,
    /// By the name of the pod.
    running: BTreeMap<String, Node>,
    /// Killed, and not yet gone. A large node takes a while to free its memory, and no round waits for that.
    ending: Vec<Child>,
}

struct Node {
    pool: String,
    /// `None` if it could not be started.
    child: Option<Child>,
    /// Its address, or else why it has none.
    greeting: Arc<OnceLock<String>>,
}

impl Nodes {
    pub fn new() -> Result<Self> {
        let program = env::current_exe().context("cannot find this program, which the nodes run too")?;
        Ok(Self { program, running: BTreeMap::new(), ending: Vec::new() })
    }

    pub fn views(&mut self) -> BTreeMap<String, Arc<PodView>> {
        self.running.iter_mut().map(|(name, node)| (name.clone(), Arc::new(node.view()))).collect()
    }

    pub fn process_id(&self, pod: &str) -> Option<u32> {
        self.running.get(pod)?.child.as_ref().map(Child::id)
    }

    /// For the start, when there is no cache to keep going and a failure is best told at once.
    pub fn ensure_none_failed(&mut self) -> Result<()> {
        for node in self.running.values_mut() {
            if let PodState::Failed(reason) = node.view().state {
                bail!("cannot start a node of pool {}: {reason}", node.pool);
            }
        }
        Ok(())
    }

    pub fn follow(&mut self, resources: &Resources, observed: &Observed) {
        for step in pods::steps(resources, observed) {
            match step {
                PodStep::Create(pool, slot) => self.start(&slot.pod, pool),
                PodStep::Delete { pod, .. } => self.stop(pod),
                // There are no images here, and no scheduler to read marks.
                PodStep::Upgrade(_) | PodStep::Mark { .. } => {}
            }
        }
        // In Kubernetes, the garbage collector takes the pods of a pool that has gone.
        let is_owned = |pod: &PodView| resources.pools.iter().any(|pool| pool.metadata.name == pod.pool);
        observed.pods.iter().filter(|(_, pod)| !is_owned(pod)).for_each(|(name, _)| self.stop(name));
        self.ending.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    }

    fn start(&mut self, pod: &str, pool: &Pool) {
        let mut node = Node { pool: pool.name_any(), child: None, greeting: Arc::default() };
        let mut command = Command::new(&self.program);
        command.args([node::COMMAND, "--"]).args(pods::sizing_arguments(pool));
        // In a group of its own, it does not get the terminal's Ctrl-C, which `dev` would report as a failure.
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
        if let Err(error) = node.launch(&mut command) {
            node.greeting.get_or_init(|| error.to_string());
        }
        self.running.insert(pod.to_owned(), node);
    }

    /// A node has nothing to save, and SIGKILL ends even one that the user has frozen.
    fn stop(&mut self, pod: &str) {
        if let Some(mut child) = self.running.remove(pod).and_then(|node| node.child) {
            _ = child.kill();
            self.ending.push(child);
        }
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        Vec::from_iter(self.running.keys().cloned()).iter().for_each(|pod| self.stop(pod));
        self.ending.iter_mut().for_each(|child| _ = child.wait());
    }
}

impl Node {
    fn launch(&mut self, command: &mut Command) -> io::Result<()> {
        let (output, greeting) = (self.child.insert(command.spawn()?).stdout.take(), self.greeting.clone());
        let first_line = move || BufReader::new(output?).lines().next()?.ok();
        let listen = move || _ = greeting.set(first_line().unwrap_or_else(|| "it ended as it started".to_owned()));
        thread::Builder::new().spawn(listen).map(drop)
    }

    /// It names no machine, since the operator would then try to move a failed node off the only one that there is.
    fn view(&mut self) -> PodView {
        let exit = self.child.as_mut().and_then(|child| child.try_wait().ok().flatten());
        let (state, address) = match (self.greeting.get().map(|line| line.parse().map_err(|_| line)), exit) {
            (None, _) => (PodState::Starting, None),
            (Some(Err(reason)), _) => (PodState::Failed(reason.clone()), None),
            (Some(Ok(address)), None) => (PodState::Running, Some(address)),
            (Some(Ok(_)), Some(exit)) => {
                let reason = exit.signal().map_or_else(|| exit.to_string(), |it| format!("killed by signal {it}"));
                (PodState::Failed(reason), None)
            }
        };
        PodView { pool: Some(self.pool.clone()), state, address, ..PodView::default() }
    }
}
