//! The `Content-Encoding` of request bodies. Handlers see the decompressed bytes, so every limit applies to those.

use std::io;

use async_compression::tokio::bufread::GzipDecoder;
use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::TryStreamExt;
use tokio_util::io::{ReaderStream, StreamReader};

use super::Problem;

/// Has a gzipped body decompressed as it is read, and refuses any other encoding.
pub(super) async fn decompress(request: Request, next: Next) -> Response {
    if !request.headers().contains_key(header::CONTENT_ENCODING) || request.body().size_hint().exact() == Some(0) {
        return next.run(request).await;
    }
    let values = request.headers().get_all(header::CONTENT_ENCODING).iter();
    let given = Vec::from_iter(values.map(|value| String::from_utf8_lossy(value.as_bytes()))).join(", ");
    match given.to_ascii_lowercase().as_str() {
        "" | "identity" => next.run(request).await,
        "gzip" | "x-gzip" => next.run(request.map(gunzip)).await,
        _ => {
            let detail =
                format!("Content-Encoding: \"{given:.80}\" cannot be read; send the body as it is, or as gzip");
            let problem = Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail);
            ([(header::ACCEPT_ENCODING, "gzip")], problem).into_response()
        }
    }
}

fn gunzip(body: Body) -> Body {
    let mut decoder = GzipDecoder::new(StreamReader::new(body.into_data_stream().map_err(io::Error::other)));
    // Gzip files that are joined make one gzip file. tower-http's layer is not used because it ends after the first,
    // sometimes with no error, which would lose the rest of a bulk write.
    decoder.multiple_members(true);
    Body::from_stream(ReaderStream::new(decoder))
}
