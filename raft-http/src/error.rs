//! Errors as HTTP carries them.

use std::borrow::Cow;
use std::fmt;

use hyper::StatusCode;
use raft_core::{Error, ErrorKind, NodeId};
use serde::de::IntoDeserializer;
use serde::{Deserialize, Serialize};

use crate::text::printable;

/// A failed request: a status, and `{"error":"stable_code","message":"…"}` as the body.
///
/// From a [`raft_core::Error`], the code is its kind, and the status is 504 if its outcome is
/// unknown. With any other status the call was certainly not applied. The body then also has
/// `leader`, where that is known.
///
/// ```
/// use raft_core::{Error, ErrorKind};
/// use raft_http::ApiError;
///
/// let error = Error::new(ErrorKind::Timeout, "no answer in time");
/// assert_eq!(ApiError::from(error.clone()).status(), 503);
/// assert_eq!(ApiError::from(error.with_outcome_unknown()).into_response().status(), 504);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ApiError {
    status: StatusCode,
    pub(crate) body: ErrorBody,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ErrorBody {
    pub error: Cow<'static, str>,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    leader: Option<NodeId>,
}

impl ApiError {
    /// An error of the service's own. `code` is for programs, in snake case, and `message` says
    /// what happened and what to do.
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self {
            status,
            body: ErrorBody { error: code.into(), message: message.into(), leader: None },
        }
    }

    /// The response's status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub(crate) fn of(kind: ErrorKind, message: impl Into<String>) -> Self {
        Error::new(kind, message).into()
    }

    pub(crate) fn no_route(path: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", format!("there is no route {path:?}"))
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::of(ErrorKind::InvalidRequest, message)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        use ErrorKind::*;
        let status = match error.kind() {
            _ if error.is_outcome_unknown() => StatusCode::GATEWAY_TIMEOUT,
            _ if error.is_transient() => StatusCode::SERVICE_UNAVAILABLE,
            Unreachable | Storage => StatusCode::SERVICE_UNAVAILABLE,
            InvalidConfig | InvalidRequest => StatusCode::BAD_REQUEST,
            Unauthorized => StatusCode::UNAUTHORIZED,
            UnknownMember => StatusCode::NOT_FOUND,
            AlreadyInitialized | Refused | Mismatch => StatusCode::CONFLICT,
            SessionExpired | ResponseForgotten | TooOld => StatusCode::GONE,
            TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut this = Self::new(status, error.kind().as_str(), error.message());
        this.body.leader = error.leader();
        this
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.body.message)
    }
}

impl std::error::Error for ApiError {}

/// The error that a response stands for.
pub(crate) fn decode_error(status: StatusCode, body: &[u8]) -> Error {
    let is_code =
        |code: &str| code.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    let body = serde_json::from_slice::<ErrorBody>(body).ok().filter(|body| is_code(&body.error));
    let Some(body) = body else {
        // A proxy may say this after it has passed the request on.
        let message = format!("the answer, {status}, is not that of a Raft node");
        return Error::new(ErrorKind::Network, message).with_outcome_unknown();
    };
    let named: Result<_, serde::de::value::Error> =
        ErrorKind::deserialize(body.error.into_deserializer());
    let in_doubt = match status.as_u16() {
        400..500 | 503 => false,
        // A gateway can have errors of the same shape.
        500 => named.is_err(),
        _ => true,
    };
    let kind = named.unwrap_or(match status.as_u16() {
        401 | 403 => ErrorKind::Unauthorized,
        408 | 504 => ErrorKind::Timeout,
        502 | 503 => ErrorKind::Network,
        400..500 => ErrorKind::InvalidRequest,
        _ => ErrorKind::Internal,
    });
    let error = Error::new(kind, printable(&body.message)).with_leader(body.leader);
    if in_doubt { error.with_outcome_unknown() } else { error }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_error_keeps_its_kind_outcome_and_leader_over_http() {
        use ErrorKind::*;
        for (kind, status) in [
            (InvalidRequest, 400),
            (Unauthorized, 401),
            (UnknownMember, 404),
            (AlreadyInitialized, 409),
            (SessionExpired, 410),
            (ResponseForgotten, 410),
            (TooOld, 410),
            (TooLarge, 413),
            (StateMachine, 500),
            (Overloaded, 503),
            (OutOfOrder, 503),
            (NoLeader, 503),
            (Stopped, 503),
            (Unreachable, 503),
        ] {
            let certain = Error::new(kind, "why").with_leader(Some(NodeId::new(2)));
            for (error, status) in
                [(certain.clone(), status), (certain.with_outcome_unknown(), 504)]
            {
                let sent = ApiError::from(error.clone());
                assert_eq!(sent.status(), status);
                let json = serde_json::to_vec(&sent.body).unwrap();
                assert_eq!(decode_error(sent.status, &json), error);
            }
        }
    }

    #[test]
    fn an_unknown_code_is_read_by_its_status() {
        use ErrorKind::*;
        for (status, code, kind, unknown) in [
            (409, "from_a_later_release", InvalidRequest, false),
            (503, "from_a_later_release", Network, false),
            (504, "from_a_later_release", Timeout, true),
            (500, "server_error", Internal, true),
            (502, "bad_gateway", Network, true),
            (503, "Service Unavailable", Network, true),
        ] {
            let body = format!(r#"{{"error":"{code}","message":"why","hint":[1]}}"#);
            let error = decode_error(StatusCode::from_u16(status).unwrap(), body.as_bytes());
            assert_eq!((error.kind(), error.is_outcome_unknown()), (kind, unknown), "{code}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_foreign_or_cut_answer_never_means_not_applied(
            status in 300..600_u16, noise: Vec<u8>, cut in 0..36_usize,
        ) {
            let status = StatusCode::from_u16(status).unwrap();
            let whole = br#"{"error":"overloaded","message":"x"}"#;
            prop_assert!(decode_error(status, &noise).is_outcome_unknown());
            prop_assert!(decode_error(status, &whole[..cut]).is_outcome_unknown());
        }
    }
}
