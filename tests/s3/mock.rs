//! A real S3 client of the mock on loopback, with faults injected into its HTTP requests.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::prelude::SessionContext;
use object_store::aws::AmazonS3Builder;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpService, ReqwestConnector,
};
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};

use crate::common::context;

/// Not `s3://`, for which some programs make a client of their own that asks AWS.
pub const BUCKET: &str = "mock://bucket";

/// What a link of 1 MB/s carries in the 30 seconds that the client gives a request.
const BYTES_BEFORE_TIMEOUT: usize = 30_000_000;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The request has no effect, and gets this status.
    Refused(u16),
    /// The request has its effect, and still gets this status.
    ReplyLost(u16),
    /// The request never arrives.
    TimedOut,
}

type FaultPlan = Box<dyn FnMut(&str) -> Option<Fault> + Send>;

#[derive(Default)]
struct Traffic {
    plan: Mutex<Option<FaultPlan>>,
    /// Each as `METHOD /bucket/key?query`.
    requests: Mutex<Vec<String>>,
    bytes_in_flight: AtomicUsize,
}

/// A slow link to the mock. Transfers that together would take too long time out, with no waiting.
#[derive(Clone)]
struct Link {
    client: HttpClient,
    endpoint: String,
    traffic: Arc<Traffic>,
}

impl std::fmt::Debug for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "a link to {}", self.endpoint)
    }
}

fn timeout() -> HttpError {
    HttpError::new(HttpErrorKind::Timeout, std::io::Error::from(std::io::ErrorKind::TimedOut))
}

impl Link {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (bytes, in_flight) = (request.body().content_length(), &self.traffic.bytes_in_flight);
        let is_get = request.method() == "GET";
        let response = match in_flight.fetch_add(bytes, SeqCst) + bytes > BYTES_BEFORE_TIMEOUT {
            true => Err(timeout()),
            false => self.client.execute(request).await,
        };
        in_flight.fetch_sub(bytes, SeqCst);
        let response = response?;
        let length = response.headers().get("content-length").filter(|_| is_get);
        match length.map_or(0, |length| length.to_str().unwrap().parse().unwrap()) {
            0..=BYTES_BEFORE_TIMEOUT => Ok(response),
            _ => Err(timeout()),
        }
    }
}

#[async_trait]
impl HttpService for Link {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let url = request.uri().to_string();
        let path = url.strip_prefix(&self.endpoint).filter(|path| path.starts_with('/'));
        let line = format!("{} {}", request.method(), path.expect("only the mock may be reached"));
        let fault = self.traffic.plan.lock().unwrap().as_mut().and_then(|plan| plan(&line));
        self.traffic.requests.lock().unwrap().push(line);
        let status = match fault {
            None => return self.send(request).await,
            Some(Fault::TimedOut) => return Err(timeout()),
            Some(Fault::Refused(status)) => status,
            Some(Fault::ReplyLost(status)) => self.send(request).await.map(|_| status)?,
        };
        let mut response = HttpResponse::new(String::new().into());
        *response.status_mut() = status.try_into().unwrap();
        Ok(response)
    }
}

impl HttpConnector for Link {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

pub struct Bucket {
    name: String,
    link: Link,
    pub store: Arc<dyn ObjectStore>,
}

impl Bucket {
    /// Makes an empty bucket. Only the mock's port comes from the environment.
    pub async fn new() -> Self {
        let port = std::env::var("S3_MOCK_PORT").expect("run this through .ci/with-s3-mock");
        let endpoint = format!("http://127.0.0.1:{}", port.parse::<u16>().unwrap());
        // Naming a proxy, which is then never used, turns off those of the environment.
        let options = ClientOptions::new()
            .with_allow_http(true)
            .with_proxy_url(&endpoint)
            .with_proxy_excludes("127.0.0.1");
        let client = ReqwestConnector::default().connect(&options).unwrap();
        let link = Link { client, endpoint, traffic: Arc::default() };
        let name = uuid::Uuid::new_v4().simple().to_string();
        let pause = Duration::from_millis(1);
        let backoff = BackoffConfig { init_backoff: pause, max_backoff: pause * 2, base: 2.0 };
        let store = AmazonS3Builder::new()
            .with_endpoint(&link.endpoint)
            .with_region("us-east-1")
            .with_bucket_name(&name)
            .with_access_key_id("dummy")
            .with_secret_access_key("dummy")
            .with_retry(RetryConfig { backoff, ..RetryConfig::default() })
            .with_http_connector(link.clone());
        let bucket = Self { name, link, store: Arc::new(store.build().unwrap()) };
        bucket.request("PUT", "").await;
        bucket
    }

    /// Makes a request with no body, of a kind that the client has no method for.
    pub async fn request(&self, method: &str, path: &str) -> String {
        let mut request = HttpRequest::new(HttpRequestBody::empty());
        *request.method_mut() = method.parse().unwrap();
        *request.uri_mut() = format!("{}/{}{path}", self.link.endpoint, self.name).parse().unwrap();
        request.headers_mut().insert("content-length", 0.into());
        let response = self.link.call(request).await.unwrap();
        assert!(response.status().is_success(), "{response:?}");
        String::from_utf8(response.into_body().bytes().await.unwrap().to_vec()).unwrap()
    }

    /// A new context, in which this is at [`BUCKET`].
    pub fn context(&self) -> SessionContext {
        let ctx = context();
        ctx.register_object_store(&BUCKET.parse().unwrap(), Arc::clone(&self.store));
        ctx
    }

    /// From now on, `plan` gives each request's fault.
    pub fn inject(&self, plan: impl FnMut(&str) -> Option<Fault> + Send + 'static) {
        *self.link.traffic.plan.lock().unwrap() = Some(Box::new(plan));
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.link.traffic.requests.lock().unwrap())
    }
}
