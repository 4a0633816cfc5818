//! Tokens: who a request is from, and what its route asks of them.

use std::io;
use std::sync::Arc;
use std::task::Poll;

use axum::RequestExt;
use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::{FutureExt, StreamExt};
use subtle::ConstantTimeEq;
use tidegate_cluster::{Rights, TokenDefinition};
use tidegate_region::LockName;

use super::{Problem, Ready, disclosure, door};
use crate::config::{digest_of, is_loopback};
use crate::site::Site;

/// A smaller answer is not counted against the member's room for answers.
const LARGE_BYTES: u64 = 64 << 10;

/// What a route asks for. An administrator's token passes everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Open,
    AnyToken,
    /// Of the region in its path.
    Read,
    Write,
    /// Its handler finds out which regions it reads or writes, and asks the [`Pass`].
    Reads,
    Admin,
}

/// A request's token with its name. None on a site that has no tokens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Pass(Option<Arc<(String, TokenDefinition)>>);

impl FromRequestParts<Ready> for Pass {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Ready) -> Result<Self, Problem> {
        parts.extensions.get().cloned().ok_or_else(|| Problem::forbidden("the route has no guard"))
    }
}

impl Pass {
    fn of(site: &Site, digest: Option<[u8; 32]>) -> Result<Self, Problem> {
        let catalog = site.cluster.catalog();
        let api = &site.config.api;
        // The tokens in the member's file may have been revoked, so they count only while the site has none. They then
        // guard a member that has yet to bring them to its site, and a port beyond loopback that must not be open.
        let needs_own = site.cluster.serving().is_err() || !(api.is_insecure || is_loopback(&api.listen));
        let tokens = match &catalog.definitions().tokens {
            none if none.is_empty() && needs_own => &site.cluster.profile().definitions.tokens,
            tokens => tokens,
        };
        // The site can have been given tokens through another member.
        if !tokens.is_empty() {
            api.check_tokens().map_err(Problem::forbidden)?;
        }
        let matching = tokens.iter().filter(|(_, token)| digest.is_some_and(|given| token.digest.ct_eq(&given).into()));
        match matching.max_by_key(|(name, _)| *name) {
            Some((name, token)) => Ok(Self(Some((name.clone(), token.clone()).into()))),
            None if tokens.is_empty() => Ok(Self(None)),
            None if digest.is_some() => {
                Err(Problem::new(StatusCode::UNAUTHORIZED, "the token is not one of this site's"))
            }
            None => Err(Problem::new(StatusCode::UNAUTHORIZED, "a token is needed, as `Authorization: Bearer SECRET`")),
        }
    }

    pub(super) fn read(&self, region: &str) -> Result<(), Problem> {
        self.require(|token| token.read.covers(region), || format!("read region {region:?}"))
    }

    pub(super) fn write(&self, region: &str) -> Result<(), Problem> {
        self.require(|token| token.write.covers(region), || format!("write region {region:?}"))
    }

    pub(super) fn lock(&self, name: &LockName) -> Result<(), Problem> {
        match name {
            LockName::Named(own) => {
                self.require(|token| token.write.covers(own), || format!("use {name}, which its `write` must cover"))
            }
            LockName::Of(region, _) => self.write(region.as_str()),
        }
    }

    pub(super) fn administer(&self) -> Result<(), Problem> {
        self.require(|_| false, || "do this, which needs `admin = true`".into())
    }

    pub(super) fn rights(&self) -> Rights {
        Rights(
            self.0
                .as_deref()
                .filter(|(_, token)| !token.is_admin)
                .map(|(_, token)| (token.read.clone(), token.write.clone())),
        )
    }

    /// Logs an administrative action.
    pub(super) fn record(&self, action: impl std::fmt::Display) {
        tracing::info!(
            token = self.0.as_ref().map_or("(none)", |token| &token.0),
            action = action.to_string(),
            "administration"
        );
    }

    fn require(&self, allows: impl Fn(&TokenDefinition) -> bool, deed: impl Fn() -> String) -> Result<(), Problem> {
        match self.0.as_deref().filter(|(_, token)| !token.is_admin && !allows(token)) {
            Some((name, _)) => Err(Problem::forbidden(format!("token {name} may not {}", deed()))),
            None => Ok(()),
        }
    }
}

fn bearer(headers: &HeaderMap) -> Option<[u8; 32]> {
    let (scheme, secret) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| digest_of(secret.trim_ascii()))
}

pub(super) async fn pass(
    site: &Arc<Site>,
    access: Access,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let digest = bearer(request.headers());
    let pass = Pass::of(site, digest)?;
    let mut unreadable = None;
    if pass.0.is_none() {
        door::check_host(&site.config.api, request.headers())?;
    } else if let Access::Read | Access::Write = access {
        let segments: RawPathParams = request.extract_parts().await.map_err(Problem::malformed)?;
        let region = segments.iter().find(|(name, _)| *name == "region").map_or("", |(_, region)| region);
        match access {
            Access::Read => pass.read(region)?,
            _ => pass.write(region)?,
        }
        unreadable = pass.read(region).is_err().then(|| region.to_owned());
    }
    if access == Access::Admin {
        pass.administer()?;
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            pass.record(format_args!("{} {}", request.method(), request.uri()));
        }
    }
    request.extensions_mut().insert(pass.clone());
    let mut response = next.run(request).await;
    if let Some(region) = unreadable {
        response = disclosure::screen_response(response, &pass, &site.cluster.catalog(), &region);
    }
    match response.body().size_hint().exact() {
        Some(length) if length < LARGE_BYTES => return Ok(response),
        _ if matches!(access, Access::Read | Access::Reads) => site.answers.check()?,
        _ => {}
    }
    if let Some(length) = response.body().size_hint().exact() {
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    Ok(response.map(|body| escort(site.clone(), body, pass, digest)))
}

/// Counts a long answer's bytes until they are sent, and breaks it off if its token changes.
fn escort(site: Arc<Site>, body: Body, pass: Pass, digest: Option<[u8; 32]>) -> Body {
    let (mut pieces, answers, mut catalogs) = (body.into_data_stream(), site.answers.clone(), site.cluster.catalogs());
    let revocation = async move {
        while Pass::of(&site, digest).is_ok_and(|now| now == pass) && catalogs.changed().await.is_ok() {}
    };
    let mut revocation = Box::pin(revocation.fuse());
    Body::from_stream(futures_util::stream::poll_fn(move |cx| match revocation.poll_unpin(cx) {
        Poll::Ready(()) => Poll::Ready(Some(Err(axum::Error::new(io::Error::other("the token has changed"))))),
        Poll::Pending => pieces.poll_next_unpin(cx).map_ok(|piece| answers.charge(piece)),
    }))
}
