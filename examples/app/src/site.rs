//! The application's reads and writes.

use anyhow::{Context, Result};
use cistern_client::{Client, Fill, Source};
use futures::future::try_join_all;
use mysql_async::Pool;
use mysql_async::prelude::Queryable;
use serde::{Deserialize, Serialize};

const FILL: Fill = Fill::for_seconds(3600);

#[derive(Serialize, Deserialize)]
struct User {
    name: String,
}

pub struct Site {
    pub cache: Client,
    pub primary: Pool,
    pub replica: Pool,
}

impl Site {
    fn database(&self, source: Source) -> &Pool {
        match source {
            Source::Primary => &self.primary,
            Source::Replica => &self.replica,
        }
    }

    /// [`Self::rename`] names this key in a comment.
    async fn user(&self, id: u32) -> Result<Option<User>> {
        let load = async |source| {
            let name = self
                .database(source)
                .get_conn()
                .await?
                .exec_first("SELECT name FROM users WHERE id = ?", (id,))
                .await?;
            Ok(name.map(|name| User { name }))
        };
        self.cache.get_or_fill(&format!("user:{id}"), FILL, load).await
    }

    /// Nothing here invalidates this key: the invalidator's rule `shop.follows=follows:{follower}` does. A list that is
    /// a moment old will do, so a reader never waits for another's fill.
    async fn follows(&self, id: u32) -> Result<Vec<u32>> {
        let load = async |source| {
            let query = "SELECT followed FROM follows WHERE follower = ? ORDER BY followed";
            Ok(self.database(source).get_conn().await?.exec(query, (id,)).await?)
        };
        self.cache.get_or_fill(&format!("follows:{id}"), FILL.or_stale(), load).await
    }

    /// Two round trips when all is cached: one for the user and the list, and one for everyone on it.
    pub async fn page(&self, id: u32) -> Result<String> {
        let followed = async { try_join_all(self.follows(id).await?.into_iter().map(|id| self.user(id))).await };
        let (user, followed) = tokio::try_join!(self.user(id), followed)?;
        let names: Vec<_> = followed.into_iter().flatten().map(|user| user.name).collect();
        Ok(format!("{} follows {}", user.context("there is no such user")?.name, names.join(", ")))
    }

    pub async fn rename(&self, id: u32, name: &str) -> Result<()> {
        let update = async |comment: String| {
            let statement = format!("UPDATE users SET name = ? WHERE id = ? {comment}");
            self.primary.get_conn().await?.exec_drop(statement, (name, id)).await
        };
        if let Some(error) = self.cache.write(&[&format!("user:{id}")], update).await?.cache_error {
            eprintln!("renamed, but the old name may show until the invalidator deletes it: {error}");
        }
        Ok(())
    }
}
