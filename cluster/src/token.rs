//! The secret that a cluster's machines share.

use std::fmt::{self, Debug, Formatter};

use datafusion::common::{Result, config_datafusion_err};
use subtle::ConstantTimeEq;
use tonic::codegen::http::header::AUTHORIZATION;
use tonic::codegen::http::{HeaderMap, HeaderValue};
use tonic::metadata::MetadataMap;

/// The cluster's secret, which is never printed.
#[derive(Clone)]
pub(crate) struct Token(String);

impl Debug for Token {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Token {
    pub fn new(secret: &str) -> Self {
        Self(secret.trim().to_owned())
    }

    pub fn credential(&self) -> Result<Credential> {
        let is_plain = !self.0.is_empty() && self.0.bytes().all(|byte| byte.is_ascii_graphic());
        let value = HeaderValue::try_from(format!("Bearer {}", self.0)).ok().filter(|_| is_plain);
        let mut value = value.ok_or_else(|| {
            config_datafusion_err!(
                "the token must be one word of ASCII letters, digits or punctuation: make one with `openssl rand -hex 32`"
            )
        })?;
        value.set_sensitive(true);
        Ok(Credential(value))
    }
}

/// A token as each request carries it.
#[derive(Clone, Debug)]
pub(crate) struct Credential(HeaderValue);

impl Credential {
    pub fn add_to(&self, headers: &mut HeaderMap) {
        headers.insert(AUTHORIZATION, self.0.clone());
    }

    pub fn is_in(&self, headers: &MetadataMap) -> bool {
        let given = headers.get(AUTHORIZATION.as_str());
        given.is_some_and(|given| given.as_encoded_bytes().ct_eq(self.0.as_bytes()).into())
    }
}
