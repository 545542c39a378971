//! The services that give temporary keys: STS, a container's endpoint, and the instance metadata service.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Context, Fault, Result};
use drover_text::{Escaped, shorten};
use http::{Method, header};
use object_store::{
    aws::{AwsAuthorizer, AwsCredential},
    client::{HttpClient, HttpRequest, HttpRequestBody},
};
use serde::Deserialize;
use url::{Host, Url, form_urlencoded};

use super::Issued;
use crate::{
    s3::http_client,
    settings::{S3Keys, variable},
};

/// Where ECS and EKS give a container its keys.
const ECS: Ipv4Addr = Ipv4Addr::new(169, 254, 170, 2);
const EKS: Ipv4Addr = Ipv4Addr::new(169, 254, 170, 23);
const EKS_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23);
const INSTANCE_METADATA: &str = "http://169.254.169.254";

pub struct Role {
    pub arn: String,
    pub session_name: Option<String>,
    pub external_id: Option<String>,
}

/// As every source gives them, in JSON or in XML.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct TemporaryKeys {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "Token")]
    session_token: Option<String>,
    expiration: Option<String>,
}

#[derive(Deserialize)]
struct StsAnswer {
    #[serde(rename = "AssumeRoleResult", alias = "AssumeRoleWithWebIdentityResult")]
    result: StsResult,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StsResult {
    credentials: TemporaryKeys,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StsRefusal {
    error: StsError,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StsError {
    code: String,
}

/// A parser's own error could quote a secret.
fn no_keys<E>(_: E) -> Fault {
    Fault::unavailable("the answer holds no keys")
}

fn unsendable(error: impl std::fmt::Display) -> Fault {
    Fault::refused(format!("the request cannot be made: {error}"))
}

impl TemporaryKeys {
    pub(super) fn from_json(json: &[u8]) -> Result<Issued> {
        serde_json::from_slice::<Self>(json).map_err(no_keys)?.issue()
    }

    fn issue(self) -> Result<Issued> {
        let expires = self.expiration.and_then(|time| time.parse().ok());
        let keys = S3Keys { id: self.access_key_id, secret: self.secret_access_key, token: self.session_token };
        Issued::new(keys, expires)
    }
}

pub fn container_url() -> Option<String> {
    match variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") {
        Some(path) => Some(format!("http://{ECS}{path}")),
        None => variable("AWS_CONTAINER_CREDENTIALS_FULL_URI"),
    }
}

/// Tokens and keys cross no network in the clear.
fn private_url(text: &str) -> Result<Url> {
    let url = Url::parse(text).map_err(unsendable)?;
    let is_local = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback() || address == ECS || address == EKS,
        Some(Host::Ipv6(address)) => address.is_loopback() || address == EKS_V6,
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    };
    match url.scheme() {
        "https" => Ok(url),
        "http" if is_local => Ok(url),
        _ => Err(Fault::refused("its endpoint must begin with https://, unless it is on this host")),
    }
}

async fn read_token(path: &Path) -> Result<String> {
    Ok(tokio::fs::read_to_string(path).await.about(Escaped::path(path))?.trim().into())
}

fn request(method: Method, url: &str, headers: &[(&str, &str)], body: String) -> Result<HttpRequest> {
    let mut builder = http::Request::builder().method(&method).uri(url);
    for (name, value) in headers {
        builder = builder.header(*name, *value);
    }
    if method != Method::GET {
        builder = builder.header(header::CONTENT_LENGTH, body.len());
    }
    builder.body(HttpRequestBody::from(body)).map_err(unsendable)
}

async fn send(client: &HttpClient, request: HttpRequest) -> Result<Bytes> {
    let failed = |error| Fault::unavailable(http_client::cause(&error));
    let response = client.execute(request).await.map_err(failed)?;
    let status = response.status();
    let body = response.into_body().bytes().await.map_err(failed)?;
    if status.is_success() {
        return Ok(body);
    }
    let reason = match quick_xml::de::from_reader::<_, StsRefusal>(&*body) {
        Ok(refusal) => shorten(&refusal.error.code, 60),
        Err(_) => status.to_string(),
    };
    Err(Fault::unavailable(format!("the service says {reason}")))
}

pub struct Services {
    region: String,
    ca_bundle: Option<PathBuf>,
}

impl Services {
    pub fn new(region: &str, ca_bundle: Option<PathBuf>) -> Self {
        Self { region: region.into(), ca_bundle }
    }

