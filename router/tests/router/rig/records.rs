//! Blocking access to a namespace in etcd.

use cistern_servermap::etcd::{Connector, Error, Mirror, Options};
use tokio::runtime::{Builder, Runtime};

pub const NAMESPACE: &str = "test";

pub struct Records {
    connector: Connector,
    mirror: Option<Mirror>,
    runtime: Runtime,
}

impl Records {
    pub fn new(url: String) -> Self {
        let connector = Connector::new(Options { endpoints: vec![url], ..Options::default() });
        Self { connector, mirror: None, runtime: Builder::new_current_thread().enable_all().build().unwrap() }
    }

    /// Runs `work` on a mirror that is up to date. Gives `None` if etcd fails.
    pub fn with<T>(&mut self, work: impl AsyncFnOnce(&mut Mirror) -> Result<T, Error>) -> Option<T> {
        self.runtime.block_on(async {
            let mut mirror = match self.mirror.take() {
                Some(mirror) => mirror,
                None => self.connector.open(NAMESPACE).await.ok()?,
            };
            mirror.confirm().await.ok()?;
            let result = work(&mut mirror).await.ok()?;
            self.mirror = Some(mirror);
            Some(result)
        })
    }
}
