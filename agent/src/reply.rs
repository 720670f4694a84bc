//! Replies as Vault's clients expect them.

use axum::response::{IntoResponse, Response};
use dmuss_proto::secrecy::{Plain, os_random};
use dmuss_proto::{Error, ErrorKind};
use http::{HeaderValue, StatusCode, header};
use serde::Serialize;
use std::io;

/// A request that gets no data. Its message holds no value.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub status: StatusCode,
    pub message: Option<String>,
}

impl Refusal {
    /// Clients tell a missing secret from a missing route by the lack of a message.
    pub const ABSENT: Self = Self {
        status: StatusCode::NOT_FOUND,
        message: None,
    };

    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            message: Some(message.into()),
        }
    }

    pub fn denied() -> Self {
        Self::new(StatusCode::FORBIDDEN, "permission denied")
    }

    pub fn bad(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

/// No failure to read is ever a 404, which some clients take for a secret that was deleted.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Denied => Self::denied(),
            ErrorKind::BadInput => Self::bad(error.to_string()),
            _ => Self::unavailable(error.to_string()),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let errors = serde_json::json!({"errors": self.message.as_slice()});
        json(self.status, errors.to_string().into())
    }
}

pub fn json(status: StatusCode, body: bytes::Bytes) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, "application/json"),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

#[derive(Serialize)]
struct Envelope<'a, T> {
    request_id: String,
    lease_id: &'a str,
    renewable: bool,
    lease_duration: u32,
    data: T,
    wrap_info: (),
    warnings: Option<&'a [String]>,
    auth: (),
}

/// The body of a success.
pub fn enveloped(data: impl Serialize, warnings: &[String]) -> Plain {
    let id = hex::encode(os_random::<16>());
    let envelope = Envelope {
        request_id: [&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-"),
        lease_id: "",
        renewable: false,
        lease_duration: 0,
        data,
        wrap_info: (),
        warnings: Some(warnings).filter(|warnings| !warnings.is_empty()),
        auth: (),
    };
    // Measured first, as a buffer that grows leaves copies behind.
    let mut measure = Measure(0);
    serde_json::to_writer(&mut measure, &envelope).expect("every key is text");
    let mut body = Plain::zeroed(measure.0);
    serde_json::to_writer(&mut body[..], &envelope).expect("it was measured");
    body
}

struct Measure(usize);

impl io::Write for Measure {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
