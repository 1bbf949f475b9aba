//! Which workers are up, and which of them each partition belongs to.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use datafusion::common::{Result, config_datafusion_err, config_err, exec_err};
use datafusion_bitemporal_table::lock;
use datafusion_distributed::GetWorkerInfoRequest;
use tonic::Code;
use url::Url;

use crate::RELEASE;
use crate::channels::{CONNECT_TIMEOUT, Channels, explained, transport_status};

/// A worker that has kept one query waiting is not asked again for this long.
const REST: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Members {
    /// Sorted, so that coordinators agree on who holds what.
    urls: Vec<Url>,
    channels: Channels,
    health: Mutex<Vec<Health>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Health {
    Up,
    Refusing,
    SilentSince(Instant),
}

impl Health {
    fn is_resting(self, rest: Duration) -> bool {
        matches!(self, Self::SilentSince(time) if time.elapsed() < rest)
    }
}

fn parse_url(text: &str) -> Result<Url> {
    let text = text.trim();
    if let Ok(port) = text.parse::<u16>() {
        return parse_url(&format!("127.0.0.1:{port}"));
    }
    let whole = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    let has_port =
        text.trim_end_matches('/').rsplit_once(':').is_some_and(|it| it.1.parse::<u16>().is_ok());
    let is_plain =
        |url: &Url| url.scheme() == "http" && url.path() == "/" && url.username().is_empty();
    Url::parse(&whole).ok().filter(|url| has_port && is_plain(url)).ok_or_else(|| {
        config_datafusion_err!(
            "'{text}' is no worker's address: give one such as http://127.0.0.1:7400"
        )
    })
}

impl Members {
    pub fn new(urls: &[String], channels: Channels) -> Result<Self> {
        let mut urls = urls.iter().map(|url| parse_url(url)).collect::<Result<Vec<_>>>()?;
        urls.sort();
        urls.dedup();
        if urls.is_empty() {
            return config_err!("a cluster needs one worker at least");
        }
        Ok(Self { health: Mutex::new(vec![Health::Up; urls.len()]), urls, channels })
    }

    fn health(&self) -> MutexGuard<'_, Vec<Health>> {
        lock(&self.health)
    }

    /// Asks each worker whether it is there. Fails if none is, or if one is set up wrongly.
    pub async fn check(&self) -> Result<()> {
        let before = self.health().clone();
        let mut now = self.probe_all(&before, REST).await?;
        if !now.contains(&Health::Up) && before.iter().any(|health| health.is_resting(REST)) {
            now = self.probe_all(&before, Duration::ZERO).await?;
        }
        if !now.contains(&Health::Up) {
            let urls: Vec<_> = self.urls.iter().map(Url::as_str).collect();
            return exec_err!(
                "no worker answers at {}: start one, or check the addresses",
                urls.join(", ")
            );
        }
        for (url, health) in self.urls.iter().zip(before.iter().zip(&now)) {
            if matches!(health, (Health::Up, Health::Refusing | Health::SilentSince(_))) {
                log::warn!("the worker {url} does not answer, so the others take its partitions");
            }
        }
        *self.health() = now;
        Ok(())
    }

    async fn probe_all(&self, before: &[Health], rest: Duration) -> Result<Vec<Health>> {
        let probes = self.urls.iter().zip(before).map(|(url, &health)| async move {
            match health.is_resting(rest) {
                true => Ok(health),
                false => tokio::time::timeout(CONNECT_TIMEOUT, self.probe(url))
                    .await
                    .unwrap_or_else(|_| Ok(Health::SilentSince(Instant::now()))),
            }
        });
        futures::future::try_join_all(probes).await
    }

    async fn probe(&self, url: &Url) -> Result<Health> {
        // The first try may only find that the worker has restarted since the last query.
        for _ in 0..2 {
            match self.channels.client(url)?.get_worker_info(GetWorkerInfoRequest {}).await {
                Ok(info) if info.version == RELEASE => return Ok(Health::Up),
                Ok(info) => {
                    return exec_err!(
                        "the worker {url} runs '{}', and this is '{RELEASE}': run one release on every machine",
                        info.version
                    );
                }
                Err(error)
                    if transport_status(&error)
                        .is_some_and(|it| it.code() == Code::Unauthenticated) =>
                {
                    return Err(explained(url, error));
                }
                Err(_) => {}
            }
        }
        Ok(Health::Refusing)
    }

    /// The workers that were up at the last check. There is one at least.
    pub fn workers(&self) -> WorkerList {
        let is_up: Vec<_> = self.health().iter().map(|health| *health == Health::Up).collect();
        let up =
            self.urls.iter().zip(&is_up).filter(|(_, is_up)| **is_up).map(|(url, _)| url.clone());
        WorkerList { up: up.collect(), is_up }
    }
}

#[derive(Debug)]
pub(super) struct WorkerList {
    pub up: Vec<Url>,
    is_up: Vec<bool>,
}

impl WorkerList {
    /// The place in `up` of the worker for a table's `number`th partition.
    ///
    /// Partitions are assigned round-robin, which is even and spreads the neighbours that survive
    /// pruning. Those of a worker that is down are assigned again, and no other moves.
    pub fn holder(&self, table: u64, number: usize) -> usize {
        let all = self.is_up.len();
        let turn = (table % all as u64) as usize + number;
        match self.is_up[turn % all] {
            true => self.is_up[..turn % all].iter().filter(|is_up| **is_up).count(),
            false => (turn / all + turn % all) % self.up.len(),
        }
    }
}
