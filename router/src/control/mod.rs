//! The control thread: it turns maps and debts into worlds for the workers.

mod guard;
mod session;
mod standalone;

use std::cell::Cell;

use cistern_servermap::etcd;

use crate::shared::Shared;
pub use standalone::Standalone;

/// Where maps come from and where debts are recorded.
pub enum Source {
    Etcd { options: etcd::Options, namespace: String, name: String },
    Standalone(Standalone),
}

impl Source {
    /// Publishes what is known before any thread starts, so that the first client finds it.
    pub(crate) fn prepare(&self, shared: &Shared) {
        if let Self::Standalone(standalone) = self {
            standalone.prepare(shared);
        }
    }
}

/// Runs until the router has stopped.
pub async fn run(shared: &Shared, source: Source) {
    match source {
        Source::Standalone(standalone) => standalone.run(shared).await,
        Source::Etcd { options, namespace, name } => {
            let etcd_failed = Cell::new(None);
            tokio::select! {
                () = session::follow(shared, options, &namespace, name, &etcd_failed) => {}
                () = guard::run(shared, &etcd_failed) => {}
            }
        }
    }
}
