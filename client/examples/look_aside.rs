//! A hundred readers miss one key at once, and only one of them loads it.
//!
//! `cargo run -p cistern-client --example look_aside -- ROUTER`

use std::convert::Infallible;
use std::time::Duration;

use cistern_client::{Client, Config, Fill};
use futures::future::try_join_all;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let cache = Client::new(Config::new(std::env::args().nth(1).ok_or("give a router as HOST:PORT")?))?;
    cache.delete("example:primes").await?;
    let slow_query = async |_| {
        tokio::time::sleep(Duration::from_millis(20)).await;
        Ok::<_, Infallible>(vec![2, 3, 5, 7])
    };
    let read = |_| cache.get_or_fill("example:primes", Fill::for_seconds(60), slow_query);
    let answers = try_join_all((0..100).map(read)).await?;
    println!("{} readers got {:?}, with {} load", answers.len(), answers[0], cache.stats().loads);
    Ok(())
}
