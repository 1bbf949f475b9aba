//! Connections to workers, which carry the token and say which worker an error came from.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, config_datafusion_err, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion_bitemporal_table::lock;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest,
    GetWorkerInfoResponse, MaybeEncoded, SetPlanRequest, TaskMetrics, WorkerChannel,
    WorkerToCoordinatorMsg,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::codegen::http::{HeaderMap, Request};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tower::ServiceExt;
use url::Url;

use crate::settings::with_settings;
use crate::token::Credential;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A machine that stops with its connections open is given up when a ping goes unanswered.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(5);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(20);
/// A worker's error comes in a header, and may quote a value of any length.
const MAX_HEADER_BYTES: u32 = 1 << 30;

#[derive(Clone, Debug)]
pub(crate) struct Channels {
    credential: Option<Credential>,
    /// A channel for each worker, which reconnects by itself.
    open: Arc<Mutex<HashMap<Url, Channel>>>,
}

impl Channels {
    pub fn new(credential: Option<Credential>) -> Self {
        Self { credential, open: Arc::default() }
    }

    /// A client for the worker at `url`, which passes errors on unchanged.
    pub fn client(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let endpoint = Endpoint::try_from(url.to_string())
            .map_err(|error| config_datafusion_err!("'{url}' is no worker's address: {error}"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_max_header_list_size(MAX_HEADER_BYTES)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let mut open = lock(&self.open);
        let channel = open.entry(url.clone()).or_insert_with(|| endpoint.connect_lazy()).clone();
        let credential = self.credential.clone();
        let signed = channel.map_request(move |mut request: Request<_>| {
            credential.iter().for_each(|credential| credential.add_to(request.headers_mut()));
            request
        });
        Ok(create_worker_client(BoxCloneSyncChannel::new(signed)))
    }
}

#[async_trait]
impl ChannelResolver for Channels {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        Ok(Box::new(Client { url: url.clone(), inner: self.client(url)? }))
    }
}

/// A worker's connections to the others.
#[derive(Clone)]
pub(crate) struct Peers(pub Channels);

#[async_trait]
impl ChannelResolver for Peers {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let mut client = self.0.get_worker_client_for_url(url).await?;
        // A channel hands its next request a failure left from before the peer restarted. A task
        // cannot be asked for twice, so a harmless request goes first, as a coordinator's probe does.
        let _ = client.get_worker_info(GetWorkerInfoRequest {}).await;
        Ok(client)
    }
}

/// What the transport said, if the error is not the worker's own.
pub(crate) fn transport_status(error: &DataFusionError) -> Option<&Status> {
    let DataFusionError::External(error) = error.find_root() else { return None };
    error.downcast_ref()
}

pub(crate) fn explained(url: &Url, error: DataFusionError) -> DataFusionError {
    match transport_status(&error) {
        Some(status) if status.code() == Code::Unauthenticated => exec_datafusion_err!(
            "the worker {url} refuses the token: give every machine the same one"
        ),
        Some(status) => exec_datafusion_err!(
            "the worker {url} was lost during the query ({}): run it again, and it will use the workers that are left",
            status.message()
        ),
        None => error.context(format!("on the worker {url}")),
    }
}

struct Client {
    url: Url,
    inner: Box<dyn WorkerChannel>,
}

impl Client {
    fn explainer(&self) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
        let url = self.url.clone();
        move |error| explained(&url, error)
    }
}

/// The metrics of a task that never ran.
fn no_metrics(request: &SetPlanRequest) -> Result<WorkerToCoordinatorMsg> {
    let mut nodes = Vec::new();
    if let MaybeEncoded::Decoded(plan) = &request.plan {
        plan.apply(|_| {
            nodes.push(MetricsSet::new());
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    let metrics = TaskMetrics { pre_order_plan_metrics: nodes, task_metrics: MetricsSet::new() };
    Ok(WorkerToCoordinatorMsg::TaskMetrics(metrics))
}

#[async_trait]
impl WorkerChannel for Client {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let headers = with_settings(headers, context.session_config().options())?;
        // EXPLAIN ANALYZE waits for every task's metrics, and a task that nothing read sends none.
        let missing = Arc::new(Mutex::new(Some(no_metrics(&request)?)));
        let take_missing = move || lock(&missing).take();
        let at_end = futures::stream::iter([take_missing.clone()]);
        let at_end = at_end.filter_map(|take| std::future::ready(take().map(Ok)));

        let replies = self.inner.coordinator_channel(headers, request, messages, metrics, context);
        let replies = replies.await.map_err(self.explainer())?.inspect_ok(move |reply| {
            if matches!(reply, WorkerToCoordinatorMsg::TaskMetrics(_)) {
                take_missing();
            }
        });
        Ok(replies.map_err(self.explainer()).chain(at_end).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let streams = self.inner.execute_task(headers, request, metrics, context).await;
        let streams = streams.map_err(self.explainer())?.into_iter();
        Ok(streams.map(|stream| stream.map_err(self.explainer()).boxed()).collect())
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        self.inner.get_worker_info(request).await.map_err(self.explainer())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{RELEASE, Worker};

    #[tokio::test]
    async fn a_peer_that_restarts_is_reached_whenever_the_last_request_was_dropped() {
        for turns in 0..8 {
            let url = Url::parse(&Worker::builder().bind("0").await.unwrap().url()).unwrap();
            let peers = Peers(Channels::new(None));
            let mut client = peers.0.client(&url).unwrap();
            let patience = futures::stream::iter(0..turns).for_each(|_| tokio::task::yield_now());
            tokio::select! {
                biased;
                () = patience => {}
                info = client.get_worker_info(GetWorkerInfoRequest {}) => assert!(info.is_err()),
            }

            let worker = Worker::builder().bind(url.authority()).await.unwrap();
            let serving = tokio::spawn(worker.serve());
            let mut client = peers.get_worker_client_for_url(&url).await.unwrap();
            let info = client.get_worker_info(GetWorkerInfoRequest {}).await;
            assert_eq!(info.unwrap().version, RELEASE, "dropped after {turns} turns");
            serving.abort();
        }
    }
}
