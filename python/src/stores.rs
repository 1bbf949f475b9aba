//! Makes the object store for a bucket or a web server when its URL is first used.

use std::collections::HashMap;
use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use datafusion::common::{Result, config_err, plan_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::ObjectStore;
use object_store::aws::AmazonS3ConfigKey;
use object_store::gcp::GoogleConfigKey;
use url::Url;

pub struct LazyStores {
    known: DefaultObjectStoreRegistry,
    /// They win over the environment's `AWS_*` and `GOOGLE_*` variables.
    options: HashMap<String, String>,
}

impl LazyStores {
    pub fn new(options: HashMap<String, String>) -> Result<Self> {
        // `object_store` passes over a key that it does not know, and would then look for other credentials.
        let is_known = |key: &str| {
            let key = key.to_lowercase();
            key.parse::<AmazonS3ConfigKey>().is_ok() || key.parse::<GoogleConfigKey>().is_ok()
        };
        match options.keys().find(|key| !is_known(key)) {
            Some(key) => config_err!(
                "storage_options has no key '{key}': use those of the object_store crate, such as aws_region, \
                 aws_endpoint, aws_access_key_id, aws_secret_access_key and google_service_account"
            ),
            None => Ok(Self { known: DefaultObjectStoreRegistry::new(), options }),
        }
    }

    fn make(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let prefix = match url.scheme() {
            "s3" | "s3a" => Some("aws_"),
            "gs" => Some("google_"),
            "http" | "https" => None,
            other => {
                return plan_err!(
                    "there is no store for {other}:// URLs: use a path, or file, s3, gs, http or https"
                );
            }
        };
        let from_environment = std::env::vars_os().filter_map(|(name, value)| {
            let name = name.into_string().ok()?.to_lowercase();
            name.starts_with(prefix?).then_some((name, value.into_string().ok()?))
        });
        let plain_http = (url.scheme() == "http").then(|| ("allow_http".into(), "true".into()));
        let options = from_environment.chain(self.options.clone()).chain(plain_http);
        let mut root = url.clone();
        root.set_path("");
        Ok(object_store::parse_url_opts(&root, options)?.0.into())
    }
}

impl ObjectStoreRegistry for LazyStores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.known.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.known.get_store(url).or_else(|_| {
            let store = self.make(url)?;
            self.known.register_store(url, Arc::clone(&store));
            Ok(store)
        })
    }
}

/// The options are left out, since they hold secrets.
impl Debug for LazyStores {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.debug_struct("LazyStores").finish_non_exhaustive()
    }
}
