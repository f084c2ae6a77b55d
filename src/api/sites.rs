//! Which web sites and host names may reach the service.

use crate::jobs::Failure;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use isodose_plan::Code;
use std::net::IpAddr;
use std::time::Duration;
use tower_http::cors::CorsLayer;

#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Access")]
pub struct Sites {
    /// A frontend whose pages may call the API, such as https://plan.example.org; may be repeated
    #[arg(long = "allow-origin", env = "ISODOSE_ALLOW_ORIGIN", value_name = "ORIGIN", value_delimiter = ',', value_parser = origin)]
    origins: Vec<HeaderValue>,
    /// With no keys: a name that the service is reached by, beside localhost; may be repeated
    #[arg(long = "allow-host", env = "ISODOSE_ALLOW_HOST", value_name = "NAME", value_delimiter = ',')]
    hosts: Vec<String>,
    /// Listen beyond loopback although there are no keys. Anyone who reaches the port can then read and erase everything
    #[arg(long, env = "ISODOSE_ALLOW_NO_KEYS", value_parser = clap::builder::BoolishValueParser::new())]
    pub allow_no_keys: bool,
}

/// As a browser would write it.
fn origin(text: &str) -> Result<HeaderValue, &'static str> {
    let url = url::Url::parse(text.trim())
        .ok()
        .filter(|url| url.origin().is_tuple() && url.path() == "/" && !text.contains('*'));
    url.and_then(|url| url.origin().ascii_serialization().parse().ok())
        .ok_or("give one site's scheme, host and port, such as https://plan.example.org")
}

impl Sites {
    pub(super) fn cors(&self) -> Option<CorsLayer> {
        let [last_event, idempotency_key, replayed, request_id] =
            ["last-event-id", "idempotency-key", "idempotent-replayed", "x-request-id"].map(HeaderName::from_static);
        (!self.origins.is_empty()).then(|| {
            CorsLayer::new()
                .allow_origin(self.origins.clone())
                .allow_methods([Method::GET, Method::POST, Method::DELETE])
                .allow_headers([
                    header::AUTHORIZATION,
                    header::CONTENT_TYPE,
                    last_event,
                    idempotency_key,
                    request_id.clone(),
                ])
                .expose_headers([
                    header::LOCATION,
                    header::RETRY_AFTER,
                    header::CONTENT_DISPOSITION,
                    super::downloads::WARNING,
                    replayed,
                    request_id,
                ])
                .max_age(Duration::from_secs(600))
        })
    }

    /// A foreign page can point its own name at this machine, but not `localhost` or an address.
    fn is_own_host(&self, host: &str) -> bool {
        let Ok(authority) = host.parse::<Authority>() else { return false };
        match authority.host().trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) if address.is_loopback() || self.allow_no_keys => true,
            _ => self
                .hosts
                .iter()
                .map(|name| name.trim())
                .chain(["localhost"])
                .any(|name| name.eq_ignore_ascii_case(authority.host()) || name.eq_ignore_ascii_case(host)),
        }
    }

    /// With no keys, this is all that stops a web page from using a planner's localhost.
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Failure> {
        let host = headers.get(header::HOST).map(|host| host.to_str().unwrap_or_default());
        if host.is_some_and(|host| !self.is_own_host(host)) {
            return Err(Failure::new(
                Code::Forbidden,
                "this `Host` is foreign; create an API key, or name it with --allow-host",
            ));
        }
        let is_own_origin = |origin: &HeaderValue| {
            let site = origin
                .to_str()
                .ok()
                .and_then(|origin| origin.strip_prefix("http://").or(origin.strip_prefix("https://")));
            self.origins.contains(origin) || site.is_some() && site == host
        };
        if !headers.get_all(header::ORIGIN).iter().all(is_own_origin) {
            return Err(Failure::new(Code::Forbidden, "this `Origin` is foreign; name it with --allow-origin"));
        }
        Ok(())
    }
}
