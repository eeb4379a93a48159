//! Why a request has failed, as a status and as JSON.

use axum::Json;
use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};

use super::bodies::Failure;
use crate::ims::transfer::api::Refusal;

pub const MAX_BODY: usize = 64 << 10;

pub struct Problem(Kind, String);

#[derive(Clone, Copy)]
pub enum Kind {
    Invalid,
    Unauthorized,
    NoToken,
    Unknown,
    NoRoute,
    NoCfs,
    WrongMethod,
    Conflict,
    Refused,
    TooLarge,
    NotJson,
    Busy,
    Store,
    Timeout,
}

impl Kind {
    pub fn because(self, message: impl Into<String>) -> Problem {
        Problem(self, message.into())
    }

    fn on_the_wire(self) -> (StatusCode, &'static str) {
        match self {
            Kind::Invalid => (StatusCode::BAD_REQUEST, "invalid"),
            Kind::Unauthorized => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Kind::NoToken => (StatusCode::FORBIDDEN, "no-token"),
            Kind::Unknown => (StatusCode::NOT_FOUND, "unknown"),
            Kind::NoRoute => (StatusCode::NOT_FOUND, "no-route"),
            Kind::NoCfs => (StatusCode::NOT_FOUND, "no-cfs"),
            Kind::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "wrong-method"),
            Kind::Conflict => (StatusCode::CONFLICT, "conflict"),
            Kind::Refused => (StatusCode::UNPROCESSABLE_ENTITY, "refused"),
            Kind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too-large"),
            Kind::NotJson => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "not-json"),
            Kind::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Kind::Store => (StatusCode::SERVICE_UNAVAILABLE, "store"),
            Kind::Timeout => (StatusCode::GATEWAY_TIMEOUT, "timeout"),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, error) = self.0.on_the_wire();
        let failure = Failure { error: error.to_owned(), message: self.1 };
        let mut response = (status, Json(failure)).into_response();
        let header = match self.0 {
            Kind::Unauthorized => Some((WWW_AUTHENTICATE, "Bearer")),
            Kind::Busy | Kind::Store => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        response.headers_mut().extend(header.map(|it| (it.0, HeaderValue::from_static(it.1))));
        response
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Problem {
        let kind = match refusal {
            Refusal::Invalid(_) => Kind::Invalid,
            Refusal::Unknown(_) => Kind::Unknown,
            Refusal::Conflict(_) => Kind::Conflict,
            Refusal::Store(_) => Kind::Store,
        };
        kind.because(refusal.to_string())
    }
}

impl From<JsonRejection> for Problem {
    fn from(rejection: JsonRejection) -> Problem {
        match rejection.status() {
            StatusCode::UNSUPPORTED_MEDIA_TYPE => {
                Kind::NotJson.because("the body needs `Content-Type: application/json`")
            }
            StatusCode::PAYLOAD_TOO_LARGE => {
                Kind::TooLarge.because(format!("a body may have {MAX_BODY} bytes"))
            }
            _ => Kind::Invalid.because(rejection.body_text()),
        }
    }
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Problem {
        Kind::Invalid.because(rejection.body_text())
    }
}

impl From<QueryRejection> for Problem {
    fn from(rejection: QueryRejection) -> Problem {
        Kind::Invalid.because(rejection.body_text())
    }
}
