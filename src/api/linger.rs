//! Closing a socket with an upload still arriving resets it, and the client never sees why it was
//! refused. So the rest of an abandoned body is read and thrown away, for a while.

use axum::body::{Body, BodyDataStream};
use axum::extract::Request;
use axum::http::{Method, header};
use futures_util::StreamExt;
use std::task::Poll;
use std::time::Duration;

const LINGER: Duration = Duration::from_secs(5);

struct Rest {
    chunks: Option<BodyDataStream>,
    /// False while the client waits for `100 Continue`, which reading would send.
    is_coming: bool,
}

impl Drop for Rest {
    fn drop(&mut self) {
        if let Some(mut chunks) = self.chunks.take().filter(|_| self.is_coming) {
            tokio::spawn(tokio::time::timeout(LINGER, async move { while let Some(Ok(_)) = chunks.next().await {} }));
        }
    }
}

pub async fn after_refusal(request: Request) -> Request {
    if request.method() != Method::POST {
        return request;
    }
    let is_coming = !request.headers().contains_key(header::EXPECT);
    request.map(|body| {
        let mut rest = Rest { chunks: Some(body.into_data_stream()), is_coming };
        Body::from_stream(futures_util::stream::poll_fn(move |context| {
            rest.is_coming = true;
            let next = rest.chunks.as_mut().map_or(Poll::Ready(None), |chunks| chunks.poll_next_unpin(context));
            rest.chunks.take_if(|_| matches!(next, Poll::Ready(None | Some(Err(_)))));
            next
        }))
    })
}
