//! Errors as `application/problem+json` (RFC 9457), and which status each cause gets.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tidegate_cluster::ShardError;
use tidegate_event::json::JsonError;
use tidegate_event::{ContextError, KeyError};
use tidegate_query::QueryError;
use tidegate_region::{Reason, Refusal};
use tidegate_sender::LinkError;

use crate::budget::Overload;

#[derive(Clone, Debug)]
pub(super) struct Problem {
    status: StatusCode,
    detail: String,
    /// The length of the cause with which the detail ends, if that is in the words of a script, a database or a
    /// consumer. Such a cause may quote stored data.
    foreign_bytes: Option<usize>,
    /// Of a write or a change that is refused, for programs to tell a conflict from a lost lock.
    reason: Option<&'static str>,
    /// Of a bulk write: the line at fault, and how many writes before it are on disk.
    line: Option<u64>,
    written: Option<u64>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self { status, detail: detail.to_string(), foreign_bytes: None, reason: None, line: None, written: None }
    }

    pub(super) fn malformed(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub(super) fn forbidden(detail: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub(super) fn too_large(detail: impl ToString) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
    }

    pub(super) fn unavailable(detail: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    pub(super) fn status(&self) -> StatusCode {
        self.status
    }

    pub(super) fn into_detail(self) -> String {
        self.detail
    }

    /// Notes that the detail ends with a cause that may quote stored data.
    pub(super) fn ending_in(self, cause: &str) -> Self {
        Self { foreign_bytes: Some(cause.len()), ..self }
    }

    pub(super) fn foreign_cause(&self) -> Option<&str> {
        self.detail.get(self.detail.len().saturating_sub(self.foreign_bytes?)..)
    }

    /// Puts other words in the place of its foreign cause.
    pub(super) fn with_cause(mut self, cause: &str) -> Self {
        self.detail.truncate(self.detail.len() - self.foreign_cause().map_or(0, str::len));
        Self { detail: self.detail + cause, foreign_bytes: None, ..self }
    }

    /// Names the part of the request that is at fault.
    pub(super) fn within(self, place: impl std::fmt::Display) -> Self {
        Self { detail: format!("{place}: {}", self.detail), ..self }
    }

    pub(super) fn with_reason(self, reason: &'static str) -> Self {
        Self { reason: Some(reason), ..self }
    }

    pub(super) fn at_line(self, line: u64) -> Self {
        Self { line: Some(line), ..self.within(format_args!("line {line}")) }
    }

    pub(super) fn after_writing(self, written: u64) -> Self {
        Self { written: Some(written), ..self }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let unscreened = self.foreign_bytes.is_some().then(|| self.clone());
        let Self { status, detail, reason, line, written, .. } = self;
        let mut body = json!({ "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail });
        for (name, number) in [("line", line), ("written", written)] {
            if let Some(number) = number {
                body[name] = number.into();
            }
        }
        if let Some(reason) = reason {
            body["reason"] = reason.into();
        }
        let mut response =
            (status, [(header::CONTENT_TYPE, "application/problem+json")], format!("{body}\n")).into_response();
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        } else if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        // The route's guard knows the token, and may have to answer otherwise.
        if let Some(problem) = unscreened {
            response.extensions_mut().insert(problem);
        }
        response
    }
}

impl From<ShardError> for Problem {
    fn from(error: ShardError) -> Self {
        match &error {
            ShardError::Unknown(_) => Self::new(StatusCode::NOT_FOUND, error),
            ShardError::Conflict(cause) => Self::new(StatusCode::CONFLICT, &error).ending_in(cause),
            ShardError::NotServing(cause) | ShardError::Fault(cause) => Self::unavailable(&error).ending_in(cause),
            _ => Self::unavailable(error),
        }
    }
}

impl From<Box<Refusal>> for Problem {
    fn from(refusal: Box<Refusal>) -> Self {
        let status = match refusal.reason {
            Reason::Partial | Reason::Conflict | Reason::Locked | Reason::Fenced(_) => StatusCode::CONFLICT,
            Reason::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Reason::Unstored => StatusCode::SERVICE_UNAVAILABLE,
            Reason::Vetoed(_) | Reason::Failed(_) | Reason::Rejected(_) | Reason::Unloaded(_) => {
                StatusCode::UNPROCESSABLE_ENTITY
            }
            Reason::Forbidden(_) => StatusCode::FORBIDDEN,
        };
        let problem = Self { reason: Some(refusal.reason.name()), ..Self::new(status, &refusal) };
        // A function's own failure is not among these, since it can read only what its caller may.
        match &refusal.reason {
            Reason::Vetoed(cause) | Reason::Rejected(cause) => problem.ending_in(cause),
            _ => problem,
        }
    }
}

impl From<Overload> for Problem {
    fn from(error: Overload) -> Self {
        Self::unavailable(error)
    }
}

impl From<QueryError> for Problem {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::Malformed(_) | QueryError::Evaluation(_) => Self::malformed(error),
            QueryError::Unknown(_) => Self::new(StatusCode::NOT_FOUND, error),
            QueryError::Forbidden(_) => Self::forbidden(error),
            QueryError::Memory(_) => Self::too_large(error),
            _ => Self::unavailable(error),
        }
    }
}

impl From<LinkError> for Problem {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Shard(error) => error.into(),
            LinkError::Rejected(_) => Self::new(StatusCode::CONFLICT, error),
            _ => Self::unavailable(error),
        }
    }
}

impl From<JsonError> for Problem {
    fn from(error: JsonError) -> Self {
        match error {
            JsonError::Malformed { .. } => Self::malformed(error),
            JsonError::TooDeep | JsonError::TooLarge => Self::too_large(error),
        }
    }
}

impl From<KeyError> for Problem {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::Empty => Self::malformed(error),
            KeyError::TooLong(_) => Self::too_large(error),
        }
    }
}

impl From<ContextError> for Problem {
    fn from(error: ContextError) -> Self {
        match error {
            ContextError::ClientTooLong(_) => Self::too_large(error).within("Tidegate-Client"),
            ContextError::MetaTooLong(_) => Self::too_large(error).within("Tidegate-Meta"),
            ContextError::Meta(error) => Self::from(error).within("Tidegate-Meta"),
        }
    }
}
