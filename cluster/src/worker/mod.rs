//! A process that holds partitions, and runs tasks on them.

mod cache;
mod roots;

use std::fmt::{self, Debug, Formatter};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, config_datafusion_err, config_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::internal::rebuilt;
use datafusion_bitemporal_table::EvictingPool;
use datafusion_distributed::{DistributedExt, WorkerQueryContext};
use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Status};

pub(crate) use cache::WorkerTables;
use roots::{ConfinedStores, Root};

use crate::RELEASE;
use crate::channels::{Channels, PING_INTERVAL, PING_TIMEOUT, Peers};
use crate::codec::{self, PlanCodec};
use crate::settings::apply_settings;
use crate::token::{Credential, Token};

/// Loads, indexes and keeps the partitions that coordinators give it, and runs their tasks.
pub struct Worker {
    listener: TcpListener,
    address: SocketAddr,
    credential: Option<Credential>,
    service: datafusion_distributed::Worker,
}

/// Sets up a [`Worker`].
#[derive(Debug, Default)]
#[must_use]
pub struct WorkerBuilder {
    session: Option<SessionState>,
    roots: Vec<String>,
    token: Option<Token>,
}

impl WorkerBuilder {
    /// Takes the memory limit, object stores, functions and `target_partitions` of `ctx`. With no
    /// limit, a worker never evicts a partition.
    pub fn context(self, ctx: &SessionContext) -> Self {
        Self { session: Some(ctx.state()), ..self }
    }

    /// Adds a folder or URL under which the worker may read. With none, that is its working folder.
    pub fn data_root(mut self, location: impl Into<String>) -> Self {
        self.roots.push(location.into());
        self
    }

    /// Refuses every request that lacks this secret.
    pub fn token(self, secret: impl AsRef<str>) -> Self {
        Self { token: Some(Token::new(secret.as_ref())), ..self }
    }

    /// Starts to listen at `address`, which is `host:port`, or a port on loopback. Port 0 is any
    /// free one. An address that is not loopback needs a token.
    pub async fn bind(self, address: &str) -> Result<Worker> {
        let credential = self.token.as_ref().map(Token::credential).transpose()?;
        let roots = if self.roots.is_empty() { vec![".".to_owned()] } else { self.roots };
        let roots = roots.iter().map(|root| Root::parse(root)).collect::<Result<_>>()?;
        let addresses = resolve(address).await?;
        if credential.is_none() && !addresses.iter().all(|it| it.ip().to_canonical().is_loopback())
        {
            return config_err!(
                "other machines can reach {address}, so the worker needs a token: give it one, or listen on 127.0.0.1"
            );
        }
        let listener = TcpListener::bind(addresses.as_slice()).await;
        let listener = listener
            .map_err(|error| config_datafusion_err!("cannot listen on {address}: {error}"))?;

        let cache = cache(self.session.unwrap_or_else(|| SessionContext::new().state()), roots)?;
        let (runtime, peers) =
            (Arc::clone(cache.session.runtime_env()), Peers(Channels::new(credential.clone())));
        let sessions = move |task| std::future::ready(task_session(task, &cache, &peers));
        let service = datafusion_distributed::Worker::from_session_builder(sessions);
        let service = service.with_runtime_env(runtime).with_version(RELEASE);
        Ok(Worker { address: listener.local_addr()?, listener, credential, service })
    }
}

async fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    if let Ok(port) = address.parse::<u16>() {
        return Ok(vec![(Ipv4Addr::LOCALHOST, port).into()]);
    }
    let found = tokio::net::lookup_host(address).await.map(Iterator::collect);
    found.map_err(|error| {
        config_datafusion_err!("'{address}' is no address to listen on ({error}): give a port, or one such as 127.0.0.1:7400")
    })
}

fn cache(session: SessionState, roots: Vec<Root>) -> Result<Arc<WorkerTables>> {
    let given = RuntimeEnv::clone(session.runtime_env());
    let runtime = Arc::new(RuntimeEnv {
        memory_pool: EvictingPool::around(&given.memory_pool).unwrap_or(given.memory_pool),
        object_store_registry: Arc::new(ConfinedStores {
            inner: given.object_store_registry,
            roots,
        }),
        ..given
    });
    Ok(Arc::new(WorkerTables::new(rebuilt(&session, |builder| builder.with_runtime_env(runtime))?)))
}

fn task_session(
    task: WorkerQueryContext,
    cache: &Arc<WorkerTables>,
    peers: &Peers,
) -> Result<SessionState> {
    let WorkerQueryContext { mut builder, headers } = task;
    let (config, own) = (builder.config().get_or_insert_default(), &cache.session);
    apply_settings(headers, config.options_mut())?;
    config.options_mut().execution.target_partitions = own.config().target_partitions();
    config.set_extension(Arc::clone(cache));
    config.set_distributed_user_codec(PlanCodec);
    config.set_distributed_channel_resolver(peers.clone());
    let mut session = builder.build();
    for function in codec::own(own.scalar_functions()) {
        session.register_udf(function)?;
    }
    for function in codec::own(own.aggregate_functions()) {
        session.register_udaf(function)?;
    }
    for function in codec::own(own.higher_order_functions()) {
        session.register_higher_order_function(function)?;
    }
    Ok(session)
}

impl Worker {
    /// A builder for a worker, at first with no token and no memory limit.
    pub fn builder() -> WorkerBuilder {
        WorkerBuilder::default()
    }

    /// Where it listens, in the form that a [`Coordinator`](crate::Coordinator) takes. After a
    /// bind to `0.0.0.0`, give other machines this one's own address instead.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Serves until it is dropped.
    pub async fn serve(self) -> Result<()> {
        let Self { listener, credential, service, .. } = self;
        let admit = move |request: Request<()>| match credential
            .as_ref()
            .is_none_or(|it| it.is_in(request.metadata()))
        {
            true => Ok(request),
            false => Err(Status::unauthenticated("the token is missing or wrong")),
        };
        Server::builder()
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .add_service(InterceptedService::new(service.into_worker_server(), admit))
            .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
            .await
            .map_err(|error| DataFusionError::External(Box::new(error)))
    }
}

impl Debug for Worker {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.debug_struct("Worker").field("address", &self.address).finish_non_exhaustive()
    }
}