    /// What is not encrypted is local, and so does not go through a proxy.
    async fn client(&self, url: &Url) -> Result<HttpClient> {
        let connect = if url.scheme() == "https" { http_client::for_endpoint } else { http_client::without_proxy };
        let url = url.clone();
        let ca_bundle = self.ca_bundle.clone();
        Ok(HttpClient::new(blocking(move || connect(&url, ca_bundle.as_deref())).await?))
    }

    pub(super) async fn web_identity(&self, role: &Role, token_file: &Path) -> Result<Issued> {
        let token = read_token(token_file).await?;
        self.ask_sts(role, &[("Action", "AssumeRoleWithWebIdentity"), ("WebIdentityToken", &token)], None).await
    }

    pub(super) async fn assume_role(&self, role: &Role, keys: &AwsCredential) -> Result<Issued> {
        let mut fields = vec![("Action", "AssumeRole")];
        if let Some(id) = &role.external_id {
            fields.push(("ExternalId", id));
        }
        self.ask_sts(role, &fields, Some(keys)).await
    }

    async fn ask_sts(&self, role: &Role, fields: &[(&str, &str)], signer: Option<&AwsCredential>) -> Result<Issued> {
        let endpoint = variable("AWS_ENDPOINT_URL_STS").or_else(|| variable("AWS_ENDPOINT_URL"));
        let url = private_url(&endpoint.unwrap_or_else(|| format!("https://sts.{}.amazonaws.com", self.region)))?;
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(fields)
            .append_pair("Version", "2011-06-15")
            .append_pair("RoleArn", &role.arn)
            .append_pair("RoleSessionName", role.session_name.as_deref().unwrap_or("drover"))
            .finish();
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        let mut request = request(Method::POST, url.as_str(), &headers, form)?;
        if let Some(keys) = signer {
            AwsAuthorizer::new(keys, "sts", &self.region).try_authorize(&mut request, None).map_err(unsendable)?;
        }
        let xml = send(&self.client(&url).await?, request).await?;
        quick_xml::de::from_reader::<_, StsAnswer>(&*xml).map_err(no_keys)?.result.credentials.issue()
    }

    pub(super) async fn container(&self, url: &str) -> Result<Issued> {
        let url = private_url(url)?;
        let token = match variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE") {
            Some(path) => Some(read_token(Path::new(&path)).await?),
            None => variable("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
        };
        let authorization = token.as_deref().map(|token| ("authorization", token));
        let request = request(Method::GET, url.as_str(), authorization.as_slice(), String::new())?;
        TemporaryKeys::from_json(&send(&self.client(&url).await?, request).await?)
    }

    /// By version 2 of its protocol, which begins with a token.
    pub(super) async fn instance(&self) -> Result<Issued> {
        let endpoint = variable("AWS_EC2_METADATA_SERVICE_ENDPOINT").unwrap_or_else(|| INSTANCE_METADATA.into());
        let endpoint = Url::parse(&endpoint).map_err(unsendable)?;
        let client = &self.client(&endpoint).await?;
        let ask = |method: Method, path: &str, header: (&str, &str)| {
            let url = format!("{}/latest/{path}", endpoint.as_str().trim_end_matches('/'));
            let request = request(method, &url, &[header], String::new());
            async move { Ok::<_, Fault>(String::from_utf8_lossy(&send(client, request?).await?).trim().to_owned()) }
        };
        let token = ask(Method::PUT, "api/token", ("x-aws-ec2-metadata-token-ttl-seconds", "60")).await?;
        let token = ("x-aws-ec2-metadata-token", token.as_str());
        let roles = "meta-data/iam/security-credentials/";
        let role = ask(Method::GET, roles, token).await?;
        TemporaryKeys::from_json(ask(Method::GET, &format!("{roles}{role}"), token).await?.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_come_in_the_clear_only_from_this_host() {
        for url in ["https://sts.example.org", "http://127.3.2.1:8080/keys", "http://localhost/", "http://[::1]/"] {
            assert!(private_url(url).is_ok(), "{url}");
        }
        for url in ["http://sts.example.org", "http://192.0.2.1/", "http://localhost.example.org", "ftp://localhost"] {
            assert!(private_url(url).is_err(), "{url}");
        }
    }
}
